"""When a shard of a run to a precision may stop, although it sees only its own blocks.

The result ends at the first checkpoint at which all the trials before it are precise enough. `merge` alone
decides that, so a shard's judgement can cost time and never changes a result: blocks past that checkpoint
are left out, and the last shard to end computes any that are lacking.
"""

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

from gespi_torch.files.atomic import write_atomically
from gespi_torch.runs.layout import Block
from gespi_torch.runs.merge import Gathered
from gespi_torch.runs.record import Record
from gespi_torch.runs.shards import Shard
from gespi_torch.studies.precision import largest_error
from gespi_torch.studies.results import Results

_MARGIN = 1.1  # an error that is projected from a part of the trials may be too low


class Watch:
    """One worker's blocks of one part, and the points that they do not yet show to be precise."""

    def __init__(self, record: Record, part: int) -> None:
        assert record.precision is not None
        self._precision = record.precision
        self._starts = [0, *record.checkpoints()]
        self._open = {place: Gathered() for place in range(len(record.parts[part].points))}

    def stages(self, blocks: Iterable[Block]) -> Iterator[list[Block]]:
        """The blocks from each checkpoint to the next, for as long as needed. `add` each one's results."""
        for checkpoint, stage in itertools.groupby(blocks, self._checkpoint_before):
            self._open = {place: x for place, x in self._open.items() if not self._suffices(x, checkpoint)}
            if not self._open:
                return
            yield list(stage)

    def add(self, points: list[Results]) -> None:
        for place, gathered in self._open.items():
            gathered.add(points[place])

    def _checkpoint_before(self, block: Block) -> int:
        return self._starts[bisect.bisect_right(self._starts, block.first) - 1]

    def _suffices(self, own: Gathered, checkpoint: int) -> bool:
        if not own.trials:
            return False
        error = largest_error(own.results())
        if own.trials < checkpoint:
            error *= _MARGIN * math.sqrt(own.trials / checkpoint)
        return error <= self._precision


def _marks(folder: Path, record: Record) -> Path:
    """Another number of trials or shards, or another precision, is another round."""
    return folder / "ended" / f"{record.trials}-{record.precision}-{record.shards}"


def mark_ended(folder: Path, record: Record, shard: Shard) -> None:
    mark = _marks(folder, record) / str(shard.index)
    if not mark.exists():
        write_atomically(mark, b"")


def have_all_ended(folder: Path, record: Record) -> bool:
    """Each shard leaves its mark before it asks, so at least one of them is told yes."""
    marks = _marks(folder, record)
    return all((marks / str(index)).exists() for index in range(record.shards))
