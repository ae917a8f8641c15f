"""What a permutation test asks of the bank's rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Question:
    statistic: str | Callable[..., Any]  # "welch", "mean_difference" or the user's own
    signs: tuple[int, ...]  # 1 for the upper tail, -1 for the lower
    familywise: bool = False
    step_down: bool = False
    stops_early: bool = False  # whether any limit may be below the number of rows
