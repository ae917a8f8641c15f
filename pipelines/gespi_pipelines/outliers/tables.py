"""Opening a table, whether a file, a data frame or an array, and finding its labels."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from gespi_torch.core import as_tensor
from gespi_torch.files import (
    Reading,
    Source,
    Table,
    array_kind,
    array_table,
    cells,
    columns,
    distinct_names,
    listed,
    names,
    read_arrays,
    read_table,
    truths,
)

Names = str | int | Sequence[str | int] | None
_FORMS = ("header", "separator", "decimal", "encoding", "sheet", "summary_rows")


class Options(TypedDict, total=False):
    """How tables are read. docs/outliers.md describes each."""

    label: str | int | None
    inlier: Names
    outlier: Names
    id_column: str | int | None
    columns: Names
    drop: Names
    text: Names
    missing: str
    header: bool | None
    separator: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    summary_rows: str | None


class Opened(NamedTuple):
    table: Table
    matrix: list[str] | None = None  # of arrays such as X and y: the columns that were X


def names_of(value: Names) -> list[str]:
    return [] if value is None else [str(x) for x in ([value] if np.isscalar(value) else value)]  # type: ignore[union-attr]


def open_table(role: str, source: Any, options: Options) -> Opened:
    """`role` names a table that is no file."""
    if unknown := sorted(options.keys() - Options.__annotations__.keys()):
        raise TypeError(
            f"{unknown[0]!r} is no option. Choose from {listed(list(Options.__annotations__), 20)}."
        )
    forms: dict[str, Any] = {x: options.get(x) for x in _FORMS}
    reading = Reading(**forms, flags=True, summary_flag="--summary-rows {}")
    if isinstance(source, str | os.PathLike):
        file = Source(source, encoding=reading.encoding)
        if not array_kind(file):
            return Opened(read_table(file, reading))
        opened = _from_arrays(file.name, read_arrays(file), reading)
    elif isinstance(source, pd.DataFrame):
        frame = source.set_axis(distinct_names(list(source.columns)), axis=1).reset_index(drop=True)
        opened = Opened(Table(role, frame, reading))
    else:
        is_pair = isinstance(source, tuple) and len(source) == 2 and np.ndim(source[0]) == 2
        if is_pair and isinstance(source[0], pd.DataFrame):
            return _with_labels(open_table(role, source[0], options).table, source[1])
        given = zip("Xy", source if is_pair else [source], strict=False)
        arrays = {key: as_tensor(role, x).cpu().double().numpy() for key, x in given}
        if is_pair and arrays["y"].shape != arrays["X"].shape[:1]:
            raise ValueError(
                f"{role} has {len(arrays['X']):,} rows, and y is {arrays['y'].shape}. Give one a row."
            )
        opened = _from_arrays(role, arrays, reading)
        opened.table.stored.index -= 1  # Python counts from 0
    if not len(opened.table):
        raise ValueError(f"{opened.table.name} holds no rows of data.")
    return opened


def _with_labels(table: Table, labels: Any) -> Opened:
    if np.shape(labels) != (len(table),):
        raise ValueError(
            f"{table.name} has {len(table):,} rows, and y is {np.shape(labels)}. Give one a row."
        )
    if table.find("outlier"):
        raise ValueError(f"{table.name} has a column 'outlier' as well as y. Give one of them.")
    return Opened(Table(table.name, table.stored.assign(outlier=np.asarray(labels)), table.reading))


def _from_arrays(name: str, arrays: dict[str, np.ndarray], reading: Reading) -> Opened:
    """Beside a single matrix, other arrays are labels, row numbers or the columns' names: never features."""
    arrays = {
        key: x[:, 0] if x.ndim == 2 and x.shape[1] == 1 and key != "X" else x for key, x in arrays.items()
    }
    matrices = [key for key, x in arrays.items() if x.ndim == 2]
    if len(matrices) != 1:
        return Opened(array_table(name, arrays, reading))
    matrix = arrays.pop(matrices[0])
    stored = next((arrays.pop(key) for key in ("columns", "feature_names") if key in arrays), None)
    is_named = stored is not None and stored.shape == matrix.shape[1:]
    heads = stored.tolist() if stored is not None and is_named else range(1, matrix.shape[1] + 1)
    parts = [array_table(name, {"X": matrix}, reading).stored]
    beside = {key: x for key, x in arrays.items() if x.shape == matrix.shape[:1]}
    parts += [array_table(name, beside, reading).stored] if beside else []
    frame = pd.concat(parts, axis=1)
    frame.columns = distinct_names([*heads, *beside])
    return Opened(Table(name, frame, reading, is_named or bool(beside)), list(frame.columns[: len(heads)]))


def label_column(opened: Opened, options: Options) -> str | None:
    table, label = opened.table, options.get("label")
    if label is not None:
        return table.column(str(label))
    if found := table.find(*names.OUTLIERS):
        return found
    if opened.matrix is not None and (found := table.find("y")) and found not in opened.matrix:
        return found
    return columns.label_column(table)


def outlier_flags(table: Table, column: str, options: Options) -> np.ndarray:
    """True for an outlier."""
    inlier, outlier = names_of(options.get("inlier")), names_of(options.get("outlier"))
    if inlier and outlier:
        raise ValueError("Give --inlier or --outlier, not both: every other label is of the other kind.")
    codes, found = pd.factorize(table.labels(column))
    labels = [x.casefold() for x in found]
    where = f"{table.name}, column {column!r:.60},"
    if not inlier and not outlier:
        meanings = truths(labels)
        if not set(labels) <= meanings.keys():
            raise ValueError(
                f"{where} holds {listed(sorted(found))}, not 1 for an outlier and 0 for an inlier. "
                "Name one kind with --inlier or --outlier, or another column with --label-column."
            )
        return np.array([meanings[x] for x in labels])[codes]
    wanted = {cells.label(x).casefold(): x for x in inlier or outlier}
    if absent := [x for key, x in wanted.items() if key not in labels]:
        raise ValueError(f"{where} has no label {absent[0]!r}. Choose from {listed(sorted(found), 30)}.")
    return np.array([(x in wanted) == bool(outlier) for x in labels])[codes]
