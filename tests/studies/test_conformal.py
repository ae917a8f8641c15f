import itertools
import math
from collections import Counter

import numpy as np
import pytest
import scipy.stats
import torch

import gespi_torch as gt
from gespi_torch.kernels import draws
from gespi_torch.kernels.conformal import labels as label_ranks
from tests import twins

LEVELS = {"alpha": 0.05, "epsilon": 0.02}


def pool(sizes, seed):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(range(len(sizes)), sizes))
    return rng.choice([*range(12), math.inf, -math.inf], (len(labels), len(sizes))), labels


def own_scores(scores, labels, group):
    return [row[label] for row, label in zip(scores, labels, strict=True) if group in (None, label)]


@pytest.mark.parametrize("class_conditional", [True, False])
@pytest.mark.parametrize(
    "options", [{}, {"n_test": 4}, {"replace": True}, {"guardrails": "one-sided"}], ids=str
)
@pytest.mark.parametrize("tabled", [True, False])
def test_each_trial_against_a_loop_over_its_draw(device, class_conditional, options, tabled, monkeypatch):
    if not tabled:
        monkeypatch.setattr(label_ranks, "_LARGEST_TABLE", 0)
    (scores, labels), synthetic = pool([11, 14, 20], 0), pool([9, 9, 9], 1)
    count = 9 if class_conditional else 27  # all of the synthetic pool, so that the loop knows the draw
    count = 0 if options.get("replace") else count
    settings = {
        "n": 7,
        "n_synthetic": count,
        "alpha": 0.2,
        "epsilon": 0.25,
        "class_conditional": class_conditional,
    }
    study = gt.ConformalStudy((scores, labels), synthetic, **settings, **options)
    results = gt.simulate(study, 12, seed=0, device=device)
    keys = draws.split(gt.Trials(0, 0, 12, device).keys("real"), study._pools.groups)
    places = draws.draw(
        keys, study._pools.sizes.to(device), 7 + options.get("n_test", 0), "replace" in options
    )
    groups = range(3) if class_conditional else [None]
    for trial in range(12):
        items = [study._pools.items[g][row].tolist() for g, row in enumerate(places[trial].cpu())]
        answers = []
        for drawn, group in zip(items, groups, strict=True):
            real = own_scores(scores[drawn[:7]], labels[drawn[:7]], group)
            extra = own_scores(*synthetic, group)[:count]
            answers.append(twins.thresholds(twins.quantile, real, extra, 0.2, 0.25, study.guardrails))
            answers[-1]["only_synthetic"] = twins.quantile(extra, twins.exact(0.2))
        for method, (g, group) in itertools.product(results.methods, enumerate(groups)):
            threshold = np.array([answer[method] for answer in answers])
            judged = items[g][7:] or [
                i
                for i in range(45)
                if group in (None, labels[i]) and (i not in items[g] or "replace" in options)
            ]
            sets = scores[judged] <= threshold
            expected = sets[range(len(judged)), labels[judged]].mean(), sets.sum(1).mean(), threshold[g]
            assert (
                tuple(results[method, m].view(12, -1)[trial, g] for m in ("coverage", "size", "threshold"))
                == expected
            )


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("alpha", [0.25, 0.5, 0.7])
def test_thresholds_have_the_joint_law_of_a_full_draw(device, replace, alpha):
    real, synthetic = [1.5, 3.0, 4.5, 9.0], [1.0, 2.0, 3.0, 3.0, 5.0, 6.0]
    subsets = (lambda x, k: itertools.product(x, repeat=k)) if replace else itertools.combinations
    level = twins.exact(alpha)
    law = Counter(
        (twins.quantile(y, level), twins.quantile(x + y, level), twins.quantile(x, level))
        for x, y in itertools.product(subsets(real, 2), subsets(synthetic, 4))
    )
    study = gt.ConformalStudy(real, synthetic, n=2, n_synthetic=4, alpha=alpha, epsilon=0, replace=replace)
    results = gt.simulate(study, 30_000, seed=0, device=device)
    seen = Counter(
        zip(
            *(results[m, "threshold"].tolist() for m in ("only_synthetic", "pooled", "only_real")),
            strict=True,
        )
    )
    assert set(seen) <= set(law)
    assert (
        scipy.stats.chisquare([seen[x] for x in law], [30_000 * k / law.total() for k in law.values()]).pvalue
        > 1e-3
    )


