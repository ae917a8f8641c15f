"""Users' class labels beside their scores: by number or by name, and lined up by index."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import frames
from gespi_torch.core.arguments import whole
from gespi_torch.core.classes import class_list, class_name, class_numbers, places
from gespi_torch.core.tensors import HOST, ArrayLike, as_labels, as_numbers, common_device
from gespi_torch.core.text import warn

Classes = int | list[Any] | None
"""How many classes there are, or their names in order, if either is known."""

Numbers = Literal["names", "either", "places"]
_BY_NAME = "Number the classes 0, 1, 2, ..., or list them in order with classes=[...]."


def checked_classes(classes: Any) -> Classes:
    if classes is None:
        return None
    return class_list(classes) if np.iterable(classes) else whole("classes", classes, least=1)


def class_count(classes: Classes) -> int | None:
    return len(classes) if isinstance(classes, list) else classes


def named_columns(table: ArrayLike) -> list[Any] | None:
    """The classes that a frame's columns name."""
    columns = frames.column_names(table)
    if columns is None or frames.is_numbering(columns) or not columns.is_unique:
        return None
    return class_list(columns, "columns")


def in_class_order(name: str, table: ArrayLike, classes: Sequence[Any]) -> ArrayLike:
    """A frame whose columns are named for the classes, with the columns in their order."""
    columns = named_columns(table)
    if columns is None or len(columns) != len(classes):
        return table
    positions = places(classes, columns)
    if -1 not in positions:
        return frames.take_columns(table, positions)
    if any(found not in (-1, own) for own, found in enumerate(positions)):
        absent = class_name(classes[positions.index(-1)])
        raise ValueError(f"{name} has columns for some classes, but none for {absent!r}. Rename its columns.")
    return table


def label_numbers(
    name: str,
    labels: Any,
    size: int,
    classes: Classes,
    device: torch.device = HOST,
    numbers: Numbers = "either",
) -> Tensor:
    """Class numbers `[..., size]`."""
    if isinstance(classes, list):
        labels = class_numbers(name, labels, classes, numbers=numbers)
    return as_labels(name, labels, size, class_count(classes), device, _BY_NAME)


def item_labels(name: str, labels: Any, other: str, table: ArrayLike) -> Any:
    """A label for each row of `table`, in the order of its index."""
    return frames.following(name, frames.single_column(labels), other, table)


def require_columns(name: str, values: Tensor, classes: Classes) -> None:
    count = class_count(classes)
    if count not in (None, values.shape[-1]):
        raise ValueError(f"There are {count:,} classes, but {name} has {values.shape[-1]:,} columns.")


def true_classes(
    name: str, labels: Any, other: str, table: ArrayLike, values: Tensor, classes: Classes
) -> Tensor:
    """The column of each item's label in `values` `[..., classes]`, which are the numbers of `table`."""
    if not isinstance(classes, list):
        classes = named_columns(table) or values.shape[-1]
    labels = item_labels(name, labels, other, table)
    if values.ndim == 1:
        return label_numbers(name, [labels], 1, classes, values.device)[0]
    found = label_numbers(name, labels, values.shape[-2], classes, values.device)
    try:
        return found.expand(values.shape[:-1])
    except RuntimeError:
        shapes = f"{name} has shape {tuple(found.shape)} and {other} {tuple(values.shape)}"
        raise ValueError(f"{shapes}. Give one label an item.") from None


def at_labels(scores: Tensor, labels: Tensor) -> Tensor:
    """Each item's score for its own label."""
    return scores.gather(-1, labels[..., None])[..., 0]


def own_scores(name: str, table: ArrayLike, labels: Any, classes: Classes) -> tuple[Tensor, Tensor]:
    """From a score for every label `[items, classes]`: each item's own score, and its class number."""
    table = in_class_order(name, table, classes) if isinstance(classes, list) else table
    scores = as_numbers(name, table, common_device(scores=table))
    require_columns(name, scores, classes)
    found = true_classes(f"{name}_labels", labels, name, table, scores, classes)
    return at_labels(scores, found), found


def with_every_label(scores: dict[str, ArrayLike], labels: dict[str, Any]) -> list[str]:
    """The arguments that are `[items, classes]`. A square one alone could also be a batch, and stays one."""
    shapes, has_batch = {}, False
    for name, value in scores.items():
        shape = _shape(value)
        if len(shape) != 2 or shape[1] < 2:
            continue
        if _shape(labels[name]) in (shape[:1], (shape[0], 1)):
            shapes[name] = shape
        else:
            has_batch = True
    if any(rows != columns for rows, columns in shapes.values()):
        return list(shapes)
    if has_batch:
        return []
    for name, shape in shapes.items():
        warn(
            f"{name} has the shape {shape}, and is read as a batch of score sets. If it holds a score for "
            "every label, give each item's own, as labels= of the score functions does; axis=-1 keeps this "
            "reading."
        )
    return []


def _shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, list | tuple):
        return (len(value), *_shape(value[0])) if value else (0,)
    if isinstance(value, range):
        return (len(value),)
    return tuple(getattr(value, "shape", ()))
