"""A table from any kind of file. The content decides the kind, not the name."""

import re

import numpy as np
import pandas as pd

from gespi_torch.files import limits
from gespi_torch.files.arrays import array_kind, read_arrays
from gespi_torch.files.atomic import PathLike
from gespi_torch.files.delimited import read_delimited
from gespi_torch.files.records import json_table
from gespi_torch.files.sheets import excel_table, parquet_table
from gespi_torch.files.sources import Source
from gespi_torch.files.summaries import without_summaries
from gespi_torch.files.table import Reading, Table, distinct_names

_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"PK\x03\x04": "a zip archive or an OpenDocument file",
    b"%PDF": "a PDF",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\x89HDF": "HDF5",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
}
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*([-\d\[\]{"]|true|false|null|NaN))')


def read_table(path: PathLike | Source, reading: Reading | None = None) -> Table:
    """CSV, TSV, plain columns, JSON, JSON Lines, xlsx, Parquet or arrays, with at least one row."""
    reading = reading or Reading()
    source = path if isinstance(path, Source) else Source(path, encoding=reading.encoding)
    is_arrays = array_kind(source) or source.suffix in (".npy", ".npz", ".pt", ".pth", ".safetensors")
    table = array_table(source.name, read_arrays(source), reading) if is_arrays else _read(source, reading)
    if not len(table) or not table.columns:
        raise ValueError(f"{source.name} holds no rows of data.")
    return table if is_arrays else without_summaries(table)


def _read(source: Source, reading: Reading) -> Table:
    if (source.start.startswith(b"PAR1") and b"\0" in source.start) or source.suffix == ".parquet":
        return parquet_table(source, reading)
    if any(member.startswith("xl/") for member in source.members):
        return excel_table(source, reading)
    for mark, kind in _OTHER_KINDS.items():
        if source.start.startswith(mark):
            raise ValueError(f"{source.name} is {kind}. Give the table itself, as CSV or .xlsx.")
    start = source.start.decode(source.early_encoding, "ignore").lstrip("\ufeff")
    named = source.suffix in (".json", ".jsonl", ".ndjson")
    if named or (_JSON.match(start) and not re.match(r"\[\d+\] +\S", start)):
        return json_table(source, reading)
    return read_delimited(source, reading)


def array_table(name: str, arrays: dict[str, np.ndarray], reading: Reading) -> Table:
    """An array `a` of two axes becomes the columns `a.0`, `a.1`; a file's only array, "1", "2".

    A short array ends in empty cells.
    """
    arrays = {key: x for key, x in arrays.items() if x.ndim}
    if len(arrays) == 1 and (only := next(iter(arrays.values()))).dtype.names:
        arrays = {key: only[key] for key in only.dtype.names}
    if len({len(x) for x in arrays.values()}) > 1:
        arrays = {key: x for key, x in arrays.items() if key not in ("classes", "lambdas")}
    if not arrays or any(x.ndim > 2 for x in arrays.values()):
        shapes = ", ".join(f"{key!r:.60} is {x.shape}" for key, x in list(arrays.items())[:12])
        raise ValueError(f"{name} is not one table: {shapes or 'it has no array'}. Give one item a row.")
    columns: list[tuple[str, np.ndarray]] = []
    for key, array in arrays.items():
        if array.dtype.kind not in "biufU":
            raise ValueError(f"{name}: {key!r:.60} holds {array.dtype}. Give real numbers or text.")
        limits.check_shape(
            name, max(map(len, arrays.values())), len(columns) + (array.shape[1] if array.ndim == 2 else 1)
        )
        parts = array.T if array.ndim == 2 else [array]
        columns += [(key if len(parts) == 1 else f"{key}.{j}", part) for j, part in enumerate(parts)]
    named = len(arrays) > 1 or len(columns) == 1
    names = distinct_names([key if named else j + 1 for j, (key, _) in enumerate(columns)])
    frame = pd.DataFrame({key: pd.Series(part) for key, (_, part) in zip(names, columns, strict=True)})
    if frame.empty:
        raise ValueError(f"{name} holds no rows of data.")
    frame.index += 1
    return Table(name, frame, reading, named)
