"""CSV, TSV and plain columns.

The first rows settle the separator and the layout. Python's csv module then reads the file, or Arrow does
if it is large and regular. Both round numbers correctly, which pandas' default parser does not.
"""

import collections
import contextlib
import csv
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from gespi_torch.files import cells, limits
from gespi_torch.files.large import LargeFile, text_series
from gespi_torch.files.layout import Layout, Row, extent, find_layout, is_comment
from gespi_torch.files.punctuation import running_counts
from gespi_torch.files.sources import Source
from gespi_torch.files.table import Reading, Table

LARGE_BYTES = 1 << 20
_HEAD_LINES, _HEAD_BYTES, _BATCH_CELLS = 400, 1 << 20, 1 << 18
_ONE_COLUMN = "\x1f"
# After a closing quote, and not after an escaped one within a cell.
_SPACE_AFTER_QUOTE = re.compile(r"""((?<!")(?:"")*"|(?<![^,;\t|])"") +(?=[,;\t|\n]|$)""")
_DECLARATION = re.compile(r'"?sep=([,;\t|])"?\s*', re.IGNORECASE)  # for Excel


@contextlib.contextmanager
def _long_cells() -> Iterator[None]:
    before = csv.field_size_limit(limits.LINE_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _tidied(line: str, separator: str, starts_row: bool) -> str:
    """A line that starts no row is within a quoted cell, whose text must stay as it is."""
    if starts_row and (line.isspace() or _DECLARATION.fullmatch(line)):
        return "\n"
    if starts_row and line.startswith("# "):  # a comment's quotes open nothing
        line = line.replace('"', "")
    if starts_row and separator == " ":
        return line.replace("\t", " ").strip() + "\n"
    return _SPACE_AFTER_QUOTE.sub(r"\1", line) if '" ' in line else line


def _split(lines: Iterable[str], separator: str, *, strict: bool = False) -> Iterator[list[str]]:
    ended = 0  # the lines that finished rows have taken
    tidied = (_tidied(line, separator, number == ended) for number, line in enumerate(lines))
    rows = csv.reader(tidied, delimiter=separator, skipinitialspace=True, strict=strict)
    for row in rows:
        ended = rows.line_num
        yield row


def _head(source: Source) -> list[str]:
    head: list[str] = []
    size = count = 0
    for line in source.lines(early=True):
        head.append(line)
        size, count = size + len(line), count + (not line.isspace() and not line.startswith("#"))
        if '"' not in line:
            limits.check_shape(source.name, 1, max(map(line.count, ",;\t|")))
        if count >= _HEAD_LINES or (size > _HEAD_BYTES and count >= 8) or size > 8 * _HEAD_BYTES:
            break
        if len(head) - count > limits.LINES_ABOVE:
            if count:
                break
            raise ValueError(
                f"{source.name} begins with more than the limit of {limits.LINES_ABOVE:,} empty lines and "
                "comments. Remove them."
            )
    return head


def _body(head: Sequence[str], separator: str) -> list[list[str]]:
    return [row for row in _split(head, separator) if extent(row) and not is_comment(row)]


def _separator(source: Source, head: Sequence[str], reading: Reading) -> tuple[str, str]:
    """The separator that splits the rows evenly and leaves most cells numbers; and any doubt about it."""
    if declared := _DECLARATION.fullmatch(head[0] if head else ""):
        return declared[1], ""
    merits, with_commas = {}, []
    for separator in "\t;|, ":
        rows = _body(head, separator)
        if not (late := rows[len(rows) // 2 :]):
            continue
        width, count = collections.Counter(map(len, late)).most_common(1)[0]
        limits.check_shape(source.name, 1, width if separator != " " else 1)
        if (width > 1 and 2 * count > len(late)) or (all(len(row) > 1 for row in late) and separator != " "):
            texts = [x for row in late[:20] for x in row[:50] if x.strip()]
            numeric = sum(_is_numeric(x, separator) for x in texts) / max(len(texts), 1)
            merits[separator] = (round(numeric, 1), sum(len(row) == width for row in rows))
            if separator != "," and _has_decimal_commas(rows, separator):
                with_commas.append(separator)
    # In `q1;small;1,5` the comma leaves half of the cells numbers, but only by cutting one in two.
    for other in with_commas:
        is_plain = other in ";\t" and len(_body(head, ",")[-1]) == 2  # whatever commas a title has
        if "," in merits and (is_plain or merits[other][1] >= merits[","][1]):
            del merits[","]
    if " " in merits and (not merits[" "][0] or any(even > merits[" "][1] for _, even in merits.values())):
        del merits[" "]
    if not merits:
        return _ONE_COLUMN, ""
    best = max(merits, key=lambda separator: merits[separator])
    return _comma_or_decimal(source, head, reading) if best == "," else (best, "")


def _has_decimal_commas(rows: Sequence[Row], separator: str) -> bool:
    """In most rows. But `Patient 1,5` is rather two cells, unless a header without a comma says otherwise."""
    others = [row for row in rows[:40] if not any("," in x and cells.is_number(x) for x in row)]
    is_headed = bool(others) and len(rows[-1]) > 2 and not any("," in x for row in others for x in row)
    return 2 * len(others) < len(rows[:40]) and (separator != " " or is_headed)


def _is_numeric(text: str, separator: str) -> bool:
    """Between semicolons, `kr 3,50` counts too, or its comma would pass for the separator."""
    if cells.is_value(text):
        return True
    return separator not in ", " and not re.search(r"[\t;|]", text) and cells.unit(text) is not None


def _comma_or_decimal(source: Source, head: Sequence[str], reading: Reading) -> tuple[str, str]:
    """Lines like 12,5 are two columns of whole numbers, or one column with commas in its numbers."""
    lines = [x.strip() for x in head if x.strip() and not x.startswith("#")]
    start = next((i for i, line in enumerate(lines) if cells.is_number(line)), len(lines))
    numbers = [line for line in lines[start:] if cells.is_number(line)]
    if 10 * len(numbers) <= 8 * (len(lines) - start) or start > len(lines) / 2:
        return ",", ""
    if start:  # the header settles it
        return ("," if len(next(_split([lines[start - 1]], ","))) > 1 else _ONE_COLUMN), ""
    wholes, fractions = zip(*(line.partition(",")[::2] for line in numbers), strict=True)
    padded = "-0" in wholes or any(re.match(r"0\d", x) for x in fractions)
    below_one = set(wholes) == {"0"} and max(map(len, fractions)) > 1
    if reading.decimal == "," or padded or below_one:
        return _ONE_COLUMN, ""
    mend = reading.advice(
        "Put a row of names at the top", "--decimal , for one column or --separator , for two"
    )
    return ",", f"{source.name}: {numbers[0]!r:.60} may be one number or two columns. {mend}"


def read_delimited(source: Source, reading: Reading) -> Table:
    with _long_cells():
        try:
            head = _head(source)
            separator, doubt = (
                (reading.separator, "") if reading.separator else _separator(source, head, reading)
            )
            rows = list(_split(head, separator))
        except csv.Error as error:
            raise ValueError(f"{source.name} is not a table ({error}). Save it again as CSV.") from None
        layout = find_layout(source.name, rows, reading, separator)
        _check_size(source, head, len(layout.columns))
        known = (reading, layout.has_header, separator)
        if source.size > LARGE_BYTES and not any("\n" in x for row in rows[: layout.first] for x in row):
            large = LargeFile(source, separator, layout, rows[layout.first :], reading)
            if (stored := large.read()) is not None:
                return Table(source.name, stored, *known, written=large.written, doubt=doubt)
        return Table(source.name, _read_rows(source, separator, layout), *known, doubt=doubt)


def _check_size(source: Source, head: Sequence[str], width: int) -> None:
    """Counts the lines of a file that could pass the limit. Short rows are counted as they are filled up."""
    rows = source.size / statistics.median(len(line) or 1 for line in head)
    if max(source.size, 4 * rows * width) > limits.CELLS:
        for (lines,) in running_counts(source, b"\n"):
            limits.check_shape(source.name, lines - 1, width)


def _data_rows(source: Source, separator: str, layout: Layout) -> Iterator[tuple[int, Row]]:
    width, number = len(layout.columns), layout.first
    rows = _split(source.lines(), separator, strict=True)
    try:
        for number, row in enumerate(itertools.islice(rows, layout.first, None), layout.first + 1):
            # A lone "" is how a missing value is written in a single column.
            if not "".join(row).strip() and not (row == [""] and width == 1 and separator != " "):
                continue
            comment = row[0].startswith(("#", "```")) and is_comment(row)
            if comment and (extent(row) < width or row[0][1:2] in " #`"):
                continue
            if len(row) != width:
                if extent(row) > width or separator == " ":
                    raise ValueError(
                        f"{source.name}, row {number}: it has {extent(row)} cells, but the table has {width} "
                        "columns. Put quotes round any cell that holds the separator, or remove the row."
                    )
                row = (row + [""] * width)[:width]
            yield number, row
    except csv.Error as error:
        raise ValueError(
            f"{source.name}, row {number + 1}: a quote is out of place ({error}). Mend it."
        ) from None


def _read_rows(source: Source, separator: str, layout: Layout) -> pd.DataFrame:
    width, rows, count = len(layout.columns), _data_rows(source, separator, layout), 0
    numbers, parts = [np.empty(0, int)], [pa.array([], pa.large_string())]
    while batch := list(itertools.islice(rows, _BATCH_CELLS // width + 1)):
        count += len(batch)
        limits.check_shape(source.name, count, width)
        numbers.append(np.array([number for number, _ in batch]))
        parts.append(pa.array([x for _, row in batch for x in row], pa.large_string()))
    flat = pa.concat_arrays(parts)
    columns = {name: text_series(flat[j::width]) for j, name in enumerate(layout.columns)}
    return pd.DataFrame(columns, copy=False).set_axis(np.concatenate(numbers))
