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


def _check_size(source: Source, rows: int, columns: int, unpacked: int = 0) -> None:
    limits.check_shape(source.name, rows, columns)
    limits.check_unpacked(source.name, max(unpacked, rows * columns), source.size, limits.FILE_BYTES)


def _parquet(source: Source, content: Any) -> pa.Table:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(content)
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    parts = [group.column(j) for group in groups for j in range(group.num_columns)]
    _check_size(source, file.metadata.num_rows, file.metadata.num_columns)
    _check_size(source, sum(x.num_values for x in parts), 1, sum(x.total_uncompressed_size for x in parts))
    # A text that many rows repeat is stored once, and stays one object here.
    texts = [x.name for x in file.schema_arrow if x.type in (pa.string(), pa.large_string())]
    return pyarrow.parquet.ParquetFile(content, read_dictionary=texts).read(use_threads=False)


def _feather_or_orc(source: Source, content: Any) -> pa.Table:
    from pyarrow import dataset

    form = dataset.OrcFileFormat() if source.start.startswith(b"ORC") else dataset.IpcFileFormat()
    file = form.make_fragment(content)
    _check_size(source, file.count_rows(), len(file.physical_schema))
    return file.to_table(use_threads=False)


def arrow_table(kind: str, source: Source, reading: Reading) -> Table:
    content = pa.OSFile(source.name) if source.is_plain_file else pa.BufferReader(source.read())
    with content, parsing(source.name, kind):
        stored = (_parquet if kind == "Parquet" else _feather_or_orc)(source, content)
        while any(pa.types.is_struct(field.type) for field in stored.schema):
            stored = stored.flatten()
        stored.validate(full=True)
        named = zip(distinct_names(stored.column_names), stored.columns, strict=True)
        frame = pd.concat([_frame(source.name, *x) for x in named], axis=1)
    return Table(source.name, frame.set_axis(distinct_names(frame.columns), axis=1), reading)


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


def pandas_table(kind: str, source: Source, reading: Reading) -> Table:
    """A Stata value that has a label is read as that label, as Stata exports it."""
    content = io.BytesIO(source.read())
    with parsing(source.name, f"a {kind} file"), warnings.catch_warnings(action="ignore"):
        if kind == "Stata":
            frame = pd.read_stata(content)
        elif source.start.startswith(b"HEADER"):
            frame = pd.read_sas(content, format="xport", encoding=reading.encoding or "utf-8")
            frame = frame.replace(16.0**-65, 0.0)  # pandas turns IBM's 0 into the least number of that format
        else:
            frame = pd.read_sas(content, format="sas7bdat", encoding=reading.encoding or "infer")
    limits.check_shape(source.name, *frame.shape)
    frame = frame.astype({x: object for x, dtype in frame.dtypes.items() if dtype.kind not in "biuf"})
    frame = frame.set_axis(distinct_names(frame.columns), axis=1).set_axis(range(1, len(frame) + 1))
    return Table(source.name, frame, reading)
