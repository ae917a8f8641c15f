"""Sets of real numbers that are unions of closed intervals, a batch at a time.

The cautious answer among two intervals is their union, which can be two pieces. So the rule works on
these sets, and the hull is taken only at the end, by whoever needs one interval.
"""

import copy
import functools
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import frames
from gespi_torch.core.rule import Order
from gespi_torch.core.tensors import ArrayLike, as_floats, batch_shape

logger = logging.getLogger("gespi_torch")


def unchanged(tensor: Tensor) -> Tensor:
    return tensor


class Intervals:
    """An interval, or a union of intervals, for each item of a batch. Procedures build these.

    `low, high = intervals` gives the ends, as do `.low` and `.high`. If a set has a gap, these three
    log a warning, since they span it; `hull` gives the same ends quietly and `pieces` the exact set.
    An empty set has the ends (inf, -inf).

    >>> import gespi_torch as gt
    >>> procedure = gt.wrap(lambda data, level: (0, 9) if level < 0.1 else (4, 5), "intervals",
    ...                     pooled=lambda real, synthetic, level: (7, 12))
    >>> answer = procedure([], [], alpha=0.05, epsilon=0.05).gespi
    >>> answer.pieces, answer.hull, 6 in answer
    (((4.0, 5.0), (7.0, 9.0)), (4.0, 9.0), False)
    """

    _labels: frames.Labels = ()

    def __init__(self, _lows: Tensor, _highs: Tensor, _present: Callable[[Tensor], Any]) -> None:
        # [..., pieces]: disjoint, increasing, and padded with empty pieces.
        self._lows, self._highs = _lows, _highs
        # Turns a tensor into the type that a wrapped procedure answered in.
        self._present = _present
        self._warned = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return tuple(self._lows.shape[:-1])

    @property
    def pieces(self) -> tuple[tuple[Any, Any], ...]:
        """The exact set as `(low, high)` pairs, from the left. An item with fewer pieces has empty ones."""
        pairs = zip(self._lows.unbind(-1), self._highs.unbind(-1), strict=True)
        return tuple((self._present(a), self._present(b)) for a, b in pairs if (a <= b).any())

    @property
    def hull(self) -> tuple[Any, Any]:
        """`(low, high)` of the smallest interval that holds the set. It has the set's guarantee."""
        return self._present(self._lows[..., 0]), self._present(self._highs.amax(-1))

    @property
    def low(self) -> Any:
        return self[0]

    @property
    def high(self) -> Any:
        return self[1]

    @property
    def has_gap(self) -> Any:
        """Where the set is more than one piece."""
        return self._present(piece_counts(self) > 1)

    @property
    def length(self) -> Any:
        """The total length of the pieces."""
        return self._present((self._highs - self._lows).clamp(min=0).sum(-1))

    def contains(self, values: ArrayLike) -> Any:
        """Whether each value lies in its set. Values broadcast against the batch, and follow its labels."""
        if len(self.shape) == 1 and getattr(values, "shape", None) == (*self.shape, 1):
            values = frames.single_column(values)
        values = frames.laid_out_as("values", values, "the intervals", self._labels)
        values = as_floats("values", values, self._lows.device, axes=0)
        batch_shape(values=values.shape, intervals=self.shape)
        values = values[..., None]
        in_piece = (self._lows <= values) & (values <= self._highs)
        return self._present(in_piece.any(-1))

    def equals(self, other: "Intervals") -> Tensor:
        """Where two batches hold the same set."""
        (lows, highs), (other_lows, other_highs) = _aligned(self, other)
        return ((lows == other_lows) & (highs == other_highs)).all(-1)

    def tolist(self) -> list[Any]:
        """Nested lists in the shape of the batch. Each set is a list of its pieces, each `[low, high]`."""

        def kept(items: list[Any], depth: int) -> list[Any]:
            if depth:
                return [kept(x, depth - 1) for x in items]
            return [[low, high] for low, high in items if low <= high]

        return kept(torch.stack([self._lows, self._highs], -1).tolist(), len(self.shape))

    def __getitem__(self, end: int) -> Any:
        if not self._warned and (piece_counts(self) > 1).any():
            self._warned = True
            logger.warning(
                "These ends span a gap (%s). Use .pieces for the exact set, or .hull for one interval.",
                self,
            )
        return self.hull[end]

    def __iter__(self) -> Iterator[Any]:
        return iter((self[0], self[1]))

    def __len__(self) -> int:
        return 2

    def __contains__(self, value: ArrayLike) -> bool:
        return bool(self.contains(value))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Intervals):
            return self.shape == other.shape and bool(self.equals(other).all())
        if isinstance(other, tuple) and not self.shape:
            return self.tolist() == [list(other)]
        return NotImplemented

    def __repr__(self) -> str:
        if not self.shape:
            return written(self.tolist())
        if len(self.shape) == 1 and 0 < self.shape[0] <= 3:
            return ", ".join(map(written, self.tolist()))
        counts = piece_counts(self)
        text = f"{counts.numel():,} interval{'s' * (counts.numel() != 1)}"
        if counts.numel():
            text += f" of mean length {float(self.length.mean()):.6g}"
        gaps = int((counts > 1).sum())
        return f"{text}, {gaps:,} with a gap" if gaps else text


