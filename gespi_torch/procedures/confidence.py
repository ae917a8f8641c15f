"""Confidence intervals for a proportion, a mean and a quantile.

The alternatives are SciPy's: "greater" gives a lower bound alone, and "less" an upper bound.
"""

import dataclasses
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core.arguments import ALTERNATIVES, Number, exact, one_of, pair, probability
from gespi_torch.core.decision import Decision, decide
from gespi_torch.core.intervals import INTERVALS, Intervals, between, shape_notes
from gespi_torch.core.levels import Levels
from gespi_torch.core.samples import Samples
from gespi_torch.core.tensors import ArrayLike, concatenate, floating, ratio, within
from gespi_torch.kernels.arithmetic import ordered_sum, square_root
from gespi_torch.kernels.selection import kth_smallest
from gespi_torch.procedures.binomial import read_counts
from gespi_torch.procedures.ranks import points_for_largest, upper_rank

Ends = tuple[Tensor, Tensor]
_LINE = (-math.inf, math.inf)
_QUESTIONS = {
    "two-sided": "Where does the real {} lie? (two-sided interval)",
    "greater": "What is the real {} greater than? (one-sided: a lower bound)",
    "less": "What is the real {} less than? (one-sided: an upper bound)",
}


def proportion_interval(
    real: tuple[ArrayLike, ArrayLike],
    synthetic: tuple[ArrayLike, ArrayLike],
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    alternative: str = "two-sided",
) -> Decision:
    """An exact confidence set for the real chance of success, as `Intervals`.

    With t the level of each tail, a run's ends are the t-quantile of Beta(k, n - k + 1) and the
    (1 - t)-quantile of Beta(k + 1, n - k) (Clopper and Pearson 1934).

    Args:
        real, synthetic: `(successes, total)`, each a number or a batch.

    >>> proportion_interval((31, 50), (290, 500), alpha=0.05, epsilon=0.02).gespi
    [0.482174, 0.744854]
    """
    from scipy.special import betainccinv, betaincinv  # torch has no incomplete beta function

    levels = Levels.of(alpha, epsilon, guardrails)
    counts = read_counts(real, synthetic)
    batch, device = counts.pooled[0].shape, counts.pooled[0].device

    def ends(data: Ends, tail: Fraction) -> Ends:
        k, n = (x.cpu().numpy() for x in data)
        cases, which = np.unique(k + 1j * n, return_inverse=True)  # a large batch repeats few outcomes
        wins, losses = cases.real, cases.imag - cases.real
        low = np.where(wins > 0, betaincinv(np.maximum(wins, 1), losses + 1, float(tail)), 0.0)
        high = np.where(losses > 0, betainccinv(wins + 1, np.maximum(losses, 1), float(tail)), 1.0)
        return torch.as_tensor(low[which], device=device), torch.as_tensor(high[which], device=device)

    runs = _runs(ends, counts.real, counts.pooled, batch, levels, alternative, (0, 1))
    return _decide(runs, levels, alternative, "proportion", **counts.facts)


def mean_interval(
    real: ArrayLike,
    synthetic: ArrayLike,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    alternative: str = "two-sided",
    bounds: tuple[Number, Number] | None = None,
    axis: int | None = None,
) -> Decision:
    """A confidence set for the real mean, as `Intervals`.

    A run gives Student's interval, mean +- t s/sqrt(m), which is exact for normal data and approximate
    otherwise. With `bounds` it gives mean +- (high - low) sqrt(log(1/tail level)/2m), which is wider and
    holds for any distribution within them (Hoeffding 1963).

    Args:
        real, synthetic: Samples `[..., n]` and `[..., N]`.
        bounds: `(low, high)`, the least and the most that any value could be, seen or not.
        axis: The axis that holds the points, by default the last. Give 0 for a row a point.

    >>> mean_interval([1, 2, 3, 4, 5], [2.5, 3.5] * 50, alpha=0.05, epsilon=0.05).gespi
    [1.49256, 4.50744]
    """
    from scipy.special import stdtrit

    levels = Levels.of(alpha, epsilon, guardrails)
    samples = Samples({"real": real, "synthetic": synthetic}, axis, finite=True)
    least, most = _LINE if bounds is None else _checked_bounds(bounds)
    real, synthetic = (_bounded(name, samples[name], least, most) for name in ("real", "synthetic"))

    def ends(sample: Tensor, tail: Fraction) -> Ends:
        size = sample.shape[-1]
        if size < (2 if bounds is None else 1):
            return sample.new_full((), least), sample.new_full((), most)
        mean = ratio(ordered_sum(sample), size)
        if bounds is None:
            squares = ordered_sum((sample - mean[..., None]).square())
            standard_error = square_root(ratio(squares, size * (size - 1)))
            margin = -float(stdtrit(size - 1, float(tail))) * standard_error
        else:
            margin = torch.full_like(mean, (most - least) * math.sqrt(-math.log(tail) / (2 * size)))
        return (mean - margin).clamp(min=least), (mean + margin).clamp(max=most)

    runs = _runs(ends, real, concatenate(real, synthetic), samples.batch, levels, alternative, (least, most))
    if bounds is not None:
        return _decide(runs, levels, alternative, "mean", samples.notes, **samples.facts())
    notes = samples.notes + _student_notes(real)
    decision = _decide(runs, levels, alternative, "mean", notes, **samples.facts())
    return dataclasses.replace(decision, error=f"for normal real data, {decision.error}")


