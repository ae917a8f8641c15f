"""What every procedure returns, and the two ways to build it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import tabular, wording
from gespi_torch.core.arguments import exact
from gespi_torch.core.intervals import Intervals, labelled, moved, presented
from gespi_torch.core.levels import Levels, at_most
from gespi_torch.core.rule import REJECTIONS, Order, combine
from gespi_torch.core.samples import Samples
from gespi_torch.core.tensors import HOST, as_array

FALSE_REJECTION = "the chance of a false rejection"
_RUNS = ("only_real", "guardrail", "pooled", "gespi")
SomeDecision = TypeVar("SomeDecision", bound="Decision")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Decision:
    """The answers of the three runs, and GESPI's. Print it for an account in plain words.

    Attributes:
        only_real: The base procedure on the real data at alpha.
        guardrail: The base procedure on the real data at alpha + epsilon.
        pooled: The base procedure on all the data at alpha. It has no guarantee.
        gespi: The answer to use.
        error: What the guarantee bounds by alpha + epsilon, in words.
        p_real, p_pooled: A test's p-values; otherwise None.
        p_gespi: The smallest alpha at which the rule rejects. It is valid only up to epsilon.
        seed: The seed of a randomised procedure, to repeat it with.
        notes: Things to know about this result, such as too few points for a finite answer.
        question: What was asked, in words.
        alternative: The direction of a test or an interval: "greater", "less" or "two-sided".
        n, n_synthetic: The numbers of real and synthetic points; for two groups, one a group. Where they
            differ within a batch, the least and the most are `{"least": ..., "most": ...}`.
        family_size: The number of hypotheses that share one guarantee.
        batch_size: The number of separate problems that were answered at once.
        labels: For each axis of the answers, the labels that the data or the classes gave it, or None.
    """

    only_real: Any
    guardrail: Any
    pooled: Any
    gespi: Any
    alpha: float
    epsilon: float
    guardrails: str
    error: str
    p_real: Any = None
    p_pooled: Any = None
    p_gespi: Any = None
    seed: int | None = None
    notes: tuple[str, ...] = ()
    question: str | None = None
    alternative: str | None = None
    n: Any = None
    n_synthetic: Any = None
    family_size: int | None = None
    batch_size: int | None = None
    labels: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        if self.labels is not None and all(axis is None for axis in self.labels):
            object.__setattr__(self, "labels", None)
        if self.labels is not None and isinstance(self.gespi, Intervals):
            for run, sets in self.answers.items():
                object.__setattr__(self, run, labelled(sets, tuple(self.labels)))

    @property
    def answers(self) -> dict[str, Any]:
        """The four answers by name."""
        return {run: getattr(self, run) for run in _RUNS}

    @property
    def decided_by(self) -> Any:
        """The run whose answer `gespi` is: "only_real" wherever the synthetic data changed nothing, else
        "pooled" or "guardrail", or "combined" for a set made of parts. For a batch, an array of these.
        """
        runs = ("only_real", "pooled", "guardrail")
        same = [wording.same(self.gespi, getattr(self, run)) for run in runs]
        names = np.select(same, runs, "combined")
        return names if names.ndim else str(names)

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values. Infinities become the strings "inf" and "-inf"."""
        return {name: wording.as_json(x) for name, x in vars(self).items() if x is not None}

    def to_numpy(self) -> Self:
        """The same decision with NumPy arrays for tensors: `scores <= decision.to_numpy().gespi`."""
        return with_arrays(self, as_array, lambda sets: presented(sets, as_array))

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row an answer, under the data's labels, and a column a run or p-value.

        So `frame[decision.to_frame().gespi]` selects the rows rejected. Intervals give the ends of their
        hulls, as `gespi_low`, `gespi_high` and so on, and `gespi_has_gap`.
        """
        return tabular.as_pandas(self)

    def to_polars(self) -> Any:
        """`to_frame` as a polars DataFrame, with any labels as its first columns."""
        return tabular.as_polars(self)

    def _guarantee(self) -> str:
        relaxed = float(exact("alpha", self.alpha) + exact("epsilon", self.epsilon))
        return f"Guarantee: {self.error} is at most {relaxed:g}, whatever the synthetic data."

    def __bool__(self) -> bool:
        raise TypeError("A Decision holds four answers, so it is neither true nor false. Use its .gespi.")

    def __repr__(self) -> str:
        return wording.describe(self, self._guarantee(), tabular.labelled_lines(self))

    def _repr_html_(self) -> str:
        return wording.as_html(self, self._guarantee(), tabular.as_html(self))


def with_arrays(
    decision: SomeDecision, tensors: Callable[[Tensor], Any], intervals: Callable[[Intervals], Intervals]
) -> SomeDecision:
    """A decision with each of its tensors and intervals passed through a function."""
    changes: dict[str, Any] = {}
    for name, value in vars(decision).items():
        if isinstance(value, Tensor):
            changes[name] = tensors(value)
        elif isinstance(value, Intervals):
            changes[name] = intervals(value)
    return replace(decision, **changes)


def for_points(decision: Decision, samples: Samples, name: str) -> Decision:
    """A decision on each point of one argument, labelled, and with its axes as that argument had them."""
    labels = [*samples.batch_labels(), samples.point_labels(name)]
    axis = samples.axis_of_answers(name)
    if axis != -1:
        labels.insert(len(labels) + axis, labels.pop())
        decision = with_arrays(decision, lambda x: x.movedim(-1, axis), lambda x: moved(x, axis))
    if decision.family_size is None:
        batch_size: int | None = math.prod(decision.gespi.shape)
    else:
        batch_size = samples.batch_facts()["batch_size"]
    notes = decision.notes + samples.notes
    return replace(decision, labels=tuple(labels), batch_size=batch_size, notes=notes)


def decide(
    only_real: Any, guardrail: Any, pooled: Any, order: Order, levels: Levels, *, error: str, **more: Any
) -> Decision:
    """Apply the rule to three answers. Tensors are broadcast, so that all four have one shape."""
    if all(isinstance(answer, Tensor) for answer in (only_real, guardrail, pooled)):
        only_real, guardrail, pooled = _broadcast(only_real, guardrail, pooled)
    return Decision(
        only_real=only_real,
        guardrail=guardrail,
        pooled=pooled,
        gespi=combine(only_real, guardrail, pooled, order, levels.guardrails),
        alpha=float(levels.alpha),
        epsilon=float(levels.epsilon),
        guardrails=levels.guardrails,
        error=error,
        **more,
    )


def decide_test(
    p_real: Tensor, p_pooled: Tensor, levels: Levels, *, error: str = FALSE_REJECTION, **more: Any
) -> Decision:
    """Apply the rule to a test that rejects when its p-value is at most the level."""
    p_real, p_pooled = _broadcast(p_real, p_pooled)
    runs = rejecting_runs(p_real, p_pooled, levels)
    decision = decide(*runs, REJECTIONS, levels, error=error, p_real=p_real, p_pooled=p_pooled, **more)
    # Among p-values the larger is the more cautious. The guardrail rejects once alpha >= p - epsilon.
    among_p = Order(meet=torch.maximum, join=torch.minimum)
    p = combine(p_real, p_real - float(levels.epsilon), p_pooled, among_p, levels.guardrails)
    # The subtraction rounds, which must not put p on the other side of alpha from the decision.
    alpha = torch.tensor(float(levels.alpha), dtype=p.dtype, device=HOST)
    above = alpha.nextafter(torch.full_like(alpha, math.inf))
    p = torch.where(decision.gespi, p.clamp(max=alpha.item()), p.clamp(min=above.item()))
    return replace(decision, p_gespi=p)


def rejecting_runs(p_real: Tensor, p_pooled: Tensor, levels: Levels) -> tuple[Tensor, Tensor, Tensor]:
    """Where only_real, the guardrail and the pooled run reject."""
    only_real = at_most(p_real, levels.alpha)
    guardrail = at_most(p_real, levels.relaxed)
    return only_real, guardrail, at_most(p_pooled, levels.alpha)


def _broadcast(*answers: Tensor) -> list[Tensor]:
    return [answer.contiguous() for answer in torch.broadcast_tensors(*answers)]
