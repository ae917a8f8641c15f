"""The quick path for a large delimited file. It gives what `delimited` would, or gives up."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gespi_torch.files import cells, names
from gespi_torch.files.layout import Layout, Row, extent
from gespi_torch.files.sources import Source
from gespi_torch.files.table import Reading

_TEXT = pa.large_string()
_BLOCK_BYTES = 1 << 20
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def text_series(values: pa.Array | pa.ChunkedArray) -> pd.Series:
    return pd.Series(pd.arrays.ArrowStringArray(values), copy=False)


def _series(values: pa.ChunkedArray) -> pd.Series:
    """Still in pieces: only the columns that are used get copied into one array."""
    if values.type == _TEXT:
        return text_series(values)
    if pc.any(is_nan := pc.is_nan(values)).as_py():  # pandas takes only Arrow's nulls for missing
        values = pc.if_else(is_nan, None, values)
    return pd.Series(pd.arrays.ArrowExtensionArray(values), copy=False)


def _is_irregular(batch: pa.RecordBatch) -> bool:
    """A line break in a cell may come of a stray quote, which Arrow lets pass; and it knows no comments."""
    texts = [b"" if x.type != _TEXT else bytes(x.buffers()[2] or b"") for x in batch.columns]
    commented = b"#" in texts[0] and pc.any(pc.starts_with(batch.column(0), "#")).as_py()
    return commented or any(mark in text for text in texts for mark in (b"\n", b"\r", b"\0"))


class LargeFile:
    """A regular file through Arrow. Columns that begin as plain numbers are never held as text."""

    def __init__(
        self, source: Source, separator: str, layout: Layout, rows: Sequence[Row], reading: Reading
    ) -> None:
        self.source, self.separator, self.layout = source, separator, layout
        rows = [row for row in rows[:-1] if extent(row)][:50]
        self.regular = bool(rows) and all(len(row) == len(layout.columns) for row in rows)
        first = layout.columns[0]
        self.counted = (names.is_index(first) or names.is_id(first)) and all(x[0].isdigit() for x in rows)
        points = separator != ";" and reading.decimal != ","
        points = points and "," not in cells.marks_shown(x for row in rows for x in row[:200])
        self.plain = [points and all(map(_PLAIN.fullmatch, texts)) for texts in zip(*rows, strict=False)]

    def _parse(self, types: dict[str, pa.DataType]) -> pa.Table:
        encoding = self.source.early_encoding.removesuffix("-sig")
        with self.source.open() as stream:
            return pyarrow.csv.read_csv(
                pa.OSFile(self.source.name) if self.source.is_plain_file else stream,
                pyarrow.csv.ReadOptions(
                    block_size=_BLOCK_BYTES,
                    skip_rows=self.layout.first,
                    column_names=self.layout.columns,
                    encoding=encoding,
                ),
                pyarrow.csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[""],
                    quoted_strings_can_be_null=False,
                ),
            )

    def read(self) -> pd.DataFrame | None:
        """None if the file turns out to need the csv module, which will then name any fault."""
        if not self.regular or not any(self.plain):
            return None
        columns = self.layout.columns
        types = {x: pa.float64() if plain else _TEXT for x, plain in zip(columns, self.plain, strict=True)}
        if self.plain[0] and self.counted:  # whole numbers are quicker to parse
            types[columns[0]] = pa.int64()
        try:
            stored = self._parse(types)
        except (pa.ArrowException, OSError, UnicodeError):
            return None
        if any(map(_is_irregular, stored.to_batches())):
            return None
        frame = pd.DataFrame({x: _series(stored[x]) for x in columns}, copy=False)
        frame.index += self.layout.first + 1
        if not stored.column(self.plain.index(True)).null_count:
            return frame
        empty = [pc.equal(x, "") if x.type == _TEXT else pc.is_null(x) for x in stored.columns]
        return frame[~np.logical_and.reduce([np.asarray(x) for x in empty])]

    def written(self, column: str) -> pd.Series:
        values = text_series(self._parse({column: _TEXT})[column])
        values.index += self.layout.first + 1
        return values
