"""A table from any kind of file. The content decides the kind, not the name."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from gespi_torch.files import limits
from gespi_torch.files.account import listed
from gespi_torch.files.arrays import array_kind, read_arrays
from gespi_torch.files.atomic import PathLike
from gespi_torch.files.delimited import read_delimited
from gespi_torch.files.records import json_table
from gespi_torch.files.sources import Source
from gespi_torch.files.summaries import without_summaries
from gespi_torch.files.table import Reading, Table, distinct_names
from gespi_torch.files.typed import arrow_table, pandas_table
from gespi_torch.files.workbooks import workbook_table

# By how they begin. A name such as ORC could also head a column of text, which has no NUL.
_READERS: dict[bytes, Callable[[Source, Reading], Table]] = {
    rb"PAR1.*\0": partial(arrow_table, "Parquet"),
    rb"ARROW1\0": partial(arrow_table, "Feather"),
    rb"ORC.*\0": partial(arrow_table, "ORC"),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": partial(pandas_table, "Stata"),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIBRARY": partial(pandas_table, "SAS"),
    rb"\xd0\xcf\x11\xe0": workbook_table,
}
_AS_CSV = "Save the table as CSV or .xlsx"
_UNREAD = {
    rb"[XA]\n(\0\0\0[\x02\x03]|[23]\n\d{6}\n)": "R data (.rds). In R: write.csv(readRDS(FILE), 'table.csv')",
    rb"RD[XAB][23]\n": "an R workspace (.RData). In R: load(FILE), then write.csv(NAME, 'table.csv')",
    rb"\$FL[23]@": "an SPSS file. In SPSS, export it as CSV",
    rb"HEADER RECORD\*{7}LIBV8": "a SAS transport file of version 8. In SAS, export it as CSV",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file. In MATLAB, export it as CSV with writetable or writematrix",
    rb"\x89HDF": "HDF5. Export the table as CSV, as with pandas.read_hdf(FILE).to_csv('table.csv')",
    rb"CDF[\x01\x02\x05]": "NetCDF. Export the table as CSV, as with xarray's to_dataframe",
    rb"SQLite format 3\0": "an SQLite database. Export it: sqlite3 -header -csv FILE 'select * from NAME'",
    rb".{8}DUCK.\0": "a DuckDB database. Export it: COPY NAME TO 'table.csv'",
    rb"Obj\x01": "an Avro file. Export the table as CSV or Parquet",
    rb"FEA1.*\0": "a Feather file of version 1. Export it as CSV, or with a current Arrow",
    rb"\xff{4}..\0\0": "an Arrow stream. Export it as Parquet or Feather",
    rb"7z\xbc\xaf": "a 7-Zip archive. Unpack it",
    rb"Rar!\x1a": "a RAR archive. Unpack it",
    rb".{257}ustar": "a tar archive of several files. Unpack it, and give one",
    rb"%PDF": f"a PDF. {_AS_CSV}",
    rb"\x89PNG|\xff\xd8\xff": f"a picture. {_AS_CSV}",
    rb"\{\\rtf": f"formatted text (RTF). {_AS_CSV}",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": f"HTML or XML. {_AS_CSV}",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Fetch them with git lfs pull",
}
_ARRAYS = (".npy", ".npz", ".pt", ".pth", ".safetensors")
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*([-\d\[\]{"]|true|false|null|NaN))')


def read_table(path: PathLike | Source, reading: Reading | None = None) -> Table:
    """A table with at least one row, and no row of totals or means."""
    reading = reading or Reading()
    source = path if isinstance(path, Source) else Source(path, encoding=reading.encoding)
    if array_kind(source) or source.suffix in _ARRAYS:
        return array_table(source.name, read_arrays(source), reading)
    try:
        table = _reader(source)(source, reading)
    except MemoryError:
        raise ValueError(f"{source.name} does not fit in the memory. Keep only what is needed.") from None
    if not len(table) or not table.columns:
        raise ValueError(f"{source.name} holds no rows of data.")
    return without_summaries(table)


def _reader(source: Source) -> Callable[[Source, Reading], Table]:
    if source.members:
        if any(x.startswith("xl/") or x == "content.xml" for x in source.members):
            return workbook_table
        if any(x.startswith(("Index/", "word/")) for x in source.members):
            raise ValueError(f"{source.name} is a document of Numbers, Pages or Word. {_AS_CSV}.")
        raise ValueError(f"{source.name} is a zip archive of {listed(source.members)}. Unpack it; give one.")
    for mark, reader in _READERS.items():
        if re.match(mark, source.start, re.DOTALL):
            return reader
    for mark, kind in _UNREAD.items():
        if re.match(mark, source.start, re.DOTALL):
            raise ValueError(f"{source.name} is {kind}.")
    if source.suffix == ".parquet":
        return partial(arrow_table, "Parquet")
    start = source.start.decode(source.early_encoding, "ignore").lstrip("\ufeff")
    is_json = _JSON.match(start) and not re.match(r"\[\d+\] +\S", start)  # as R prints a vector
    return json_table if is_json or source.suffix in (".json", ".jsonl", ".ndjson") else read_delimited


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
        parts = array.T if array.ndim == 2 else [array]
        limits.check_shape(name, max(map(len, arrays.values())), len(columns) + len(parts))
        columns += [(key if len(parts) == 1 else f"{key}.{j}", part) for j, part in enumerate(parts)]
    named = len(arrays) > 1 or len(columns) == 1
    names = distinct_names([key if named else j + 1 for j, (key, _) in enumerate(columns)])
    frame = pd.DataFrame({key: pd.Series(part) for key, (_, part) in zip(names, columns, strict=True)})
    if frame.empty:
        raise ValueError(f"{name} holds no rows of data.")
    frame.index += 1
    return Table(name, frame, reading, named)
