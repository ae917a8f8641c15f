"""Joining a simulation's blocks until each point of its sweep is precise."""

from collections.abc import Iterable
from dataclasses import replace

import torch

from gespi_torch.studies.collect import Chunk
from gespi_torch.studies.precision import largest_error
from gespi_torch.studies.results import Results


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
