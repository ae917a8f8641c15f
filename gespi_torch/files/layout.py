"""Where a table begins in a grid of text, and whether its first row is a header.

Nothing that could be data is skipped: a doubtful row is kept, so that its cells are reported.
"""

import collections
import itertools
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

from gespi_torch.files import cells, limits, names, words
from gespi_torch.files.table import Reading, distinct_names

Row = Sequence[str]
_MISTYPED = re.compile(r"[<>~$\u20ac\u00a3(+-]?\d*[.,]\d\S*( ?\S{1,3})?|[<>~$\u20ac\u00a3]\d+|\d+ ?%")


@dataclass(frozen=True)
class Layout:
    first: int
    """How many rows stand above the data."""
    columns: list[str]
    has_header: bool


def extent(row: Row) -> int:
    """The length without trailing empty cells."""
    return next((i for i in range(len(row), 0, -1) if cells.trimmed(row[i - 1])), 0)


def is_comment(row: Row) -> bool:
    text = row[0].lstrip() if row else ""
    if text.startswith("```"):  # round a table copied from a page
        return extent(row) == 1
    if not text.startswith(("#", "//")) or cells.is_missing(text):
        return False
    return text.startswith(("# ", "##", "// ")) or not any(map(cells.is_value, row[1:]))


def find_layout(name: str, rows: Sequence[Row], reading: Reading, separator: str | None = None) -> Layout:
    """From the first rows of a file, and the separator at which they were split."""
    spaced = separator == " "
    filled = [i for i, row in enumerate(rows) if extent(row) and not is_comment(row)]
    if not filled:
        raise ValueError(f"{name} holds no data.")
    body = [rows[i] for i in filled[len(filled) // 2 :][:50]]
    width = collections.Counter(map(extent, body)).most_common(1)[0][0]
    limits.check_shape(name, 1, width)
    below = [[row[j] for row in body if j < len(row) and not cells.is_missing(row[j])] for j in range(width)]
    valued = [j for j, texts in enumerate(below) if 2 * sum(map(cells.is_value, texts)) > len(texts)]
    margin = next((j for j in range(width) if below[j]), 0)
    grid = _Grid(rows, width, margin, valued, spaced)
    at = 0
    while at + 1 < len(filled) and grid.is_title(filled[at], filled[at + 1]):
        at += 1
    if at:
        logging.getLogger("gespi_torch").info("%s: the table starts at row %d.", name, filled[at] + 1)
    top, rest = filled[at], [rows[i] for i in filled[at + 1 :]]
    has_header = grid.is_header(name, top, rest, reading) if reading.header is None else reading.header
    if has_header:
        header = list(rows[top][: extent(rows[top])])
        if len(header) == len(rows[top]) == width - 1 and _has_row_names(rest, separator):
            header.insert(0, "")  # R leaves out the name of its column of row names
        # A header names every column that holds data, so that a stray separator in a row is noticed.
        if len(rows[top]) >= width:
            header += [""] * (width - len(header))
        return Layout(top + 1, distinct_names(header), True)
    if reading.header is None and top and "".join(rows[top - 1]).startswith("#"):  # as numpy.savetxt does
        header = [rows[top - 1][0].lstrip("#/ ") or "#", *rows[top - 1][1:]]
        header = header[1:] if spaced and header[0] == "#" else header
        if extent(header) == width and not any(map(cells.is_value, header)):
            return Layout(top, distinct_names(header[:width]), True)
    return Layout(top, [str(j + 1) for j in range(max(width, extent(rows[top])))], False)


def _has_row_names(rows: Sequence[Row], separator: str | None) -> bool:
    """Whether the cell that the header lacks is a name for each row, and not half of a number like 0,5."""
    firsts = [row[0].strip() for row in rows]
    has_fractions = any(map(cells.is_number, firsts)) and not "".join(firsts).isdigit()
    if len(set(firsts)) < len(firsts) or has_fractions:
        return False
    counting = len(rows) > 3 and firsts == [str(i + 1) for i in range(len(rows))]
    joined = ((f"{a}{separator}{b}" for a, b in itertools.pairwise(row[counting:])) for row in rows[:50])
    split_numbers = sum(any(map(cells.is_number, x)) for x in joined)
    return separator not in (",", " ") or 2 * split_numbers <= len(rows[:50])


@dataclass(frozen=True)
class _Grid:
    rows: Sequence[Row]
    width: int
    margin: int
    valued: list[int]
    """The columns that hold numbers, or yes and no."""
    spaced: bool
    """Whether cells were split at spaces, as a title's words then are."""

    def _valued(self, row: Row) -> list[str]:
        return [row[j] for j in self.valued if j < len(row)]

    def _is_words(self, row: Row) -> bool:
        texts = [x for x in self._valued(row) if not cells.is_missing(x)]
        return bool(texts) and not any(cells.is_value(x) or _MISTYPED.fullmatch(x.strip()) for x in texts)

    def is_title(self, at: int, following: int) -> bool:
        row, after = self.rows[at], self.rows[following]
        texts = [x for x in row if cells.trimmed(x)]
        if all(cells.is_value(x) or cells.is_missing(x) for x in texts):
            return False
        width, later = self.width - self.margin, self.rows[following : following + 30]
        headed = any(self._is_words(x) and extent(x) >= self.width - 1 for x in later)
        named = sum(map(names.is_heading, texts))
        if self.spaced and len(texts) not in (width, width - 1):
            return headed or not any(map(cells.is_value, texts))
        if len(texts) == 1 and width > 1:
            if extent(row) == self.width:  # the only name after an unnamed index
                return False
            return headed or (" " in texts[0].strip() and not named) or (not self.valued and not named)
        if len(texts) < width - 1 or extent(row) > self.width:
            return headed and (not named or any(map(names.is_heading, after)))
        if extent(row) < self.width and any(
            self._is_words(x) and extent(x) == self.width for x in later[:10]
        ):
            return not named or any(map(names.is_heading, after))
        if named and not self.spaced and not any(map(names.is_heading, after)):
            return False
        if not self._is_words(row) and not any(map(names.is_heading, after)):
            return False
        # As wide as the table: a title only if a header follows, rather than a bad first row.
        if self._is_words(after) or not self.valued:
            prose = width == 1 and bool(self.valued) and len(texts[0].split()) > 2
            return any(map(names.is_heading, after)) or (bool(self.valued) and following > at + 1) or prose
        return False

    def is_header(self, name: str, at: int, rest: Sequence[Row], reading: Reading) -> bool:
        row = self.rows[at]
        texts = [cells.trimmed(x) for x in row[: extent(row)]]
        below = [{cells.trimmed(x[j]) for x in rest if j < len(x)} for j in range(len(texts))]
        if any(names.is_heading(x) and x not in below[j] for j, x in enumerate(texts)):
            return True
        # A word that comes again in its column is a value, and so is a y among y and n.
        again = any(
            x in below[j] or len(words.truths({x, *below[j]})) == len({x, *below[j]})
            for j, x in enumerate(texts)
            if j not in self.valued and x and below[j]
        )
        if not self.valued:
            return not again
        mend = reading.advice("Put a row of names at the top", "--header or --no-header")
        unsure = ValueError(
            f"{name}, row {at + 1}: it is unclear whether this row is a header or data. {mend}"
        )
        if self._is_words(row) and not again:
            return True
        if not texts[0] and "" not in below[0]:  # an unnamed index
            return True
        worded = [x for x in self._valued(row) if not (cells.is_value(x) or cells.is_missing(x))]
        if any(not _MISTYPED.fullmatch(x.strip()) for x in worded):
            raise unsure
        # Whole numbers above decimals may be years, or the 0, 1, 2 with which pandas heads unnamed columns.
        counted = [x for x in texts if cells.is_number(x)]
        under = [x for j, text in enumerate(texts) if text in counted for x in below[j]]
        if not under or any(x.lstrip("-").isdigit() for x in under):
            return False
        years = len(texts) > 1 and all(re.fullmatch(r"(19|20)\d\d", x) for x in counted)
        if years or counted == ["0"]:
            raise unsure
        return counted == [str(j) for j in range(len(counted))]
