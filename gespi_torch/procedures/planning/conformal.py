"""Planning conformal prediction. With continuous scores, every figure depends on ranks alone."""

import bisect
import math
from fractions import Fraction
from typing import Any

import numpy as np

from gespi_torch.core.arguments import Number, probability, whole
from gespi_torch.core.levels import Levels, conformal_rank, too_few_alone
from gespi_torch.core.rule import Order, combine
from gespi_torch.procedures.planning.power import CHANCES
from gespi_torch.procedures.planning.table import STEPS, Epsilons, Plan, listed, step_note, typeable
from gespi_torch.procedures.ranks import among_smallest

_LARGEST = 10**9
_COLUMNS = (
    "rank: which real score is the guardrail's threshold (n + 1 is infinite). worst_error, matched_error: "
    "the chance of a miss with the worst synthetic data, and with data like the real. guardrail_binds: the "
    "chance that the guardrail overrules the pooled run even so."
)


def plan_conformal(
    n: int,
    n_synthetic: int,
    *,
    alpha: Number,
    epsilon: Epsilons = None,
    delta: Number | None = None,
    guardrails: str = "two-sided",
) -> Plan:
    """The exact errors of `conformal_threshold` against epsilon, before any data are seen.

    The guardrail changes only where (alpha + epsilon)(n + 1) passes a whole number. The worst error is
    min(floor((alpha + epsilon)(n + 1)), floor(alpha (n + N + 1)))/(n + 1). Ties can only lower an error.

    Args:
        n, n_synthetic: The numbers of points; for a threshold a class, those of one class.
        epsilon: The values to tabulate. By default, a useful few.
        delta: Also find the smallest epsilon at which the guardrail overrules matching synthetic data with
            a chance of at most delta. It is 1 - alpha - r/(n + 1), for the largest r such that the r-th real
            score lies at or below the pooled threshold with a chance of 1 - delta or more (Bashari et al.
            2026, "Conformal Prediction", which has the smallest r).

    >>> plan = plan_conformal(50, 1000, alpha=0.1, delta=0.1)
    >>> plan.smallest_epsilon, plan.epsilon_from_delta
    (0.017648, 0.076471)
    """
    base = Levels.of(alpha, 0, guardrails)
    n, extra = whole("n", n, least=1), whole("n_synthetic", n_synthetic)
    if n > 10**6 or extra > _LARGEST:
        raise ValueError(f"A conformal plan takes n up to 1,000,000 and n_synthetic up to {_LARGEST:,}.")
    top = conformal_rank(base.alpha, n)
    steps = [_epsilon_for(rank, n, base.alpha) for rank in range(top - 1, max(top - 1 - STEPS, 0), -1)]
    notes = [step_note(steps[0] if steps else None, n), *too_few_alone(n, base.alpha)]
    if steps and conformal_rank(base.alpha, n + extra) - extra >= top:
        needed = math.ceil((n + 2 - top) / base.alpha) - n - 1
        notes.append(f"No epsilon can help until there are {needed:,} synthetic points; there are {extra:,}.")
    from_delta = [] if delta is None else [_from_delta(probability("delta", delta), n, extra, base.alpha)]
    notes += [f"For delta = {delta}, take epsilon = {float(x):.15g}." for x in from_delta]
    settings = {"kind": "conformal", "n": n, "n_synthetic": extra, "alpha": float(base.alpha)}
    return Plan(
        settings=settings | {"delta": None if delta is None else float(delta), "guardrails": guardrails},
        smallest_epsilon=float(steps[0]) if steps else None,
        epsilon_from_delta=float(from_delta[0]) if from_delta else None,
        rows=tuple(_row(levels, n, extra) for levels in listed(epsilon, base, steps, *from_delta)),
        notes=(*notes, _COLUMNS),
    )


def _epsilon_for(rank: int, n: int, alpha: Fraction) -> Fraction:
    return typeable(max(1 - alpha - Fraction(rank, n + 1), Fraction(0)), n)


def _binds(rank: int, n: int, extra: int, alpha: Fraction) -> Fraction:
    """The chance that the rank-th real score lies above the pooled threshold, when all are exchangeable."""
    pooled = conformal_rank(alpha, n + extra)
    return Fraction(0) if pooled > n + extra else 1 - among_smallest(rank, n, n + extra, pooled)


def _from_delta(delta: Fraction, n: int, extra: int, alpha: Fraction) -> Fraction:
    rank = bisect.bisect_left(range(1, n + 1), True, key=lambda r: _binds(r, n, extra, alpha) > delta)
    if not rank:
        least = float(_binds(1, n, extra, alpha))
        raise ValueError(
            f"With n = {n}, no epsilon reaches delta = {float(delta):g}. The least is {least:.3g}."
        )
    return _epsilon_for(rank, n, alpha)


def _row(levels: Levels, n: int, extra: int) -> dict[str, Any]:
    from scipy.stats import hypergeom  # takes a second to import

    alone, guarded = conformal_rank(levels.alpha, n), conformal_rank(levels.relaxed, n)
    pooled = conformal_rank(levels.alpha, n + extra)
    # At worst every synthetic score is below every real one, and uses up one of the pooled ranks.
    worst = combine(alone, guarded, pooled - extra, Order(max, min), levels.guardrails)
    # A new point is equally likely to have each place among the n + 1 real ones. Given that, the real runs
    # miss it or not, and the pooled run misses it unless it is among the `pooled` smallest of all.
    places = np.arange(guarded + 1, n + 2)
    real_among_smallest = hypergeom.pmf(np.arange(n + 2), n + extra + 1, n + 1, pooled)
    pooled_misses = real_among_smallest.cumsum()[places - 1]
    misses = combine(places > alone, places > guarded, pooled_misses, CHANCES, levels.guardrails)
    return {
        "epsilon": float(levels.epsilon),
        "changes": guarded < alone,
        "rank": guarded,
        "worst_error": (n + 1 - worst) / (n + 1),
        "matched_error": float(misses.sum()) / (n + 1),
        "guardrail_binds": float(_binds(guarded, n, extra, levels.alpha)),
    }
