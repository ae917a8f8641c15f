"""The points of a run: each is its swept settings and their results."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from gespi_torch.plots.measures import Measure
from gespi_torch.plots.style import one_line
from gespi_torch.studies.results import Results

Points = Sequence[tuple[Mapping[str, Any], Results]]
Measured = list[tuple[dict[str, Any], Measure]]


def scalar(value: Any) -> Any:
    """A setting as something that fits one cell."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple | dict):
        return json.dumps(value, default=str, ensure_ascii=False)
    return str(value)


def cells_of(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: scalar(value) for name, value in settings.items()}


def describe(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{one_line(name)} = {one_line(value)}" for name, value in settings.items())


def by_metric(points: Points) -> dict[str, Measured]:
    """For each metric, errors first, the points that have it."""
    metrics: dict[str, Measured] = {}
    for settings, results in points:
        for metric, measure in results._measures().items():
            metrics.setdefault(metric, []).append((cells_of(settings), measure))
    return dict(sorted(metrics.items(), key=lambda item: not item[1][0][1].is_error))


def swept(measured: Measured) -> dict[str, list[Any]]:
    """Each setting's distinct values, in the order given."""
    names = dict.fromkeys(name for settings, _ in measured for name in settings)
    return {name: list(dict.fromkeys(settings.get(name) for settings, _ in measured)) for name in names}