def between(low: Tensor, high: Tensor, present: Callable[[Tensor], Any] = unchanged) -> Intervals:
    """The closed intervals [low, high] in float64; empty where low > high."""
    low, high = (end.to(torch.float64)[..., None] for end in (low, high))
    return Intervals(*_marked(low, high), present)


def presented(sets: Intervals, present: Callable[[Tensor], Any]) -> Intervals:
    """The same sets, answering in another type."""
    return labelled(Intervals(sets._lows, sets._highs, present), sets._labels)


def labelled(sets: Intervals, labels: frames.Labels) -> Intervals:
    """The same sets, with labels for the axes of their batch."""
    sets = copy.copy(sets)
    sets._labels = labels
    return sets


def moved(sets: Intervals, axis: int) -> Intervals:
    """The last axis of the batch moved to `axis`, which counts from the end."""
    lows, highs = (ends.movedim(-2, axis - 1) for ends in (sets._lows, sets._highs))
    return Intervals(lows, highs, sets._present)


def piece_counts(sets: Intervals) -> Tensor:
    return (sets._lows <= sets._highs).sum(-1)


def union(first: Intervals, second: Intervals) -> Intervals:
    (lows, highs), (other_lows, other_highs) = _aligned(first, second)
    lows = torch.cat([lows, other_lows], -1)
    highs = torch.cat([highs, other_highs], -1)
    return Intervals(*_merged(lows, highs), first._present)


def intersection(first: Intervals, second: Intervals) -> Intervals:
    lows = torch.maximum(first._lows[..., :, None], second._lows[..., None, :]).flatten(-2)
    highs = torch.minimum(first._highs[..., :, None], second._highs[..., None, :]).flatten(-2)
    return Intervals(*_merged(*_marked(lows, highs)), first._present)


def select(condition: Tensor, first: Intervals, second: Intervals) -> Intervals:
    """`first` where the condition holds, and `second` elsewhere."""
    condition = condition.to(first._lows.device)[..., None]
    (lows, highs), (other_lows, other_highs) = _aligned(first, second)
    lows = torch.where(condition, lows, other_lows)
    highs = torch.where(condition, highs, other_highs)
    return Intervals(lows, highs, first._present)


INTERVALS = Order(meet=union, join=intersection)


def shape_notes(answer: Intervals) -> tuple[str, ...]:
    """Notes on whatever keeps GESPI's answer from being one plain interval."""
    counts, notes = piece_counts(answer), []
    for odd, note in (
        (counts > 1, "has a gap{}: .pieces is the exact set, and .hull the one interval that holds it."),
        (counts == 0, "is empty{}: no value is compatible with the data at this level."),
    ):
        if found := int(odd.sum()):
            where = f" in {found:,} of {odd.numel():,} sets" if odd.ndim else ""
            notes.append("gespi " + note.format(where))
    return tuple(notes)


def written(pieces: list[list[float]]) -> str:
    return " or ".join(f"[{low:.6g}, {high:.6g}]" for low, high in pieces) or "empty"


def _marked(lows: Tensor, highs: Tensor) -> tuple[Tensor, Tensor]:
    """Every empty piece as (inf, -inf), which sorts last and never reaches another piece."""
    empty = (lows > highs) | lows.isposinf() | highs.isneginf()
    return torch.where(empty, math.inf, lows), torch.where(empty, -math.inf, highs)


def _merged(lows: Tensor, highs: Tensor) -> tuple[Tensor, Tensor]:
    """Pieces that overlap or touch, joined. A new one starts beyond the reach of all to its left."""
    lows, order = lows.sort(-1)
    reach = highs.gather(-1, order).cummax(-1).values
    breaks = lows[..., 1:] > reach[..., :-1]
    edge = torch.ones_like(lows[..., :1], dtype=torch.bool)
    starts, stops = torch.cat([edge, breaks], -1), torch.cat([breaks, edge], -1)
    lows = torch.where(starts, lows, math.inf).sort(-1).values
    highs = torch.where(stops, reach, math.inf).sort(-1).values
    is_piece = (lows < math.inf).reshape(-1, lows.shape[-1])
    used = max(1, int(is_piece.any(0).sum()))
    return _marked(lows[..., :used], highs[..., :used])


def _aligned(*sets: Intervals) -> list[tuple[Tensor, Tensor]]:
    """The ends of each, in one shape."""
    batch = np.broadcast_shapes(*(x.shape for x in sets))
    width = max(x._lows.shape[-1] for x in sets)
    result = []
    for x in sets:
        pad = functools.partial(torch.nn.functional.pad, pad=(0, width - x._lows.shape[-1]))
        lows, highs = pad(x._lows, value=math.inf), pad(x._highs, value=-math.inf)
        result.append((lows.expand(*batch, width), highs.expand(*batch, width)))
    return result
