"""The points of a sweep, and what their values are called. Importing this loads no torch."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from gespi_torch.runs.settings import LEVEL_KEYS, Source


def combinations(sweep: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """Every point of a sweep; the last key changes fastest. No sweep has the one point {}."""
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]


def sharing_draws(points: Sequence[Mapping[str, Any]]) -> list[list[int]]:
    """The numbers of a built-in study's points, in sets that differ only in their levels."""
    sets: dict[tuple[Any, ...], list[int]] = {}
    for number, point in enumerate(points):
        others = tuple(value for key, value in point.items() if key not in LEVEL_KEYS)
        sets.setdefault(others, []).append(number)
    return list(sets.values())


def widest(shared: Sequence[int], levels: Sequence[Any]) -> int:
    """Of points that share their draws, the one whose alpha needs the most of them. It sizes the chunks."""
    return max(shared, key=lambda point: min(levels[point].alpha, 1 - levels[point].alpha))


def recorded(value: Any) -> Any:
    """A value as JSON can hold it. What JSON lacks, such as inf or a date, becomes text."""
    if isinstance(value, dict):
        return {str(key): recorded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [recorded(item) for item in value]
    if getattr(value, "shape", None) == ():
        value = value.item()
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    return getattr(value, "__name__", None) or str(value)


def label(value: Any) -> Any:
    """A swept value as one cell of the summary.

    >>> [label(value) for value in (0.5, ["cat", "dog"], math.inf, {"df": 3})]
    [0.5, 'cat, dog', 'inf', '{"df": 3}']
    """
    if isinstance(value, Source):
        chosen = value.model_dump(exclude={"path"}, exclude_none=True).values()
        details = "; ".join(str(label(item)) for item in chosen)
        return f"{value.path} ({details})" if chosen else value.path
    value = recorded(value)
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    return ", ".join(map(str, value)) if isinstance(value, list) else value


def describe(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value!r}" for key, value in point.items())
