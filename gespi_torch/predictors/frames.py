"""Frames given to a predictor: their columns and rows in order, and the answer in the same container.

A procedure falls back on position where labels differ, as it did when released. A predictor refuses.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from gespi_torch.core import frames
from gespi_torch.core.classes import class_name, places
from gespi_torch.core.text import warn
from gespi_torch.files.account import listed

_BY_POSITION = "To match by position, give them as .to_numpy()."


def column_names(value: Any) -> list[Any]:
    """Those of a frame. The names that polars makes up become those that pandas does: 0, 1, 2, ..."""
    columns = frames.column_names(value)
    names = [] if columns is None else list(columns)
    is_made_up = all(name == f"column_{place}" for place, name in enumerate(names))
    return list(range(len(names))) if is_made_up else names


def only_counts(names: Sequence[Any]) -> bool:
    """Whether these are 0, 1, 2, ..., as numbers or, after a round trip through a file, as text."""
    return all(class_name(name) == str(place) for place, name in enumerate(names))


def with_columns(name: str, frame: Any, wanted: Sequence[str]) -> Any:
    """The columns `wanted` of a frame, in that order. What has no names of its own is left as it is."""
    names = column_names(frame)
    if not names or not wanted or list(map(class_name, names)) == list(wanted):
        return frame
    if len(set(names)) < len(names) or len(set(wanted)) < len(wanted):
        raise ValueError(f"Two columns share a name, so those of {name} cannot be matched. Use one order.")
    found = places(wanted, names)
    missing = [column for column, place in zip(wanted, found, strict=True) if place < 0]
    if not missing:
        return frames.take_columns(frame, found)
    if only_counts(names) or only_counts(wanted):
        return frame
    raise ValueError(f"{name} lacks the column {listed(missing)}. It has {listed(names)}.")


def in_order_of(name: str, values: Any, items: Any) -> Any:
    """`values`, a row an item. Where both have an index, the rows are matched by it."""
    own, wanted = frames.row_names(values), frames.row_names(items)
    if own is None or wanted is None or len(own) != len(wanted) or own.equals(wanted):
        return values
    positions = frames.permutation(own, wanted)
    one_counts = frames.is_numbering(own) or frames.is_numbering(wanted)
    if positions is None and not one_counts:
        raise ValueError(f"{name} and their items have indexes that do not match. {_BY_POSITION}")
    if positions is not None and one_counts:
        warn(f"{name} are matched to their items by index, although one only counts its rows. {_BY_POSITION}")
    return values if positions is None else values.iloc[positions]


def like(items: Any, answer: Tensor, columns: Sequence[Any] | None) -> Any:
    """An answer with a row an item, in the items' own kind of container."""
    if isinstance(items, Tensor):
        return answer if items.is_mps else answer.to(items.device)
    if isinstance(items, DataLoader | Dataset):
        return answer.cpu()
    array = answer.cpu().numpy()
    if frames.is_pandas(items):
        import pandas as pd

        return pd.DataFrame(array, index=items.index, columns=columns, copy=False)
    if frames.library(items) == "polars":
        import polars as pl

        rows = array[:, None] if array.ndim == 1 else array
        return pl.DataFrame(rows, schema=list(map(class_name, columns)) if columns else None, orient="row")
    return array
