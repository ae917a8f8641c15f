"""Thresholds and intervals. Synthetic data are biased towards sets that are too small, or misplaced."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import binom, norm

import gespi_torch as gt

from .measure import LEVELS, Case, World, judged

N_REAL, N_SYNTHETIC = 39, 390
RISK = 0.27  # just below the risk of a point of the grid, where an error is likeliest
GRID = np.linspace(-4, 4, 41)
MISS, EXCHANGEABLE = "Chance of missing a new real point", "New and real points exchangeable"
INDEPENDENT = "Independent real points, from one distribution"


def case(
    procedure: str,
    variant: str,
    bounds: str,
    assumes: str,
    decide: Callable[[World], gt.Decision],
    loss: Callable[[Any], Any],
    size: Callable[[Any], Any] = np.asarray,
    cost: int = 1,
) -> Case:
    """`loss` gives an answer's error; where it can, as the exact mean over new points."""
    error, gain = (lambda world, judge=judge: judged(decide(world), judge) for judge in (loss, size))
    return Case(procedure, variant, bounds, assumes, error, gain, cost)


def samples(world: World) -> list[np.ndarray]:
    return [world.normal(N_REAL), world.normal(N_SYNTHETIC, mean=-world.bias)]


def by_class(world: World) -> gt.Decision:
    """The first class, which is the one judged, is rare and scores higher than the second."""
    first, second = samples(world), samples(world)
    real, synthetic = (
        np.hstack([a[:, : a.shape[1] // 2], b - 2]) for a, b in zip(first, second, strict=True)
    )
    labels = [np.arange(x.shape[1]) >= x.shape[1] // 3 for x in (real, synthetic)]
    return gt.conformal_threshold(
        real, synthetic, real_labels=labels[0], synthetic_labels=labels[1], **LEVELS
    )


def risk(world: World) -> gt.Decision:
    real, synthetic = ((x[..., None] - GRID).clip(0, 1) for x in samples(world))
    return gt.risk_threshold(real, synthetic, GRID, **LEVELS)


def pac_risk(world: World) -> gt.Decision:
    real, synthetic = (x[..., None] > GRID for x in samples(world))
    return gt.pac_risk_threshold(real, synthetic, GRID, risk=RISK, **LEVELS)


def expected_ramp(threshold: Any) -> np.ndarray:
    """The mean of clip(Z - threshold, 0, 1) for a standard normal Z."""
    ends = np.asarray(threshold) + np.array([[0], [1]])
    return np.subtract(*(norm.pdf(ends) - ends * norm.sf(ends)))


def pac(n_test: int | None) -> Callable[[World], gt.Decision]:
    return lambda world: gt.pac_threshold(*samples(world), coverage=0.85, n_test=n_test, **LEVELS)


def shrunk(world: World) -> list[np.ndarray]:
    """Synthetic data with the real mean and too little spread."""
    return [world.normal(N_REAL), world.normal(N_SYNTHETIC) * np.exp(-world.bias)]


def gated(world: World) -> gt.Decision:
    """The gate compares means, so these synthetic data often get past it."""
    data = shrunk(world)
    return gt.gate(gt.conformal_threshold(*data, **LEVELS), *data, permutations=199, seed=world.seed())


def regression(*band: float) -> Callable[[World], gt.Decision]:
    """The model predicts `band` everywhere."""

    def decide(world: World) -> gt.Decision:
        real, synthetic = ((y, *(np.full(y.shape, end) for end in band)) for y in shrunk(world))
        test = tuple([end] for end in band)
        return gt.conformal_interval(real, synthetic, test if len(band) == 2 else test[0], **LEVELS)

    return decide


def outside(sets: gt.Intervals) -> Any:
    return (norm.sf(sets.high) + norm.cdf(sets.low))[:, 0]


def proportion(world: World) -> gt.Decision:
    real, synthetic = (((x > 0.5).sum(1), x.shape[1]) for x in samples(world))
    return gt.proportion_interval(real, synthetic, **LEVELS)


def bounded_mean(world: World) -> gt.Decision:
    real, synthetic = map(norm.cdf, samples(world))
    return gt.mean_interval(real, synthetic, bounds=(0, 1), **LEVELS)


def wrapped(world: World) -> gt.Decision:
    def z_interval(data: np.ndarray, level: float) -> Any:
        return norm.interval(1 - level, data.mean(-1), data.shape[-1] ** -0.5)

    return gt.wrap(z_interval, "intervals", axis=-1)(*samples(world), **LEVELS)


def interval(procedure: str, variant: str, assumes: str, decide: Any, truth: float) -> Case:
    bounds = "Chance of missing the real parameter"
    return case(procedure, variant, bounds, assumes, decide, lambda x: ~x.contains(truth), lambda x: x.length)


UNSEEN = f"{EXCHANGEABLE}; the model was fitted on neither"
# fmt: off
CASES = [
    case("conformal_threshold", "", MISS, EXCHANGEABLE,
         lambda world: gt.conformal_threshold(*samples(world), **LEVELS), norm.sf),
    case("conformal_threshold", "by class", f"{MISS}, in each class", f"{EXCHANGEABLE} within the class",
         by_class, lambda q: norm.sf(q[:, 0]), lambda q: q[:, 0]),
    case("risk_threshold", "", "Expected loss of a new real point",
         f"{EXCHANGEABLE}; losses never rise with lambda or pass the bound", risk, expected_ramp, cost=10),
    case("pac_threshold", "", "Chance of covering less than the stated share (here 85%)", INDEPENDENT,
         pac(None), lambda q: q < norm.ppf(0.85)),
    case("pac_threshold", "a batch of 40", "Chance of covering less than that share of the batch",
         EXCHANGEABLE, pac(40), lambda q: binom.cdf(33, 40, norm.cdf(q))),
    case("pac_risk_threshold", "", f"Chance that the expected loss is above the stated risk (here {RISK})",
         f"{INDEPENDENT}; losses never rise with lambda or pass the bound", pac_risk,
         lambda threshold: norm.sf(threshold) > RISK, cost=4),
    case("conformal_interval", "residuals", MISS, UNSEEN, regression(0.0), outside, lambda x: x.length[:, 0]),
    case("conformal_interval", "quantiles", MISS, UNSEEN, regression(-1.0, 1.2), outside,
         lambda x: x.length[:, 0]),
    interval("proportion_interval", "", INDEPENDENT, proportion, norm.sf(0.5)),
    interval("mean_interval", "Student", "Independent real points, from one normal distribution",
             lambda world: gt.mean_interval(*samples(world), **LEVELS), 0),
    interval("mean_interval", "Hoeffding", f"{INDEPENDENT} within the bounds", bounded_mean, 0.5),
    interval("quantile_interval", "", INDEPENDENT,
             lambda world: gt.quantile_interval(*samples(world), **LEVELS), 0),
    interval("wrap", "a z-interval", "The wrapped interval is valid on the real data", wrapped, 0),
    case("gate", "on a conformal threshold", "The error of the decision that is gated",
         "Those of that decision", gated, norm.sf),
]
# fmt: on
