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
from gespi_torch.core.intervals import INTERVALS, between, shape_notes
from gespi_torch.core.levels import Levels
from gespi_torch.core.tensors import ArrayLike, as_samples, batch_shape, concatenate, ratio, refuse
from gespi_torch.kernels.arithmetic import ordered_sum, square_root
from gespi_torch.kernels.selection import kth_smallest
from gespi_torch.procedures.binomial import real_and_pooled_counts
from gespi_torch.procedures.ranks import points_for_largest, upper_rank

Ends = tuple[Tensor, Tensor]
_LINE = (-math.inf, math.inf)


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
    alone, pooled = real_and_pooled_counts(real, synthetic)
    batch, device = pooled[0].shape, pooled[0].device

    def ends(counts: Ends, tail: Fraction) -> Ends:
        # A large batch repeats few outcomes.
        cases, which = np.unique(counts[0].cpu().numpy() + 1j * counts[1].cpu().numpy(), return_inverse=True)
        wins, losses = cases.real, cases.imag - cases.real
        low = np.where(wins > 0, betaincinv(np.maximum(wins, 1), losses + 1, float(tail)), 0.0)
        high = np.where(losses > 0, betainccinv(wins + 1, np.maximum(losses, 1), float(tail)), 1.0)
        return torch.as_tensor(low[which], device=device), torch.as_tensor(high[which], device=device)

    return _decide(ends, alone, pooled, batch, levels, alternative, (0, 1), _misses("proportion"))


def mean_interval(
    real: ArrayLike,
    synthetic: ArrayLike,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    alternative: str = "two-sided",
    bounds: tuple[Number, Number] | None = None,
) -> Decision:
    """A confidence set for the real mean, as `Intervals`.

    A run gives Student's interval, mean +- t s/sqrt(m), which is exact for normal data and approximate
    otherwise. With `bounds` it gives mean +- (high - low) sqrt(log(1/tail level)/2m), which is wider and
    holds for any distribution within them (Hoeffding 1963).

    Args:
        real, synthetic: Samples `[..., n]` and `[..., N]`.
        bounds: `(low, high)`, the least and the most that any value could be, seen or not.

    >>> mean_interval([1, 2, 3, 4, 5], [2.5, 3.5] * 50, alpha=0.05, epsilon=0.05).gespi
    [1.49256, 4.50744]
    """
    from scipy.special import stdtrit

    levels = Levels.of(alpha, epsilon, guardrails)
    samples = as_samples(axes=1, finite=True, real=real, synthetic=synthetic)
    least, most = _LINE if bounds is None else _checked_bounds(bounds, *samples)
    real, synthetic = (x.to(torch.float64) for x in samples)

    def ends(sample: Tensor, tail: Fraction) -> Ends:
        size = sample.shape[-1]
        if size < (2 if bounds is None else 1):
            return sample.new_full((), least), sample.new_full((), most)
        mean = ratio(ordered_sum(sample), size)
        if bounds is None:
            spread = ratio(ordered_sum((sample - mean[..., None]).square()), size * (size - 1))
            margin = -float(stdtrit(size - 1, float(tail))) * square_root(spread)
        else:
            margin = torch.full_like(mean, (most - least) * math.sqrt(-math.log(tail) / (2 * size)))
        return (mean - margin).clamp(min=least), (mean + margin).clamp(max=most)

    pooled = concatenate(real, synthetic)
    error = _misses("mean") if bounds else f"for normal real data, {_misses('mean')}"
    decision = _decide(ends, real, pooled, pooled.shape[:-1], levels, alternative, (least, most), error)
    if bounds is None and real.shape[-1] < 2:
        return _noted(decision, f"2 real points are needed for a finite answer; there are {real.shape[-1]}.")
    if bounds is None and (real == real[..., :1]).all(-1).any():
        return _noted(
            decision, "A real sample is constant, so it is not normal and has no width. Give bounds."
        )
    return decision


def quantile_interval(
    real: ArrayLike,
    synthetic: ArrayLike,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    alternative: str = "two-sided",
    q: Number = 0.5,
) -> Decision:
    """A distribution-free confidence set for the real q-quantile (by default the median), as `Intervals`.

    A run's upper end is the k-th smallest of its m points, for the smallest k with P(Binomial(m, q) >= k)
    at most the tail's level, and its lower end is the mirror image (Thompson 1936). An end that no point
    can give is infinite.

    >>> quantile_interval(range(1, 21), [], alpha=0.05, epsilon=0.02).gespi
    [6, 15]
    """
    levels, share = Levels.of(alpha, epsilon, guardrails), probability("q", q)
    real, synthetic = as_samples(real=real, synthetic=synthetic)
    batch = batch_shape(real=real.shape[:-1], synthetic=synthetic.shape[:-1])

    def ends(samples: Ends, tail: Fraction) -> Ends:
        size = sum(x.shape[-1] for x in samples)
        lower = size + 1 - upper_rank(size, 1 - share, tail)
        low = kth_smallest(*samples, lower) if lower else real.new_full((), -math.inf)
        return low, kth_smallest(*samples, upper_rank(size, share, tail))

    error = _misses("median" if 2 * share == 1 else f"{float(share):g}-quantile")
    decision = _decide(
        ends, (real, real[..., :0]), (real, synthetic), batch, levels, alternative, _LINE, error
    )
    # The extreme point is on the wrong side of the quantile with probability hardest^n.
    hardest = {"less": share, "greater": 1 - share}.get(alternative, max(share, 1 - share))
    tail = levels.alpha / (2 if alternative == "two-sided" else 1)
    if upper_rank(real.shape[-1], hardest, tail) > real.shape[-1]:
        needed = (
            f"{points_for_largest(hardest, tail):,} points are needed for finite ends from real data alone"
        )
        return _noted(decision, f"{needed}; the real sample has {real.shape[-1]}.")
    return decision


def _decide(
    ends: Callable[[Any, Fraction], Ends],
    real: Any,
    pooled: Any,
    batch: tuple[int, ...],
    levels: Levels,
    alternative: str,
    limits: tuple[float, float],
    error: str,
) -> Decision:
    """The rule, on a procedure that gives both ends from data and the level of one tail."""
    one_of("alternative", alternative, ALTERNATIVES)
    runs = []
    for data, level in (real, levels.alpha), (real, levels.relaxed), (pooled, levels.alpha):
        low, high = ends(data, level / 2 if alternative == "two-sided" else level)
        low = torch.full_like(low, limits[0]) if alternative == "less" else low
        high = torch.full_like(high, limits[1]) if alternative == "greater" else high
        runs.append(between(low.expand(batch), high.expand(batch)))
    decision = decide(runs[0], runs[1], runs[2], INTERVALS, levels, error=error)
    return _noted(decision, *shape_notes(decision.gespi))


def _misses(target: str) -> str:
    return f"the chance that the set misses the real {target}"


def _noted(decision: Decision, *notes: str) -> Decision:
    return dataclasses.replace(decision, notes=decision.notes + notes)


def _checked_bounds(bounds: Any, real: Tensor, synthetic: Tensor) -> tuple[float, float]:
    least, most = (float(exact("bounds", x)) for x in pair("bounds", bounds, "(low, high)"))
    if least >= most:
        raise ValueError(f"bounds must be (low, high) with low below high, not {bounds}.")
    for name, sample in ("real", real), ("synthetic", synthetic):
        mend = f"Widen bounds (now {least:g} to {most:g}) to all the values possible."
        refuse(name, (sample < least) | (sample > most), sample, "is {value:g}", mend)
    return least, most
