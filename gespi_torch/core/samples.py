"""The data arguments of one call, read together: which axis holds the points, and what lines up with what.

Inside the library the points lie along the last axis, and the axes before it are a batch. A frame usually
has a row a point. It is read so wherever that is the only reading, or `axis=0` asks for it. Where both
readings fit, the last axis holds, with a warning.
"""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import frames
from gespi_torch.core.frames import Index, Labels
from gespi_torch.core.tensors import ArrayLike, as_numbers, batch_shape, common_device, in_one_type
from gespi_torch.core.text import warn


@dataclasses.dataclass
class Argument:
    """One argument's numbers, in the type that they came in, and the labels of each axis."""

    name: str
    values: Tensor
    labels: list[Index | None]
    is_frame: bool

    @classmethod
    def of(cls, name: str, value: ArrayLike, values: Tensor) -> "Argument":
        labels = frames.axis_names(value, values.ndim)
        if values.shape == (0, 0) and labels[1] is not None:  # a bare DataFrame() stands for no data
            return cls(name, values.flatten(), [None], is_frame=False)
        return cls(name, values, labels, is_frame=values.ndim == 2 and labels[1] is not None)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def labels_of(self, axis: int) -> Index | None:
        return self.labels[axis] if len(self.labels) >= -axis else None

    def flatten_column(self) -> None:
        self.values = self.values[:, 0]
        self.labels = self.labels[:1]
        self.is_frame = False

    def move_last(self, axis: int) -> None:
        self.values = self.values.movedim(axis, -1)
        self.labels.append(self.labels.pop(axis))


class Samples:
    """Arguments with their points along the last axis, and their labelled axes lined up.

    Args:
        named: Each argument, by the name that messages give it.
        axis: The user's keyword.
        paired: Groups of arguments that describe the same points.
        finite: Refuse infinities. NaN is always refused.
        axes: The fewest axes that an argument may have.
        lone: Arguments whose points are judged one at a time, so that a column of them is harmless.
        points: What messages call the points.
        add_up: The sum by which an argument is checked for NaN.
    """

    def __init__(
        self,
        named: Mapping[str, ArrayLike],
        axis: int | None = None,
        *,
        paired: Iterable[Sequence[str]] = (),
        finite: bool = False,
        axes: int = 1,
        lone: Collection[str] = (),
        points: str = "points",
        add_up: Callable[[Tensor], Tensor] = torch.sum,
    ) -> None:
        self.device = common_device(**named)
        self.has_float32_columns = any(map(frames.has_float32, named.values()))
        self._arguments: dict[str, Argument] = {}
        for name, value in named.items():
            values = as_numbers(name, value, self.device, axes=axes, finite=finite, add_up=add_up)
            self._arguments[name] = Argument.of(name, value, values)
        arguments = list(self._arguments.values())
        if axis is None:
            _read_columns(arguments, lone, points)
            axis = _sample_axis(arguments, points)
        self._axis = _move_last(arguments, axis)
        self.notes = _line_up(arguments, -2)
        for names in paired:
            self.notes += _line_up([self._arguments[name] for name in names], -1)
        self.batch = batch_shape(**{x.name: x.shape[:-1] for x in arguments})

    def __getitem__(self, name: str) -> Tensor:
        """An argument's numbers, in the type that they came in."""
        return self._arguments[name].values

    def floats(self) -> list[Tensor]:
        """Every argument, in one floating-point type."""
        return in_one_type(**{name: x.values for name, x in self._arguments.items()})

    def size(self, name: str) -> int:
        return self[name].shape[-1]

    def point_labels(self, name: str) -> Index | None:
        return self._arguments[name].labels_of(-1)

    def batch_labels(self) -> Labels:
        """The labels of each axis of the batch."""
        return _labels(self._arguments.values(), self.batch, last=-2)

    def column_names(self) -> Index | None:
        """The names of the columns, where frames were read with a row a point and those are the batch."""
        names = self.batch_labels()[0] if len(self.batch) == 1 else None
        return names if names is not None and names.is_unique and self._axis in (0, -2) else None

    def for_points(self, name: str, value: Any, of: str) -> Any:
        """A user's entry for each point of the argument `of`, such as its class, in those points' order."""
        return frames.in_order(name, frames.single_column(value), of, self.point_labels(of))

    def facts(self, real: str = "real", synthetic: str = "synthetic") -> dict[str, Any]:
        """What a `Decision` says of its data, where it has one answer for each item of the batch."""
        return {"n": self.size(real), "n_synthetic": self.size(synthetic), **self.batch_facts()}

    def batch_facts(self) -> dict[str, Any]:
        return batch_facts(self.batch, self.batch_labels())

    def axis_of_answers(self, name: str) -> int:
        """Where answers for the points of an argument belong, counted from the end: where those were."""
        ndim = self[name].ndim
        return self._axis % ndim - ndim if ndim > 1 else -1


def batch_facts(batch: tuple[int, ...], labels: Labels) -> dict[str, Any]:
    return {"batch_size": math.prod(batch) if batch else None, "labels": labels}


