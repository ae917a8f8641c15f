"""Parquet with the images' bytes in a column, as Hugging Face stores a data set."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from gespi_pipelines.images.items import Collection, Item, Store, file_state, some
from gespi_pipelines.images.labels import LABEL_KEYS, label_text
from gespi_torch.files import Account

_ROWS, _BUFFER_BYTES = 16, 1 << 20  # read at a time, however large a row group is


def holds_images(path: Path) -> bool:
    with path.open("rb") as file:
        if file.read(4) != b"PAR1":
            return False
    with _opened(path) as table:
        return bool(_image_columns(table))


def listed(path: Path, image_column: str | None, label_column: str | None) -> Collection:
    """Reads the labels and names, and none of the images."""
    with _opened(path) as table:
        column = _chosen(path, _image_columns(table), image_column, "images", "--path-column")
        kind, rows = table.schema_arrow.field(column).type, table.metadata.num_rows
        names: list[str | None] = [None] * rows
        if pa.types.is_struct(kind) and "path" in kind.names:
            names = table.read([f"{column}.path"]).flatten().column(0).to_pylist()
        label_column = _label_column(path, table, label_column)
        labels = [None] * rows if label_column is None else _labels(path, table, label_column)
    store = _Column(path, column)
    items = [
        Item(f"{path}, row {row}", name or f"{path.name}, row {row}", label, store, row)
        for row, (name, label) in enumerate(zip(names, labels, strict=True))
    ]
    used = (column,) if label_column is None else (column, label_column)
    return Collection(path, items, accounts=(Account(str(path), rows, used),))


class _Column(Store):
    def __init__(self, path: Path, column: str) -> None:
        self._path, self._column = path, column
        self._state = [*file_state(path), column]

    def states(self, places: Sequence[int]) -> list[list[Any]]:
        return [self._state] * len(places)

    def read(self, places: Sequence[int]) -> Iterator[Any]:
        wanted, end = set(places), 0
        with _opened(self._path) as table:
            for group in range(table.num_row_groups):
                start, end = end, end + table.metadata.row_group(group).num_rows
                if wanted.isdisjoint(range(start, end)):
                    continue
                parts = table.iter_batches(_ROWS, [group], [self._column], use_threads=False)
                cells = (cell for part in parts for cell in part.column(0))
                yield from (self._image(x.as_py()) for row, x in enumerate(cells, start) if row in wanted)

    def _image(self, cell: Any) -> bytes | Path:
        if not isinstance(cell, dict):
            return cell or b""
        if cell["bytes"] is None and cell.get("path"):
            return self._path.parent / cell["path"]
        return cell["bytes"] or b""


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False) as table:
            yield table
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{path} is damaged, or is not Parquet ({error}). Copy it again.") from None


def _image_columns(table: pq.ParquetFile) -> list[str]:
    def is_bytes(kind: pa.DataType) -> bool:
        if pa.types.is_struct(kind):
            return "bytes" in kind.names
        return pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind)

    return [field.name for field in table.schema_arrow if is_bytes(field.type)]


def _chosen(path: Path, columns: list[str], given: str | None, what: str, flag: str) -> str:
    if given in columns or (given is None and len(columns) == 1):
        return given or columns[0]
    fault = f"could have its {what} in" if given is None else f"has no {what} in {given!r}, but may in"
    raise ValueError(f"{path} {fault} {some(columns)}. Choose with {flag}.")


def _label_column(path: Path, table: pq.ParquetFile, given: str | None) -> str | None:
    others = [x for x in table.schema_arrow.names if x not in _image_columns(table)]
    likely = [x for x in others if x.lower() in LABEL_KEYS] or [x for x in others if x in _class_names(table)]
    likely = likely or [x for x in others if "label" in x.lower()]
    if given is None and not likely:
        return None
    return _chosen(path, likely if given is None else others, given, "labels", "--label-column")


def _labels(path: Path, table: pq.ParquetFile, column: str) -> Sequence[str | None]:
    names = _class_names(table)
    try:
        labels = [label_text(value) for value in table.read([column]).column(0).to_pylist()]
    except ValueError as error:
        raise ValueError(f"{path}, column {column!r}: {error}") from None
    if column not in names:
        return labels
    meanings = {str(number): name for number, name in enumerate(names[column])}
    return [None if x == "-1" else meanings.get(x or "", x) for x in labels]  # -1 marks a withheld label


def _class_names(table: pq.ParquetFile) -> dict[str, list[str]]:
    """By column, from the description that `datasets` leaves in the file."""
    try:
        features = json.loads((table.schema_arrow.metadata or {})[b"huggingface"])["info"]["features"]
        return {column: list(map(str, x["names"])) for column, x in features.items() if "names" in x}
    except (KeyError, TypeError, ValueError):
        return {}
