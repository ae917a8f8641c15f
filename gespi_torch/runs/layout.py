"""How a run's trials are cut into blocks. Stored runs rely on these cuts, so they must never change."""

import heapq
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import BaseModel, NonNegativeInt, PositiveInt

_ROUND = [step * 10**power for power in range(7) for step in (1, 2, 5)]
_SMALLEST = 100


class Block(NamedTuple):
    """Trials `first` to `stop - 1` of one part."""

    part: int
    first: int
    stop: int

    @property
    def trials(self) -> int:
        return self.stop - self.first

    def path(self, folder: Path) -> Path:
        return folder / "blocks" / f"{self.part:03}-{self.first:012}-{self.stop:012}.safetensors"


class Part(BaseModel):
    """Points of the sweep that differ only in their levels, and so share their draws and their blocks.

    A block ends at each multiple of `block_size`, and at the last trial. Only the last block depends on the
    number of trials, which is why a run can be extended. So that a short run has several too, blocks also
    end at each of `early_stops` or, if the part is `growing`, within a quarter of the trials before them.
    """

    points: list[NonNegativeInt]
    block_size: PositiveInt
    early_stops: list[PositiveInt]
    growing: bool = False

    @classmethod
    def up_to(cls, points: list[int], most: float, *, growing: bool = False) -> Self:
        """With blocks of the largest round size within `most`."""
        *smaller, size = [size for size in _ROUND if size <= most] or [1]
        early_stops = [] if growing else [stop for stop in smaller if stop >= _SMALLEST]
        return cls(points=points, block_size=size, early_stops=early_stops, growing=growing)

    def stops(self, trials: int, checkpoints: Sequence[int] = ()) -> Iterator[int]:
        multiples = range(self.block_size, trials, self.block_size)
        return heapq.merge(self._other_stops(trials, checkpoints), multiples, [trials])

    def count(self, trials: int, checkpoints: Sequence[int] = ()) -> int:
        regular = -(-trials // self.block_size)
        return regular + len(self._other_stops(trials, checkpoints))

    def _other_stops(self, trials: int, checkpoints: Sequence[int]) -> list[int]:
        stops = {*self.early_stops, *checkpoints, *self._growth()}
        return sorted(stop for stop in stops if stop < trials and stop % self.block_size)

    def _growth(self) -> Iterator[int]:
        """Blocks of 100 up to 1,000 trials, of 200 up to 2,000, of 500 up to 5,000, and so on."""
        if not self.growing:
            return
        start = _SMALLEST
        for size in _ROUND:
            if _SMALLEST <= size < self.block_size:
                yield from range(start, 10 * size + 1, size)
                start = 10 * size
