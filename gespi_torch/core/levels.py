"""Error levels and the ranks that follow from them, in rational arithmetic."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

import torch
from torch import Tensor

from gespi_torch.core.arguments import one_of, probability

GUARDRAILS = ("two-sided", "one-sided")


@dataclass(frozen=True)
class Levels:
    """The settings of the rule. Build one from users' arguments with `Levels.of`."""

    alpha: Fraction
    epsilon: Fraction
    guardrails: str

    @classmethod
    def of(cls, alpha: Any, epsilon: Any, guardrails: Any = "two-sided") -> Self:
        levels = cls(
            probability("alpha", alpha),
            probability("epsilon", epsilon, closed=True),
            one_of("guardrails", guardrails, GUARDRAILS),
        )
        if levels.relaxed >= 1:
            raise ValueError(
                f"alpha + epsilon is {float(levels.relaxed):g}, which guarantees nothing. "
                "Choose a sum below 1."
            )
        return levels

    @property
    def relaxed(self) -> Fraction:
        """The guardrail's level, alpha + epsilon."""
        return self.alpha + self.epsilon


def conformal_rank(level: Fraction, size: int) -> int:
    """ceil((1 - level)(size + 1)), counted from 1. Above `size`, the threshold is infinite."""
    return math.ceil((1 - level) * (size + 1))


def conformal_ranks(level: Fraction, sizes: Tensor, largest: int) -> Tensor:
    """`conformal_rank` for a tensor of sizes, none of them above `largest`."""
    # A level of 17 digits would overflow int64. No fraction with a denominator up to largest + 1 lies
    # between it and `near`, so `near` has the same floors, given which side of the level it is on.
    near = level.limit_denominator(largest + 1)
    spare = torch.div(
        near.numerator * (sizes + 1) - int(near > level), near.denominator, rounding_mode="floor"
    )
    return sizes + 1 - spare


def points_needed(level: Fraction) -> int:
    """The fewest points whose conformal threshold at `level` is finite."""
    return math.ceil(1 / level) - 1


def at_most(p: Tensor, level: Fraction) -> Tensor:
    """p <= level, where equality counts: the level is rounded once, to the type that p was rounded to."""
    return p <= torch.tensor(float(level), dtype=p.dtype, device="cpu").item()


def too_few_points(
    size: int, levels: Levels, *, bound: Fraction = Fraction(1), of: str = ""
) -> tuple[str, ...]:
    """A note, if `size` real points can give no finite threshold: how many would, or what epsilon.

    A threshold needs bound/(size + 1) <= level, where a miss in conformal prediction has the bound 1.
    """
    alone, guarded = (points_needed(level / bound) for level in (levels.alpha, levels.relaxed))
    if size >= alone:
        return ()
    note = f"At alpha = {float(levels.alpha):g}, {alone} points are needed for a finite answer"
    note += f" from real data alone; {of or 'the real sample'} has {size}."
    if size < guarded:
        note += f" So gespi is infinite too: it needs {guarded} points"
        epsilon = Fraction(math.ceil((bound / (size + 1) - levels.alpha) * 10**4), 10**4)
        note += f", or an epsilon of {float(epsilon):g} or more." if levels.alpha + epsilon < 1 else "."
    return (note,)
