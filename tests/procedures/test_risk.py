import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import gespi_torch as gt
from gespi_torch.procedures.mean_bound import largest_sum
from tests import twins

CURVE = st.lists(st.integers(0, 5), min_size=5, max_size=5).map(lambda x: [v / 10 for v in sorted(x)[::-1]])


@given(
    st.lists(CURVE, max_size=19),
    st.lists(CURVE, max_size=30),
    st.sampled_from(twins.ALPHAS),
    st.sampled_from(twins.EPSILONS),
    st.sampled_from([0.5, 1, 3]),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_against_a_scan_in_fractions(device, real, synthetic, alpha, epsilon, bound, dtype):
    tensors = (torch.tensor(x, dtype=dtype, device=device) for x in (real, synthetic))
    decision = gt.risk_threshold(*tensors, range(5), bound, alpha=alpha, epsilon=epsilon)
    expected = twins.thresholds(
        lambda x, level: twins.first_feasible(x, 5, bound, level), real, synthetic, alpha, epsilon
    )
    assert {run: min(float(answer), 5) for run, answer in decision.answers.items()} == expected


def test_batches_broadcast(device):
    rng = np.random.default_rng(0)
    real, synthetic = (-np.sort(-(rng.random((*shape, 33)) ** 3)) for shape in ((2, 1, 12), (3, 40)))
    options = {"lambdas": np.linspace(0, 1, 33), "alpha": 0.2, "epsilon": 0.1}
    gespi = gt.risk_threshold(torch.tensor(real, device=device), synthetic, **options).gespi
    alone = [[float(gt.risk_threshold(x[0], y, **options).gespi) for y in synthetic] for x in real]
    assert gespi.tolist() == alone


@pytest.mark.parametrize(("alpha", "expected"), [(0.2, 2), (0.05, math.inf)])
def test_equality_counts_and_infeasible_is_infinite(alpha, expected):
    losses = [[1, 1, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0], [1, 0, 0, 0]] + [[0, 0, 0, 0]] * 5
    assert gt.risk_threshold(losses, [], range(4), alpha=alpha, epsilon=0).gespi == expected


def test_the_miscoverage_loss_gives_the_conformal_threshold():
    rng = np.random.default_rng(0)
    real, synthetic, grid = rng.integers(0, 50, (40, 19)), rng.integers(0, 45, (40, 80)), np.arange(50)
    risk = gt.risk_threshold(
        real[..., None] > grid, synthetic[..., None] > grid, grid, alpha=0.1, epsilon=0.05
    )
    assert torch.equal(risk.gespi, gt.conformal_threshold(real, synthetic, alpha=0.1, epsilon=0.05).gespi)


@pytest.mark.parametrize(
    ("losses", "lambdas", "message"),
    [
        (
            [[1, 0], [1.5, 0]],
            [0, 1],
            r"real has the loss 1.5, above the bound, at position \(1, 0\). Raise bound",
        ),
        ([[0.2, 0.4]], [0, 1], r"real rises after the loss 0.2 at position \(0, 0\)"),
        ([[0.2, -0.1]], [0, 1], r"negative loss -0.1 at position \(0, 1\)"),
        ([[0.2, math.nan]], [0, 1], r"real has NaN at position \(0, 1\)"),
        ([[1, 0]], [1, 1], "lambdas does not increase at position 1"),
        ([[1, 0]], [0, 1, 2], "lambdas has 3 values"),
    ],
)
def test_broken_assumptions_are_named(losses, lambdas, message):
    with pytest.raises(ValueError, match=message):
        gt.risk_threshold(losses, [], lambdas, alpha=0.2, epsilon=0.1)


def hoeffding_bentkus(total, size, risk):
    """The p-value of Bates et al. (2021), as they state it."""
    mean = min(total / size, risk)
    hoeffding = np.exp(-size * (special.rel_entr(mean, risk) + special.rel_entr(1 - mean, 1 - risk)))
    return min(hoeffding, np.e * stats.binom.cdf(np.ceil(total), size, risk))


def best_hinge(total, size, risk):
    """The least of the bounds E max(h - B, 0)/(h - total) on the chance of so small a sum."""
    counts = np.arange(size + 1)
    corners = counts[counts > total]
    shortfalls = (corners[:, None] - counts).clip(0) @ stats.binom.pmf(counts, size, risk)
    return (shortfalls / (corners - total)).min(initial=1)


@pytest.mark.parametrize("size", [3, 20, 39, 250])
@pytest.mark.parametrize("risk", ["0.05", "0.3", "0.8"])
@pytest.mark.parametrize("level", ["0.01", "0.1", "0.6"])
def test_the_mean_bound_holds_exactly_and_is_no_looser_than_hoeffding_bentkus(size, risk, level):
    most = largest_sum(size, Fraction(risk), Fraction(level))
    risk, level = float(risk), float(level)
    assert hoeffding_bentkus(max(most + 1e-6, 0), size, risk) > level
    for low, high in itertools.product(np.linspace(0, 0.9 * risk, 8), np.linspace(1.1 * risk, 1, 8)):
        highs = (most - size * low) / (high - low)  # of losses that take two values, with the mean `risk`
        assert stats.binom.cdf(highs, size, (risk - low) / (high - low)) <= level


@pytest.mark.parametrize(("n", "risk"), [(5, 0.3), (12, 0.3), (40, 0.1), (300, 0.2)])
def test_a_high_probability_risk_against_the_bounds_p_value(device, n, risk):
    lambdas, rng = np.linspace(0, 1, 201), np.random.default_rng(n)
    real, synthetic = ((rng.random((size, 1)) - lambdas).clip(0) for size in (n, 200))

    def first(losses, level):
        is_safe = [best_hinge(total, len(losses), risk) <= level for total in losses.sum(0)]
        return lambdas[is_safe.index(True)] if any(is_safe) else np.inf

    doubled = (torch.tensor(2 * x, device=device) for x in (real, synthetic))
    decision = gt.pac_risk_threshold(*doubled, lambdas, bound=2, risk=2 * risk, alpha=0.05, epsilon=0.05)
    alone, guarded, pooled = first(real, 0.05), first(real, 0.1), first(np.vstack([real, synthetic]), 0.05)
    assert [float(x) for x in decision.answers.values()] == [
        alone,
        guarded,
        pooled,
        min(alone, max(pooled, guarded)),
    ]


def test_a_high_probability_risk_says_how_many_points_it_needs():
    def decide(n, risk=0.1):
        return gt.pac_risk_threshold(np.zeros((n, 1)), [], [7], risk=risk, alpha=0.05, epsilon=0)

    assert "29 points are needed" in decide(28).notes[0]
    assert (decide(28).gespi, decide(29).gespi) == (np.inf, 7)
    with pytest.raises(ValueError, match="risk must lie strictly between 0 and the bound"):
        decide(29, risk=1)
