"""What every procedure returns, and the two ways to build it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import wording
from gespi_torch.core.levels import Levels, at_most
from gespi_torch.core.rule import REJECTIONS, Order, combine

FALSE_REJECTION = "the chance of a false rejection"
_RUNS = ("only_real", "guardrail", "pooled", "gespi")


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

    def __bool__(self) -> bool:
        raise TypeError("A Decision holds four answers, so it is neither true nor false. Use its .gespi.")

    def __repr__(self) -> str:
        return wording.describe(self)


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
    runs = at_most(p_real, levels.alpha), at_most(p_real, levels.relaxed), at_most(p_pooled, levels.alpha)
    # Among p-values the larger is the more cautious. The guardrail rejects once alpha >= p - epsilon.
    among_p = Order(meet=torch.maximum, join=torch.minimum)
    p = combine(p_real, p_real - float(levels.epsilon), p_pooled, among_p, levels.guardrails)
    # The subtraction rounds, which must not put p on the other side of alpha from the decision.
    alpha = torch.tensor(float(levels.alpha), dtype=p.dtype, device="cpu")
    above = alpha.nextafter(torch.full_like(alpha, math.inf))
    rejects = combine(*runs, REJECTIONS, levels.guardrails)
    p = torch.where(rejects, p.clamp(max=alpha.item()), p.clamp(min=above.item()))
    return decide(*runs, REJECTIONS, levels, error=error, p_real=p_real, p_pooled=p_pooled, p_gespi=p, **more)


def _broadcast(*answers: Tensor) -> list[Tensor]:
    return [answer.contiguous() for answer in torch.broadcast_tensors(*answers)]
