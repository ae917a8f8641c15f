"""Files of typed columns: Parquet, Feather and ORC through Arrow, Stata and SAS through pandas."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gespi_torch.files import limits
from gespi_torch.files.records import typed_frame
from gespi_torch.files.sources import Source, parsing
from gespi_torch.files.table import Reading, Table, distinct_names


def _opened(source: Source) -> Any:
    return pa.OSFile(source.name) if source.is_plain_file else pa.BufferReader(source.read())


def _check_size(source: Source, rows: int, columns: int, unpacked: int = 0) -> None:
    limits.check_shape(source.name, rows, columns)
    limits.check_unpacked(source.name, max(unpacked, rows * columns), source.size, limits.FILE_BYTES)


def parquet_table(source: Source, reading: Reading) -> Table:
    import pyarrow.parquet

    with _opened(source) as content:
        with parsing(source.name, "Parquet"):
            file = pyarrow.parquet.ParquetFile(content)
            groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
            parts = [group.column(j) for group in groups for j in range(group.num_columns)]
            values = sum(x.num_values for x in parts)
            unpacked = sum(x.total_uncompressed_size for x in parts)
        _check_size(source, file.metadata.num_rows, file.metadata.num_columns)
        _check_size(source, values, 1, unpacked)
        with parsing(source.name, "Parquet"):
            # A text that many rows repeat is stored once, and stays one object here.
            texts = [x.name for x in file.schema_arrow if x.type in (pa.string(), pa.large_string())]
            stored = pyarrow.parquet.ParquetFile(content, read_dictionary=texts).read(use_threads=False)
    return _from_arrow(source.name, stored, reading)


def feather_table(source: Source, reading: Reading) -> Table:
    import pyarrow.dataset

    with _opened(source) as content:
        with parsing(source.name, "Feather"):
            file = pyarrow.dataset.IpcFileFormat().make_fragment(content)
            shape = file.count_rows(), len(file.physical_schema)
        _check_size(source, *shape)
        with parsing(source.name, "Feather"):
            stored = file.to_table(use_threads=False)
    return _from_arrow(source.name, stored, reading)


def orc_table(source: Source, reading: Reading) -> Table:
    import pyarrow.orc

    with _opened(source) as content:
        with parsing(source.name, "ORC"):
            file = pyarrow.orc.ORCFile(content)
            shape = file.nrows, len(file.schema)
        _check_size(source, *shape)
        with parsing(source.name, "ORC"):
            stored = file.read()
    return _from_arrow(source.name, stored, reading)


def stata_table(source: Source, reading: Reading) -> Table:
    """A value that has a label is read as that label, as Stata exports it."""
    with parsing(source.name, "a Stata file"), warnings.catch_warnings(action="ignore"):
        frame = pd.read_stata(io.BytesIO(source.read()))
    return _from_pandas(source.name, frame, reading)


def sas_table(source: Source, reading: Reading) -> Table:
    form = "xport" if source.start.startswith(b"HEADER") else "sas7bdat"
    encoding = reading.encoding or ("utf-8" if form == "xport" else "infer")
    with parsing(source.name, "a SAS file"), warnings.catch_warnings(action="ignore"):
        frame = pd.read_sas(io.BytesIO(source.read()), format=form, encoding=encoding)
    if form == "xport":  # pandas turns IBM's 0 into the least number of that format
        frame = frame.replace(16.0**-65, 0.0)
    return _from_pandas(source.name, frame, reading)


def _from_pandas(name: str, frame: pd.DataFrame, reading: Reading) -> Table:
    limits.check_shape(name, *frame.shape)
    frame = frame.astype({x: object for x, kind in frame.dtypes.items() if kind.kind not in "biuf"})
    frame = frame.set_axis(distinct_names(frame.columns), axis=1).set_axis(range(1, len(frame) + 1))
    return Table(name, frame, reading)


def _from_arrow(name: str, stored: pa.Table, reading: Reading) -> Table:
    with parsing(name, "a table"):
        while any(pa.types.is_struct(field.type) for field in stored.schema):
            stored = stored.flatten()
        stored.validate(full=True)
        names = distinct_names(stored.column_names)
        frame = pd.concat([_frame(name, *x) for x in zip(names, stored.columns, strict=True)], axis=1)
    return Table(name, frame.set_axis(distinct_names(frame.columns), axis=1), reading)


def _frame(name: str, column: str, values: pa.ChunkedArray) -> pd.DataFrame:
    """One column, or several if it holds lists of numbers."""
    numbers = range(1, len(values) + 1)
    if pa.types.is_floating(values.type) or (pa.types.is_integer(values.type) and not values.null_count):
        return pd.DataFrame({column: values.to_numpy()}, index=numbers)
    if not pa.types.is_dictionary(values.type):
        return typed_frame(name, {column: values.to_pylist()}, numbers)
    codes = values.combine_chunks()
    texts = np.array([*codes.dictionary.to_pylist(), None], object)
    places = codes.indices.cast(pa.int64()).fill_null(-1).to_numpy()
    return pd.Series(texts[places], numbers, object, column).to_frame()
