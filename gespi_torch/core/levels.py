"""Error levels and the ranks that follow from them, in rational arithmetic."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

import torch
from torch import Tensor

from gespi_torch.core.arguments import one_of, probability
from gespi_torch.core.tensors import HOST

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
    scaled = near.numerator * (sizes + 1) - int(near > level)
    spare = torch.div(scaled, near.denominator, rounding_mode="floor")
    return sizes + 1 - spare


def points_needed(level: Fraction) -> int:
    """The fewest points whose conformal threshold at `level` is finite."""
    return math.ceil(1 / level) - 1


def at_most(p: Tensor, level: Fraction) -> Tensor:
    """p <= level, where equality counts: the level is rounded once, to the type that p was rounded to."""
    return p <= torch.tensor(float(level), dtype=p.dtype, device=HOST).item()


def too_few_points(
    size: int, levels: Levels, *, bound: Fraction = Fraction(1), of: str = ""
) -> tuple[str, ...]:
    """A note, if `size` real points can give no finite threshold: how many would, or what epsilon.

    A threshold needs bound/(size + 1) <= level, where a miss in conformal prediction has the bound 1.
    """
    notes = too_few_alone(size, levels.alpha, bound=bound, of=of)
    guarded = points_needed(levels.relaxed / bound)
    if size >= guarded:
        return notes
    mend = or_epsilon(bound / (size + 1), levels.alpha)
    return (f"{notes[0]} So gespi is infinite too: it needs {guarded} points{mend}",)


def too_few_alone(
    size: int, alpha: Fraction, *, bound: Fraction = Fraction(1), of: str = ""
) -> tuple[str, ...]:
    """The part of `too_few_points` that holds for every epsilon."""
    needed = points_needed(alpha / bound)
    if size >= needed:
        return ()
    note = f"At alpha = {float(alpha):g}, {needed} points are needed for a finite answer from real data alone"
    return (f"{note}; {of or 'the real sample'} has {size}.",)


def or_epsilon(needed: Fraction, alpha: Fraction) -> str:
    """The end of a sentence, with the epsilon that would raise the guardrail's level to `needed`."""
    epsilon = Fraction(math.ceil((needed - alpha) * 10**4), 10**4)
    return f", or an epsilon of {float(epsilon):g} or more." if alpha + epsilon < 1 else "."