def entry_by_entry(named: Mapping[str, ArrayLike], tensors: Sequence[Tensor]) -> tuple[list[Tensor], Labels]:
    """Arguments that broadcast against each other, lined up by label; and the labels of the result's axes.

    `tensors` are the numbers of the arguments in `named`.
    """
    arguments = [Argument.of(name, named[name], x) for name, x in zip(named, tensors, strict=True)]
    rows = {x.shape for x in arguments if len(x.shape) == 1}
    for x in arguments:
        if x.is_frame and x.shape[1] == 1 and x.shape[:1] in rows:  # or each row would meet every other
            x.flatten_column()
    _line_up(arguments, -1)
    _line_up(arguments, -2)
    shapes = [x.shape for x in arguments]
    labels: Labels = ()
    if _broadcast(shapes):
        labels = _labels(arguments, np.broadcast_shapes(*shapes), last=-1)
    return [x.values for x in arguments], labels


def _broadcast(shapes: Iterable[tuple[int, ...]]) -> bool:
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        return False
    return True


def _read_columns(arguments: list[Argument], lone: Collection[str], points: str) -> None:
    """A column is one sample if it is a frame, or if it cannot be a batch of single points."""
    batches = {x.shape[-2] for x in arguments if len(x.shape) > 1 and x.shape[-1] > 1}
    columns = [x for x in arguments if len(x.shape) > 1 and x.shape[-1] == 1 and x.shape[-2] not in batches]
    if not columns:
        return
    may_be_batch = _broadcast(x.shape[:-1] for x in arguments)
    has_frame = any(x.is_frame for x in columns)
    for x in columns:
        if len(x.shape) == 2 and (has_frame or not may_be_batch):
            x.flatten_column()
    for x in columns:
        if len(x.shape) > 1 and x.shape[-2] > 1 and x.name not in lone and may_be_batch:
            warn(
                f"{x.name} has the shape {x.shape}, and is read as a batch of {x.shape[-2]:,} separate "
                f"problems with one value each. If it is one set of {x.shape[-2]:,} {points}, flatten it or "
                f"give axis={len(x.shape) - 2}; axis=-1 keeps this reading."
            )
            return


def _sample_axis(arguments: list[Argument], points: str) -> int:
    tables = [x for x in arguments if x.is_frame]
    if not tables or any(len(x.shape) > 2 for x in arguments):
        return -1
    if not _broadcast(x.shape[:-1] for x in arguments):
        return 0
    widths = {x.shape[1] for x in arguments if len(x.shape) == 2}
    tallest = max(tables, key=lambda x: x.shape[0])
    rows, columns = tallest.shape
    if rows > 1 and columns > 1 and (len(widths) == 1 or _share_a_name(tables)):
        warn(
            f"{tallest.name} is a frame of {rows:,} rows and {columns:,} columns. It is read as {rows:,} "
            f"sets of {columns:,} {points}, one a row, but could be {columns:,} sets of {rows:,}, one a "
            f"column. Give axis=0 if the rows are the {points}, or axis=-1 to keep this reading."
        )
    return -1


def _share_a_name(tables: list[Argument]) -> bool:
    columns: list[Index] = [x.labels[-1] for x in tables]
    names = [{name for name in own if isinstance(name, str)} for own in columns]
    return any(first & second for first, second in itertools.combinations(names, 2))


def _move_last(arguments: list[Argument], axis: Any) -> int:
    """A plain sample has one axis only, so it goes with any `axis`."""
    most = max(1, *(len(x.shape) for x in arguments))
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral) or not -most <= int(axis) < most:
        raise ValueError(f"axis must be a whole number from {-most} to {most - 1}, not {axis!r}.")
    axis = int(axis)
    if axis == -1:
        return axis
    for x in arguments:
        if len(x.shape) < 2:
            continue
        if not -len(x.shape) <= axis < len(x.shape):
            raise ValueError(f"axis is {axis}, but {x.name} has the shape {x.shape}.")
        x.move_last(axis)
    if axis in (0, -2):
        _require_same_columns([x for x in arguments if x.is_frame])
    return axis


def _require_same_columns(tables: list[Argument]) -> None:
    named = [x for x in tables if not frames.is_numbering(x.labels[0])]
    for first, second in itertools.pairwise(named):
        ours: Index = first.labels[0]
        theirs: Index = second.labels[0]
        if len(ours) == len(theirs) == 1 or ours.equals(theirs):
            continue
        if frames.permutation(theirs, ours) is None:
            raise ValueError(
                f"With a row a point, {first.name} and {second.name} must have the same columns, but "
                f"{frames.difference(ours, theirs)}. Select or rename the columns."
            )


def _line_up(arguments: Sequence[Argument], axis: int) -> tuple[str, ...]:
    """Put one axis of each in the order of the first that labels it. Notes say where that may surprise."""
    labelled = [x for x in arguments if x.labels_of(axis) is not None and x.shape[axis] > 1]
    notes = []
    for x in labelled[1:]:
        first = labelled[0]
        own, wanted = x.labels[axis], first.labels[axis]
        positions = frames.alignment(x.name, own, first.name, wanted)
        if positions is None:
            continue
        if frames.is_numbering(own) or frames.is_numbering(wanted):
            notes.append(f"{x.name} was matched with {first.name} by index. For position, give .to_numpy().")
        x.values = x.values.index_select(axis, torch.as_tensor(positions, device=x.values.device))
        x.labels[axis] = wanted
    return tuple(notes)


def _labels(arguments: Iterable[Argument], shape: tuple[int, ...], last: int) -> Labels:
    """The labels of each axis of `shape`, which is the broadcast of the arguments' axes up to `last`."""
    found: list[Index | None] = [None] * len(shape)
    for x in arguments:
        for back in range(len(shape)):
            own, place = x.labels_of(last - back), -1 - back
            if own is not None and found[place] is None and len(own) == shape[place]:
                found[place] = own
    return tuple(found)