def test_hostile_data_leave_the_guardrails_beta_law():
    rng = np.random.default_rng(0)
    study = gt.ConformalStudy(rng.random(200_000), np.full(1000, -1.0), n=15, n_synthetic=1000, **LEVELS)
    results = gt.simulate(study, 5000, seed=0, device="cpu")
    assert results["pooled", "coverage"].max() == 0
    assert results["only_real", "threshold"].isinf().all()
    assert scipy.stats.kstest(results["gespi", "coverage"], scipy.stats.beta(15, 1).cdf).pvalue > 1e-3


def test_the_reference_table_on_photographs_and_generated_images(shared_data):
    data = np.load(shared_data / "cifake" / "logits.npz")
    pools = [
        (gt.lac_scores(scipy.special.softmax(data[f"{x}_logits"], 1)), data[f"{x}_labels"])
        for x in ("real", "synthetic")
    ]
    study = gt.ConformalStudy(*pools, n=15, n_synthetic=500, classes=data["classes"], **LEVELS)
    summary = (
        gt.simulate(study, 20_000, seed=0, device="cpu").summary().set_index(["metric", "group", "method"])
    )
    reference = {
        "airplane": [(0.938, 0.059), (0.860, 0.018), (0.944, 0.045)],
        "automobile": [(0.938, 0.059), (0.961, 0.010), (0.971, 0.015)],
        "cat": [(0.938, 0.059), (0.846, 0.027), (0.943, 0.047)],
    }
    for name, figures in reference.items():
        for method, (mean, sd) in zip(("guardrail", "only_synthetic", "gespi"), figures, strict=True):
            row = summary.loc["coverage", name, method]
            # The reference is rounded, and is itself a mean of 20,000 trials.
            tolerance = 0.0005 + 4 * math.sqrt(2) * row.se
            assert (row["mean"], row.sd) == pytest.approx((mean, sd), abs=tolerance)


@pytest.mark.parametrize(("real", "expected"), [([2.5, 4.5, 20], 9), ([11, 12, 13], 12)])
def test_spi_reference_values(real, expected):
    study = gt.ConformalStudy(
        [*real, 99], range(1, 11), n=3, n_synthetic=10, alpha=0.3, epsilon=0.25, spi=True
    )
    results = gt.simulate(study, 40, seed=0, device="cpu")
    without_99 = results["guardrail", "threshold"] == real[1]
    without_99 &= results["only_real", "threshold"] == real[2]
    assert set(results["spi", "threshold"][without_99].tolist()) == {expected}


def test_spi_ranks_against_the_beta_binomial_windows():
    from gespi_torch.procedures.spi import spi_ranks

    for n, count, alpha in itertools.product([1, 3, 15], [0, 10, 1000], [0.05, 0.3]):
        rank = math.ceil((1 - twins.exact(alpha)) * (count + 1))
        cdf = scipy.stats.betabinom.cdf(rank - 1, count, np.arange(1, n + 2), np.arange(n + 1, 0, -1))
        assert spi_ranks(n, count, twins.exact(alpha), twins.exact(0.4)) == (
            (cdf >= 0.8).sum(),
            rank + 1,
            (cdf > 0.2).sum(),
        )


def test_a_pool_beyond_2_to_the_24():
    scores = torch.arange(2**24 + 1, dtype=torch.float32)
    study = gt.ConformalStudy(scores[::1000], scores, n=15, n_synthetic=1000, **LEVELS)
    thresholds = gt.simulate(study, 500, seed=0, device="cpu")["only_synthetic", "threshold"] / 2**24
    assert scipy.stats.kstest(thresholds, scipy.stats.beta(951, 50).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 12}, "real pool of class 'b' has 11 items, fewer than n = 12"),
        ({"n": 11}, "leaves none to judge on"),
        ({"n_test": 9}, r"fewer than n \+ n_test = 12"),
        ({"n_synthetic": 10}, "synthetic pool of class 'a' has 9 items, fewer than n_synthetic = 10"),
        ({"classes": ["a", "a"]}, "classes must be 2 different names"),
    ],
)
def test_pools_that_are_too_small_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        gt.ConformalStudy(
            pool([20, 11], 0),
            pool([9, 9], 1),
            **{"n": 3, "n_synthetic": 5, "classes": "ab"} | options,
            **LEVELS,
        )
