"""GESPI around a user's own procedure."""

import dataclasses
import logging
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from gespi_torch.core import wording
from gespi_torch.core.arguments import Number, one_of, probability
from gespi_torch.core.decision import Decision, decide
from gespi_torch.core.intervals import Intervals, shape_notes
from gespi_torch.core.levels import Levels
from gespi_torch.core.rule import Order, combine
from gespi_torch.procedures import answers
from gespi_torch.procedures.pooling import Pooler, copied, lined_up, point_count, refuse_missing

logger = logging.getLogger("gespi_torch")

_ERRORS = {
    "rejections": "its chance of false rejection",
    "sets": "the chance that the set misses",
    "intervals": "the chance that the interval misses",
}
Binary = Callable[[Any, Any], Any]


def wrap(
    procedure: Callable[[Any, float], Any],
    order: str | Order | tuple[Binary, Binary],
    *,
    pooled: Callable[[Any, Any, float], Any] | None = None,
    axis: int | None = None,
    allow_nan: bool = False,
) -> Callable[..., Decision]:
    """Give any procedure the use of synthetic data.

    With A the procedure, the answer is join(A(real, alpha), meet(A(pooled data, alpha), A(real, alpha +
    epsilon))). If A's error is at most its level, and a more cautious answer never loses more, the
    error is at most alpha + epsilon (Bashari et al. 2026, "General Algorithm and Theory").

    Args:
        procedure: A function of `(data, level)`. The level is a float, and the error allowed: 0.05, not
            0.95. The data are arrays, tensors, lists, frames and columns, or tuples or dicts of them.
        order: "rejections" (booleans), "sets" (Python sets or masks), "thresholds" (the larger is the
            more cautious), "intervals" (`(low, high)`), or two functions `(meet, join)` that give the more
            cautious and the bolder of two answers.
        pooled: A function of `(real, synthetic, level)` to use for the pooled run. Any function keeps
            the guarantee.
        axis: The axis along which arrays are pooled. By default, the one in which their shapes differ.
        allow_nan: Pass missing values on to the procedure, rather than refuse them.

    Returns:
        A function of `(real, synthetic, *, alpha, epsilon, guardrails="two-sided", lower_epsilon=0)` that
        returns a `Decision`. `lower_epsilon` moves the lower guardrail from alpha to alpha - lower_epsilon,
        so that synthetic data can also make the answer more cautious than the real data's.

    >>> from scipy.stats import ttest_1samp
    >>> test = wrap(lambda data, level: ttest_1samp(data, 0).pvalue <= level, "rejections")
    >>> decision = test([0.9, -0.2, 1.3, 0.4, 1.1], [0.5, 0.9] * 50, alpha=0.05, epsilon=0.02)
    >>> decision.only_real, decision.gespi
    (False, True)
    """
    if not callable(procedure):
        raise ValueError(f"procedure must be a function of (data, level), not {procedure!r}.")
    if not (pooled is None or callable(pooled)):
        raise ValueError(f"pooled must be a function of (real, synthetic, level), not {pooled!r}.")
    if not (axis is None or isinstance(axis, int | np.integer)):
        raise ValueError(f"axis must be a whole number, not {axis!r}.")
    if not (isinstance(order, tuple | list) and len(order) == 2 and all(map(callable, order))):
        if not isinstance(order, str):
            raise ValueError(f"order must be a name or a pair of functions (meet, join), not {order!r}.")
        one_of("order", order, answers.FORMS)
    return _Wrapped(procedure, order, pooled, axis, allow_nan)


