"""Running until the Monte Carlo errors are small enough."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch

from gespi_torch.core.arguments import exact
from gespi_torch.studies.collect import Chunk
from gespi_torch.studies.results import Results

_STEPS = (10, 12, 15, 20, 25, 30, 40, 50, 60, 80)
_ERRORS = ("coverage", "risk", "error", "reject", "any_reject")
_UNSEEN = 3  # an event seen in none of n trials may well have a chance of up to 3 / n


def checked_precision(precision: Any) -> float:
    if exact("precision", precision) <= 0:
        raise ValueError(f"precision must be a standard error above 0, such as 0.001, not {precision}.")
    return float(precision)


def checkpoints(trials: int) -> list[int]:
    """The counts at which a simulation may stop. Stored runs rely on this series."""
    series = (step * 10**power for power in itertools.count(1) for step in _STEPS)
    return [*itertools.takewhile(lambda count: count < trials, series), trials]


def _judged(results: Results) -> list[str]:
    return [metric for metric in results.metrics if metric in _ERRORS] or list(results.metrics)


def _errors(results: Results, metric: str) -> Iterator[float]:
    for key in results:
        if key[1] == metric:
            tally = results._tally(key)
            for group in range(len(tally.highest)):
                moments = tally.moments(group)
                yield moments.sd / math.sqrt(tally.trials) if moments and tally.trials > 1 else math.inf


def _largest_errors(results: Results) -> dict[str, float]:
    """For each metric that counts. It is 0 for one that has not varied in any method or group."""
    return {metric: max(_errors(results, metric)) for metric in _judged(results)}


def largest_error(results: Results) -> float:
    """The results have every precision that is at least this.

    A standard error of 0 proves nothing. So no error counts as less than an unseen event could cause, and
    a metric that has not varied at all has no precision yet.
    """
    errors = _largest_errors(results).values()
    return max(*errors, _UNSEEN / results.trials) if all(errors) else math.inf


def shortfall(results: Results) -> str | None:
    """Why the results lack the precision that was asked of them, if they do."""
    if results.precision is None or (error := largest_error(results)) <= results.precision:
        return None
    missed = f"The precision {results.precision:g} was not reached in {results.trials:,} trials"
    errors = _largest_errors(results)
    if unseen := [metric for metric, x in errors.items() if not x]:
        return f"{missed}: {unseen[0]} has not varied yet, so its error is unknown. Raise trials."
    worst = max(errors, key=errors.__getitem__)
    if math.isinf(error):
        return f"{missed}: {worst} has no finite standard error."
    needed = max(results.trials * (errors[worst] / results.precision) ** 2, _UNSEEN / results.precision)
    advice = f"Raise trials to about {float(f'{needed:.2g}'):,.0f}."
    if error > errors[worst]:
        return f"{missed}: an event with a chance of {error:.2g} may have gone unseen. {advice}"
    return f"{missed}: the standard error of {worst} is up to {error:.2g}. {advice}"


class _Point:
    """A point of a sweep, which takes blocks until it is precise."""

    def __init__(self, precision: float) -> None:
        self.precision, self.is_precise = precision, False
        self._tallied: Results | None = None
        self._kept: list[Chunk] = []

    def add(self, block: Results) -> None:
        if self.is_precise:
            return
        self._kept.append(block._kept)
        self._tallied = block if self._tallied is None else self._tallied._merged(block)
        self.is_precise = largest_error(self._tallied) <= self.precision

    def results(self) -> Results:
        assert self._tallied is not None
        kept = {key: torch.cat([block.pop(key) for block in self._kept]) for key in list(self._kept[0])}
        return replace(self._tallied, precision=self.precision, _kept=kept)


def until_precise(blocks: Iterable[list[Results]], precision: float) -> list[Results]:
    """Join blocks that end at the checkpoints. Each point of a sweep stops at its own."""
    points: list[_Point] = []
    for block in blocks:
        points = points or [_Point(precision) for _ in block]
        for point, results in zip(points, block, strict=True):
            point.add(results)
        if all(point.is_precise for point in points):
            break
    return [point.results() for point in points]