def _student_notes(real: Tensor) -> tuple[str, ...]:
    if real.shape[-1] < 2:
        return (f"2 real points are needed for a finite answer; there are {real.shape[-1]}.",)
    if (real == real[..., :1]).all(-1).any():
        return ("A real sample is constant, so it is not normal and has no width. Give bounds.",)
    return ()


def quantile_interval(
    real: ArrayLike,
    synthetic: ArrayLike,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    alternative: str = "two-sided",
    q: Number = 0.5,
    axis: int | None = None,
) -> Decision:
    """A distribution-free confidence set for the real q-quantile (by default the median), as `Intervals`.

    A run's upper end is the k-th smallest of its m points, for the smallest k with P(Binomial(m, q) >= k)
    at most the tail's level, and its lower end is the mirror image (Thompson 1936). An end that no point
    can give is infinite. The arguments are those of `mean_interval`.

    >>> quantile_interval(range(1, 21), [], alpha=0.05, epsilon=0.02).gespi
    [6, 15]
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    share = probability("q", q)
    samples = Samples({"real": real, "synthetic": synthetic}, axis)
    real, synthetic = samples.floats()

    def ends(data: Ends, tail: Fraction) -> Ends:
        size = sum(x.shape[-1] for x in data)
        lower = size + 1 - upper_rank(size, 1 - share, tail)
        low = kth_smallest(*data, lower) if lower else real.new_full((), -math.inf)
        return low, kth_smallest(*data, upper_rank(size, share, tail))

    runs = _runs(ends, (real, real[..., :0]), (real, synthetic), samples.batch, levels, alternative, _LINE)
    target = "median" if 2 * share == 1 else f"{float(share):g}-quantile"
    notes = samples.notes + _quantile_notes(real.shape[-1], share, alternative, levels)
    return _decide(runs, levels, alternative, target, notes, **samples.facts())


def _quantile_notes(n: int, share: Fraction, alternative: str, levels: Levels) -> tuple[str, ...]:
    # The extreme point is on the wrong side of the quantile with probability hardest^n.
    hardest = {"less": share, "greater": 1 - share}.get(alternative, max(share, 1 - share))
    tail = levels.alpha / (2 if alternative == "two-sided" else 1)
    if upper_rank(n, hardest, tail) <= n:
        return ()
    needed = points_for_largest(hardest, tail)
    return (f"{needed:,} points are needed for finite ends from real data alone; the real sample has {n}.",)


def _runs(
    ends: Callable[[Any, Fraction], Ends],
    real: Any,
    pooled: Any,
    batch: tuple[int, ...],
    levels: Levels,
    alternative: str,
    limits: tuple[float, float],
) -> list[Intervals]:
    """The three runs of a procedure that gives both ends from data and the level of one tail."""
    one_of("alternative", alternative, ALTERNATIVES)
    runs = []
    for data, level in (real, levels.alpha), (real, levels.relaxed), (pooled, levels.alpha):
        low, high = ends(data, level / 2 if alternative == "two-sided" else level)
        low = torch.full_like(low, limits[0]) if alternative == "less" else low
        high = torch.full_like(high, limits[1]) if alternative == "greater" else high
        runs.append(between(low.expand(batch), high.expand(batch)))
    return runs


def _decide(
    runs: list[Intervals],
    levels: Levels,
    alternative: str,
    target: str,
    notes: tuple[str, ...] = (),
    **facts: Any,
) -> Decision:
    only_real, guardrail, pooled = runs
    error = f"the chance that the set misses the real {target}"
    facts |= {"question": _QUESTIONS[alternative].format(target), "alternative": alternative}
    decision = decide(only_real, guardrail, pooled, INTERVALS, levels, error=error, **facts)
    return dataclasses.replace(decision, notes=shape_notes(decision.gespi) + notes)


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    least, most = (float(exact("bounds", x)) for x in pair("bounds", bounds, "(low, high)"))
    if least >= most:
        raise ValueError(f"bounds must be (low, high) with low below high, not {bounds}.")
    return least, most


def _bounded(name: str, sample: Tensor, least: float, most: float) -> Tensor:
    sample = floating(name, sample)
    if math.isfinite(least):
        mend = f"Widen bounds (now {least:g} to {most:g}) to all the values possible."
        sample = within(name, sample, least, most, mend)
    return sample.to(torch.float64)
