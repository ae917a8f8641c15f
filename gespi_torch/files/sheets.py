"""Excel workbooks and Parquet files as tables."""

import io
import logging
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gespi_torch.files import cells, limits
from gespi_torch.files.layout import extent, find_layout
from gespi_torch.files.records import typed_frame
from gespi_torch.files.sources import Source, parsing
from gespi_torch.files.table import Reading, Table, distinct_names, listed

_EXCEL_ROWS = 1 << 20


def _texts(row: tuple[Any, ...]) -> list[str]:
    return ["" if value is None else str(value) for value in row]


def _sheet_rows(name: str, sheet: Any, *, most: int | None = None) -> dict[int, tuple[Any, ...]]:
    """The rows that hold something, by number. The size that a sheet declares is not trusted."""
    rows: dict[int, tuple[Any, ...]] = {}
    count = 0
    with parsing(name, "an Excel workbook"):
        sheet.reset_dimensions()
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            count += len(row)
            if number > _EXCEL_ROWS or count > limits.OBJECT_CELLS:
                break
            if row.count(None) < len(row) and (length := extent(_texts(row))):
                rows[number] = tuple(row[:length])
                if len(rows) == most:
                    return rows
        else:
            return rows
    raise ValueError(f"{name} has a sheet beyond the limit of {limits.OBJECT_CELLS:,} cells. Save it as CSV.")


def _has_numbers(name: str, sheet: Any) -> bool:
    """A sheet of notes has none, or a stray one."""
    rows = _sheet_rows(name, sheet, most=50).values()
    return sum(any(map(cells.is_value, _texts(row))) for row in rows) > 1


def excel_table(source: Source, reading: Reading) -> Table:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
        with parsing(source.name, "an Excel workbook"):
            book = openpyxl.load_workbook(io.BytesIO(source.read()), read_only=True, data_only=True)
        sheets = [x for x in book.worksheets if _sheet_rows(source.name, x, most=1)]
        titles = listed([sheet.title for sheet in sheets])
        if reading.sheet is not None:
            sheets = [x for x in sheets if cells.key(x.title) == cells.key(reading.sheet)]
            if not sheets:
                raise ValueError(
                    f"{source.name} has no sheet {reading.sheet!r} with data. Choose from {titles}."
                )
        sheets = [x for x in sheets if x.sheet_state == "visible"] or sheets
        if len(sheets) > 1 and len(numeric := [x for x in sheets if _has_numbers(source.name, x)]) == 1:
            sheets = numeric
            logging.getLogger("gespi_torch").info("%s: reading the sheet %r.", source.name, sheets[0].title)
        if len(sheets) > 1:
            mend = reading.advice("Keep one", "--sheet")
            raise ValueError(f"{source.name} has several sheets with data: {titles}. {mend}")
        rows = _sheet_rows(source.name, sheets[0]) if sheets else {}
    numbers = list(rows)[:400]
    width = max(map(len, rows.values()), default=0)
    limits.check_shape(source.name, len(rows), width, objects=True)
    head = [_texts(rows.get(i, ())) for i in range(1, max(numbers, default=0) + 1)]
    layout = find_layout(source.name, [row and row + [""] * (width - len(row)) for row in head], reading)
    rows = {number: row for number, row in rows.items() if number > layout.first}
    names = layout.columns + [""] * (width - len(layout.columns))
    names = distinct_names([x.partition("\n")[0] for x in names])
    columns = {
        x: pd.Series([row[j] if j < len(row) else None for row in rows.values()], dtype=object)
        for j, x in enumerate(names)
    }
    frame = pd.DataFrame(columns).set_axis(list(rows))
    return Table(source.name, frame, reading, layout.has_header, sheet=sheets[0].title)


def parquet_table(source: Source, reading: Reading) -> Table:
    import pyarrow.parquet

    with parsing(source.name, "Parquet"):
        content = pa.BufferReader(source.read())
        file = pyarrow.parquet.ParquetFile(content)
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        parts = [group.column(j) for group in groups for j in range(group.num_columns)]
        count, size = sum(x.num_values for x in parts), sum(x.total_uncompressed_size for x in parts)
    limits.check_shape(source.name, 1, file.metadata.num_columns)
    limits.check_shape(source.name, max(count, file.metadata.num_rows), 1)
    limits.check_unpacked(
        source.name, max(size, count, file.metadata.num_rows), source.size, limits.FILE_BYTES
    )
    with parsing(source.name, "Parquet"):
        # A text that many rows repeat is stored once, and stays one object here.
        texts = [x.name for x in file.schema_arrow if x.type in (pa.string(), pa.large_string())]
        stored = pyarrow.parquet.ParquetFile(content, read_dictionary=texts).read(use_threads=False)
        while any(pa.types.is_struct(field.type) for field in stored.schema):
            stored = stored.flatten()
        stored.validate(full=True)
        numbers, frames = range(1, len(stored) + 1), []
        for name, values in zip(distinct_names(stored.column_names), stored.columns, strict=True):
            if pa.types.is_floating(values.type) or (
                pa.types.is_integer(values.type) and not values.null_count
            ):
                frames.append(pd.DataFrame({name: values.to_numpy()}, index=numbers))
            elif pa.types.is_dictionary(values.type):
                codes = values.combine_chunks()
                words = np.array([*codes.dictionary.to_pylist(), None], object)
                column = words[codes.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
                frames.append(pd.Series(column, numbers, object, name).to_frame())
            else:
                frames.append(typed_frame(source.name, {name: values.to_pylist()}, numbers))
        frame = pd.concat(frames, axis=1)
    return Table(source.name, frame.set_axis(distinct_names(frame.columns), axis=1), reading)
