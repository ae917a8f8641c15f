"""The labels of pandas, polars and Arrow objects. These are recognised without being imported."""

from typing import Any

import numpy as np

from gespi_torch.core.text import warn

Index = Any
"""A `pandas.Index`: the labels of one axis."""

Labels = tuple[Index | None, ...]
"""The labels of each axis of an array, or None where it has none."""


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def column_names(value: Any) -> Index | None:
    """The names of a frame's columns; None for anything that is no frame."""
    if is_pandas(value):
        return value.columns if value.ndim == 2 else None
    if library(value) == "polars" and hasattr(value, "get_columns"):
        return as_index(value.columns)
    if library(value) == "pyarrow" and hasattr(value, "column_names"):
        return as_index(value.column_names)
    return None


def has_float32(value: Any) -> bool:
    """Whether a frame has such a column. Beside wider ones it is read as float64, but stays rounded."""
    if column_names(value) is None:
        return False
    types = value.schema.types if library(value) == "pyarrow" else value.dtypes
    return any(str(kind).lower() in ("float32", "float", "float[pyarrow]") for kind in set(types))


def has_polars_times(value: Any) -> bool:
    """Whether a polars frame has dates or times, which it turns into numbers beside a column of numbers."""
    if library(value) != "polars" or column_names(value) is None:
        return False
    return any(kind.is_temporal() for kind in value.dtypes)


def as_index(labels: Any) -> Index:
    import pandas as pd

    return labels if isinstance(labels, pd.Index) else pd.Index(labels)


def row_names(value: Any) -> Index | None:
    return value.index if is_pandas(value) else None


def axis_names(value: Any, ndim: int) -> list[Index | None]:
    """The labels of each of the `ndim` axes of `value`, or None where it has none."""
    columns = column_names(value)
    if columns is not None:
        return [row_names(value), columns]
    return [value.index] if is_pandas(value) else [None] * ndim


def is_numbering(labels: Index) -> bool:
    """Whether the labels are 0, 1, 2, ..., as pandas makes them up when it is given none."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def permutation(labels: Index, wanted: Index) -> np.ndarray | None:
    """The positions that put `labels` in the order of `wanted`, if both hold the same ones, each once."""
    if len(labels) != len(wanted) or labels.nlevels != wanted.nlevels:
        return None
    if not (labels.is_unique and wanted.is_unique):
        return None
    positions = labels.get_indexer(wanted)
    return positions if (positions >= 0).all() else None


def alignment(name: str, labels: Index | None, other: str, wanted: Index | None) -> np.ndarray | None:
    """The positions that line one argument up with another; None to match them by position.

    Labels that differ give way to position. That is plainly what is meant where one side only counts its
    rows, or where the two are different rows of one table. Otherwise it gets a warning.
    """
    if labels is None or wanted is None or len(labels) != len(wanted):
        return None
    wanted = as_index(wanted)
    if labels.equals(wanted):
        return None
    positions = permutation(labels, wanted)
    if positions is not None or is_numbering(labels) or is_numbering(wanted):
        return positions
    are_row_numbers = labels.dtype.kind in "iu" and wanted.dtype.kind in "iu"
    if not are_row_numbers or labels.isin(wanted).any():
        warn(
            f"{name} and {other} cannot be matched by index or name ({difference(labels, wanted)}), so they "
            "are matched by position. To match by label, give both the same labels, each once; to match by "
            "position, give .to_numpy()."
        )
    return None


def difference(labels: Index, wanted: Index) -> str:
    """Why two sets of labels do not match, in words."""
    for own, others in ((labels.tolist(), set(wanted)), (wanted.tolist(), set(labels))):
        for label in own:
            if label not in others:
                return f"only one has {label!r}"
    return "some labels repeat"


def in_order(name: str, value: Any, other: str, wanted: Index | None) -> Any:
    """`value`, which has an entry for each row of `other`, in the order of those rows' labels."""
    positions = alignment(name, row_names(value), other, wanted)
    return value if positions is None else value.iloc[positions]


def following(name: str, value: Any, other: str, leader: Any) -> Any:
    """`in_order` of the index of `leader`. Anything that has no index passes through."""
    return in_order(name, value, other, row_names(leader))


def columns_following(name: str, value: Any, other: str, leader: Any) -> Any:
    """A frame, or a Series with an entry a column, in the order of the columns of `leader`."""
    return _last_in_order(name, value, other, column_names(leader))


def _last_in_order(name: str, value: Any, other: str, wanted: Index | None) -> Any:
    columns = column_names(value)
    if columns is None:
        return in_order(name, value, other, wanted)
    positions = alignment(name, columns, other, wanted)
    return value if positions is None else take_columns(value, positions.tolist())


def laid_out_as(name: str, value: Any, other: str, labels: Labels) -> Any:
    """A Series or a frame, in the order of the last axes of an array that has these labels."""
    *_, rows, last = None, None, *labels
    value = _last_in_order(name, value, other, last)
    return value if column_names(value) is None else in_order(name, value, other, rows)


def take_columns(frame: Any, positions: list[int]) -> Any:
    if is_pandas(frame):
        return frame.iloc[:, positions]
    return frame.select(column_names(frame)[positions].tolist())  # type: ignore[index]


def single_column(value: Any) -> Any:
    """A frame of one column as that column. Anything else passes through."""
    columns = column_names(value)
    if columns is None or len(columns) != 1:
        return value
    return value.iloc[:, 0] if is_pandas(value) else value[columns[0]]
