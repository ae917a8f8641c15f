from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gespi_torch as gt
from gespi_torch.kernels.draws.balanced import quotas
from tests import twins


def curves(count, seed, grid=21):
    return -np.sort(-np.random.default_rng(seed).integers(0, 11, (count, grid))) / 10


@pytest.mark.parametrize("options", [{}, {"n_test": 4}, {"replace": True}, {"grouped": True}], ids=str)
@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.5])
def test_each_trial_against_a_loop_over_its_draw(device, options, alpha):
    real, synthetic, costs = curves(20, 0), curves(60, 1), np.random.default_rng(2).normal(size=(20, 21))
    owners = np.random.default_rng(3).integers(0, 20, 60)
    options = {"synthetic_groups": owners} if "grouped" in options else options
    study = gt.RiskStudy(
        real, synthetic, range(21), costs=costs, n=9, n_synthetic=27, alpha=alpha, epsilon=0.1, **options
    )
    results, trials = gt.simulate(study, 15, seed=0, device=device), gt.Trials(0, 0, 15, device)
    drawn = trials.sample("real", 20, 9 + options.get("n_test", 0), replace="replace" in options)
    extras = study._draw_synthetic(trials, drawn[:, :9])[0]

    def search(losses, level):
        return twins.first_feasible(losses, 21, 1, level)

    for trial, (items, extra) in enumerate(zip(drawn.tolist(), extras.tolist(), strict=True)):
        extra = [i for i in extra if i < 60]
        if "synthetic_groups" in options:
            assert set(owners[extra]) <= set(items)
            assert len(set(extra)) == len(extra) == min(27, np.isin(owners, items).sum())
        answers = twins.thresholds(search, real[items[:9]], synthetic[extra], alpha, 0.1)
        answers["only_synthetic"] = search(synthetic[extra], twins.exact(alpha))
        judged = items[9:] or [i for i in range(20) if i not in items or "replace" in options]
        for method, index in answers.items():
            at = min(index, 20)
            found = [float(results[method, m][trial]) for m in ("risk", "cost", "threshold", "infeasible")]
            assert found == pytest.approx(
                [real[judged, at].mean(), costs[judged, at].mean(), at, index - at], abs=1e-12
            )


@given(st.lists(st.integers(0, 12), min_size=1, max_size=7), st.integers(0, 50))
def test_quotas_against_dealing_in_turns(device, sizes, count):
    turns = [group for turn in range(12) for group, size in enumerate(sizes) if size > turn]
    dealt = Counter(turns[:count])
    assert quotas(torch.tensor([sizes], device=device), count)[0].tolist() == [
        dealt[g] for g in range(len(sizes))
    ]


def test_hostile_data_stay_within_the_guardrail():
    real = np.random.default_rng(0).random((3000, 1)) > np.linspace(0, 1, 200)
    study = gt.RiskStudy(
        real, np.zeros((500, 200)), range(200), n=19, n_synthetic=500, alpha=0.1, epsilon=0.05
    )
    results = gt.simulate(study, 20_000, seed=0, device="cpu")
    risk = results["gespi", "risk"]
    assert results["pooled", "risk"].mean() > 0.9
    assert 0.14 < risk.mean() <= 0.15 + 4 * risk.std() / 20_000**0.5
    assert (results["only_real", "risk"] <= risk).all()
    assert (risk <= results["guardrail", "risk"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bound": 0.5}, "above the bound"),
        ({"n_synthetic": 61}, "synthetic pool has 60 items"),
        ({"costs": [1, 2]}, r"costs has shape \(2,\)"),
        ({"synthetic_groups": [20] * 60}, "synthetic_groups is 20 at position 0"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        gt.RiskStudy(
            curves(20, 0),
            curves(60, 1),
            range(21),
            **{"n": 5, "n_synthetic": 9} | options,
            alpha=0.1,
            epsilon=0,
        )