@dataclasses.dataclass(eq=False)
class _Wrapped:
    """A class rather than a closure, so that it can be pickled and sent to another process."""

    procedure: Callable[[Any, float], Any]
    order: Any
    pooled: Callable[[Any, Any, float], Any] | None
    axis: int | None
    allow_nan: bool

    def __post_init__(self) -> None:
        self.__name__ = "wrapped"  # as on any function, which job schedulers rely on

    def __call__(
        self,
        real: Any,
        synthetic: Any,
        *,
        alpha: Number,
        epsilon: Number,
        guardrails: str = "two-sided",
        lower_epsilon: Number = 0,
    ) -> Decision:
        """Run the wrapped procedure three times, and combine its answers by the GESPI rule."""
        levels = Levels.of(alpha, epsilon, guardrails)
        lower = _lower_level(lower_epsilon, levels)
        if not self.allow_nan:
            refuse_missing("real", real)
            refuse_missing("synthetic", synthetic)
        real, synthetic = lined_up(real), lined_up(synthetic)
        pooler = Pooler(self.axis)
        both = (copied(real), copied(synthetic)) if self.pooled else (pooler.pool(real, synthetic),)
        at = {"only_real": levels.alpha, "guardrail": levels.relaxed}
        if lower < levels.alpha:
            at["lower guardrail"] = lower
        runs = {run: self.procedure(copied(real), float(level)) for run, level in at.items()}
        on_both: Callable[..., Any] = self.pooled or self.procedure
        runs["pooled"] = on_both(*both, float(levels.alpha))
        decision = _decision(runs, self.order, levels, lower, pooler.notes)
        sizes: dict[str, Any] = {"n": point_count(real), "n_synthetic": point_count(synthetic)}
        return dataclasses.replace(decision, question=self._question(), **sizes)

    def _question(self) -> str:
        name = getattr(self.procedure, "__name__", "")
        return f"What does {name if name.isidentifier() else 'the wrapped procedure'} answer?"


def _lower_level(lower_epsilon: Number, levels: Levels) -> Fraction:
    margin = probability("lower_epsilon", lower_epsilon, closed=True)
    if margin >= levels.alpha:
        raise ValueError(f"lower_epsilon must be below alpha ({float(levels.alpha):g}), not {lower_epsilon}.")
    if margin and levels.guardrails == "one-sided":
        raise ValueError("lower_epsilon moves the lower guardrail, which only two-sided guardrails have.")
    return levels.alpha - margin


def _decision(runs: dict[str, Any], kind: Any, levels: Levels, lower: Fraction, notes: list[str]) -> Decision:
    name = kind if isinstance(kind, str) else ""
    labels = answers.labels_of(name, runs["only_real"])
    runs, order = answers.read(name, runs) if name else (runs, Order(*kind))
    error = "if the procedure is valid on real data, " + _ERRORS.get(name, "the error that it controls")
    decision = decide(runs["only_real"], runs["guardrail"], runs["pooled"], order, levels, error=error)

    # The proof needs the lower guardrail to be no bolder than the upper. For nested answers this meet
    # changes nothing; for others it keeps the error within alpha + epsilon, where it could be twice that.
    given = runs.get("lower guardrail", runs["only_real"])
    floor = order.meet(given, runs["guardrail"])
    gespi = combine(floor, decision.guardrail, decision.pooled, order, levels.guardrails)
    if _differ(floor, given):
        notes.append(
            f"The procedure's answers are not nested: it was bolder at level {float(lower):g} than at "
            f"{float(levels.relaxed):g}. gespi was kept within the guardrail, so it may be more cautious "
            "than only_real. Check the order, that the level is used as an error (0.05, not 0.95), and that "
            "any seed is fixed."
        )
        logger.warning(notes[-1])
    if lower < levels.alpha:
        notes.append(
            f"The lower guardrail is at {float(lower):g}, so gespi may be more cautious than only_real."
        )
    if isinstance(gespi, Intervals):
        notes += shape_notes(gespi)
    if name == "rejections" and (isinstance(gespi, set | frozenset) or getattr(gespi, "ndim", 0) > 0):
        notes.append("This covers single tests and family-wise error, but not the false discovery rate.")
    return dataclasses.replace(decision, gespi=gespi, notes=tuple(notes), labels=labels)


def _differ(first: Any, second: Any) -> bool:
    """False too for answers that cannot be compared, such as functions."""
    has_equality = any("__eq__" in vars(kind) for kind in type(first).__mro__[:-1])
    if first is second or not has_equality:
        return False
    return not wording.same(first, second).all()
