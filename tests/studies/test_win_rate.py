from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy import stats

import gespi_torch as gt
from gespi_torch.core import random
from gespi_torch.core.arguments import ALTERNATIVES
from gespi_torch.core.levels import Levels
from gespi_torch.kernels.sign_boundary import SignBoundary

LEVELS = {"alpha": 0.05, "epsilon": 0.02}


def pool(wins, losses, ties):
    return [1] * wins + [0] * losses + [1] * ties, [0] * wins + [1] * losses + [1] * ties


def study(**changes):
    settings = {"n": 15, "n_synthetic": 100, **LEVELS} | changes
    return gt.WinRateStudy(settings.pop("real", pool(12, 4, 14)), pool(150, 100, 250), **settings)


def assert_mean(values, expected):
    values = values.double()
    assert abs(values.mean() - expected) < 4 * values.std() / len(values) ** 0.5


@pytest.mark.parametrize("alternative", ALTERNATIVES)
@pytest.mark.parametrize("level", ["0.05", "0.0625", "0.000001", "0.9"])
@pytest.mark.parametrize("randomized", [False, True])
def test_the_boundary_decides_as_the_binomial_test(alternative, level, randomized):
    sizes = [*range(30), 200, 201, 240]
    wins, total = torch.tensor([(k, n) for n in sizes for k in range(n + 1)]).T
    options = {"alternative": alternative, "randomized": randomized, "seed": 3}
    slow = gt.binomial_test((wins, total), (0, 0), alpha=Fraction(level), epsilon=0, **options)
    u = random.to_unit(random.batch_keys(3, "coin", wins.shape, wins.device)) if randomized else None
    fast = SignBoundary(240, Fraction(level), alternative).rejects(wins, total - wins, u)
    assert torch.equal(fast, slow.only_real)


@pytest.mark.parametrize("guardrails", ["two-sided", "one-sided"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_each_trial_is_the_procedure_on_its_draw(device, guardrails, shuffled):
    options = {"guardrails": guardrails, "randomized": False, "alpha": 0.1, "epsilon": 0.15}
    subject, trials = study(shuffled=shuffled, inner=3, **options), gt.Trials(1, 5, 100, device)
    real, synthetic = subject._draw(trials, "real", 15), subject._draw(trials, "synthetic", 100)
    slow = gt.win_rate_test((real, 0 * real), (synthetic, 0 * synthetic), **options).answers
    slow["only_synthetic"] = gt.win_rate_test((synthetic, 0 * synthetic), ([], []), **options).only_real
    for method, shares in subject.run(trials)["reject"].items():
        assert torch.equal((shares * 3).round().long(), slow[method].sum(1))


def test_power_against_the_hypergeometric_law():
    wins, losses = np.mgrid[:13, :5].reshape(2, -1)
    chances = stats.multivariate_hypergeom.pmf(np.c_[wins, losses, 15 - wins - losses], [12, 4, 14], 15)
    rejects = (0.05 - stats.binom.sf(wins, wins + losses, 0.5)) / stats.binom.pmf(wins, wins + losses, 0.5)
    results = gt.simulate(study(), 20_000, seed=0, device="cpu")
    assert results["gespi", "reject"].dtype == torch.bool
    assert_mean(results["only_real", "reject"], np.nansum(chances * rejects.clip(0, 1)))


@pytest.mark.parametrize(("replace", "inner"), [(False, 1), (False, 10), (True, 1)])
def test_the_shuffled_null_has_the_exact_level(replace, inner):
    results = gt.simulate(
        study(shuffled=True, replace=replace, inner=inner), 30_000 // inner, seed=0, device="cpu"
    )
    for method, level in {
        "only_real": 0.05,
        "guardrail": 0.07,
        "only_synthetic": 0.05,
        "pooled": 0.05,
    }.items():
        assert_mean(results[method, "reject"], level)


def test_inner_tests_share_their_trials_shuffle():
    signs = study(n=30, shuffled=True, inner=4)._draw(gt.Trials(0, 0, 50, torch.device("cpu")), "real", 30)
    leads = signs.sum(-1)
    assert (leads == leads[:, :1]).all()
    assert len(leads[:, 0].unique()) > 3
    assert not torch.equal(signs[:, 0], signs[:, 1])


def test_a_sweep_equals_separate_studies(device):
    trials, sweep = gt.Trials(0, 0, 200, device), [(0.05, 0.02), (0.2, 0.1)]
    together = study(inner=2)._sweep(trials, [Levels.of(*x) for x in sweep])
    for (alpha, epsilon), metrics in zip(sweep, together, strict=True):
        alone = study(inner=2, alpha=alpha, epsilon=epsilon).run(trials)
        torch.testing.assert_close(metrics, alone, rtol=0, atol=0)


def test_no_synthetic_data_changes_nothing():
    subject = gt.WinRateStudy(pool(12, 4, 14), ([], []), n=15, n_synthetic=0, shuffled=True, **LEVELS)
    results = gt.simulate(subject, 500, seed=0, device="cpu")
    assert torch.equal(results["gespi", "reject"], results["only_real", "reject"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n": 31}, "real pool has 30 items, fewer than n = 31"),
        ({"n_synthetic": 501}, "synthetic pool has 500"),
        ({"inner": 0}, "inner must be"),
        ({"real": (np.ones((2, 30)), np.ones((2, 30)))}, "one score a question"),
        ({"alternative": "better"}, "alternative must be"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        study(**changes)
