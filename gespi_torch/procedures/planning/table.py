"""A plan, and the epsilons that it lists."""

import dataclasses
import math
import textwrap
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

from gespi_torch.core import wording
from gespi_torch.core.arguments import Number
from gespi_torch.core.levels import Levels

STEPS = 3
"""How many of the first epsilons that change the guardrail are listed by default."""

Epsilons = Number | Iterable[Number] | None
_BEFOREHAND = "Choose epsilon before you see any decision. Choosing it afterwards voids the guarantee."


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Plan:
    """What each epsilon would cost and buy. Print it for a table; `pandas.DataFrame(plan.rows)` works too.

    Attributes:
        settings: The kind of plan and the arguments that it was made from.
        smallest_epsilon: The least epsilon at which the guardrail's answer changes, rounded up so that it
            does. It is 0 if every positive epsilon changes it, and None if none does.
        epsilon_from_delta: The paper's epsilon for the given delta, rounded up; None without a delta.
        rows: For each epsilon, in increasing order, its figures by name.
        notes: What to know about these figures, in words.
    """

    settings: dict[str, Any]
    smallest_epsilon: float | None
    epsilon_from_delta: float | None = None
    rows: tuple[dict[str, Any], ...]
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values."""
        return dataclasses.asdict(self) | {
            "rows": [dict(row) for row in self.rows],
            "notes": list(self.notes),
        }

    def _cells(self) -> list[list[str]]:
        return [[_cell(name, value) for name, value in row.items()] for row in self.rows]

    def _heading(self) -> str:
        settings = ", ".join(f"{name}={x}" for name, x in self.settings.items() if x is not None)
        return f"Plan: {settings}"

    def __repr__(self) -> str:
        lines = [list(self.rows[0]), *self._cells()]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        table = ["  " + "  ".join(map(str.rjust, line, widths)) for line in lines]
        notes = map(_wrapped, (*self.notes, _BEFOREHAND))
        return "\n".join([_wrapped(self._heading()), "", *table, "", *notes])

    def _repr_html_(self) -> str:
        table = wording.html_table(self.rows[0], self._cells(), align="right")
        return wording.html_page([self._heading()], table, [*self.notes, _BEFOREHAND])


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False)


def _cell(name: str, value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if name == "epsilon":  # which is there to be typed back in, and so keeps every digit
        return f"{value:.15g}"
    return f"{value:.4f}" if value >= 1e-3 or not value else f"{value:.1e}"


def typeable(epsilon: Fraction, n: int) -> Fraction:
    """Rounded up to a short decimal. Rounded down, it would miss the step that it stands for."""
    scale = 10 ** max(6, len(str(n)) + 3)
    return Fraction(math.ceil(epsilon * scale), scale)


def listed(epsilon: Epsilons, base: Levels, steps: Sequence[Fraction], *also: Fraction) -> list[Levels]:
    """The levels to tabulate: those asked for, or else 0, the first steps and the paper's shares of alpha."""
    if epsilon is None:
        shares = (base.alpha * Fraction(tenths, 10) for tenths in (0, 2, 5, 10))
        chosen = {x for x in (*shares, *steps) if base.alpha + x < 1}
    else:
        is_single = isinstance(epsilon, str) or getattr(epsilon, "ndim", 1) == 0
        asked: Any = epsilon if isinstance(epsilon, Iterable) and not is_single else [epsilon]
        chosen = {Levels.of(base.alpha, x).epsilon for x in asked}
        if not chosen:
            raise ValueError("epsilon is empty. Give one or more values, or leave it out.")
    chosen.update(also)
    return [dataclasses.replace(base, epsilon=x) for x in sorted(chosen)]


def step_note(smallest: Fraction | None, n: int) -> str:
    if smallest is None:
        return f"With n = {n:,}, no epsilon changes the guardrail's answer, so synthetic data cannot help."
    if not smallest:
        return "Every positive epsilon changes the guardrail, because the test is randomised."
    return (
        f"With n = {n:,}, the guardrail moves in steps, the first at epsilon = {float(smallest):.15g}. "
        "A smaller epsilon changes nothing: synthetic data cannot improve on the real data alone."
    )
