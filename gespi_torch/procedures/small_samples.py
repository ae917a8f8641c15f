"""Telling users when there are too few real points for any rejection, or any finite answer."""

import math
from collections.abc import Callable
from fractions import Fraction

from gespi_torch.core.levels import Levels, or_epsilon


def cannot_reject(
    size: int, unit: str, smallest_p: Fraction, needed: Callable[[Fraction], int], levels: Levels
) -> tuple[str, ...]:
    """A note, if the smallest p-value that `size` points allow is above alpha. `needed(level)` would do."""
    if smallest_p <= levels.alpha:
        return ()
    note = f"At alpha = {float(levels.alpha):g}, {needed(levels.alpha):,} {unit} are needed to reject"
    note += f" from real data alone; the real sample has {size:,}."
    if smallest_p > levels.relaxed:
        note += f" So gespi cannot reject either: it needs {needed(levels.relaxed):,}"
        note += or_epsilon(smallest_p, levels.alpha)
    return (note,)


def cannot_bound(size: int, needed: Callable[[Fraction], int], levels: Levels) -> tuple[str, ...]:
    """A note, if `size` points are too few for a finite threshold. `needed(level)` would do."""
    alone, guarded = needed(levels.alpha), needed(levels.relaxed)
    if size >= alone:
        return ()
    note = f"{alone:,} points are needed for a finite answer from real data alone; there are {size}."
    if size < guarded:
        note += f" So gespi is infinite too: it needs {guarded:,} points."
    return (note,)


def too_few_signs(size: int, unit: str, alternative: str, levels: Levels) -> tuple[str, ...]:
    """`cannot_reject` for an unrandomised sign test, whose smallest p-value is 2^-size on each side."""
    sides = 2 if alternative == "two-sided" else 1

    def needed(level: Fraction) -> int:
        return (math.ceil(sides / level) - 1).bit_length()

    smallest_p = Fraction(sides, 2 ** min(size, needed(levels.alpha)))
    return cannot_reject(size, unit, smallest_p, needed, levels)
