"""A table that knows its file, so that a bad cell is named by file, row and column."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gespi_torch.files import cells, words
from gespi_torch.files.account import Account
from gespi_torch.files.account import listed as listed

_SAMPLE = 500
_CORRECT = "Correct it or remove the row."


@dataclass(frozen=True)
class Reading:
    """What a file cannot always say for itself. None means: find it out, or refuse.

    Attributes:
        flags: Whether the caller's user has these as flags (`--decimal`), so that messages may offer them.
        summary_rows: Whether to "drop" or to "keep" rows of totals or means at an edge of the table.
        summary_flag: How the caller's user can say that, if at all: `--summary-rows {}`.
    """

    header: bool | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    flags: bool = False
    summary_rows: str | None = None
    summary_flag: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        if self.separator is not None and self.separator not in (",", ";", "\t", "|", " ", ":"):
            raise ValueError(f"The separator must be one of , ; | : tab space, not {self.separator!r}.")
        if self.summary_rows not in (None, "drop", "keep"):
            raise ValueError(f"For summary rows give 'drop' or 'keep', not {self.summary_rows!r}.")

    def advice(self, mend: str, flag: str) -> str:
        return f"{mend}, or give {flag}." if self.flags else f"{mend}."


@dataclass(frozen=True, eq=False)
class Table:
    """Columns with distinct names. Without a header they are named "1", "2" and so on.

    Attributes:
        name: The file, as messages call it.
        stored: The cells, indexed by row number from 1 as an editor shows it. Use `frame` or the methods.
        row_word: What a row is called in this kind of file.
        written: For a large text file, whose plain numbers are stored as numbers: a column's text again.
        doubt: Why the columns may not be what they seem, if so.
        sheet: The sheet, if the file is a workbook.
        left_out: How many of the file's rows `take` has left out.
        used: The columns whose values were asked for. The parts of a table share it.
    """

    name: str
    stored: pd.DataFrame
    reading: Reading = Reading()
    has_header: bool = True
    separator: str | None = None
    row_word: str = "row"
    written: Callable[[str], pd.Series] | None = None
    doubt: str = ""
    sheet: str | None = None
    left_out: int = 0
    used: dict[str, None] = dataclasses.field(default_factory=dict)
    _samples: dict[str, list[str]] = dataclasses.field(default_factory=dict, init=False)
    _parsed: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.stored)

    @property
    def columns(self) -> list[str]:
        return list(self.stored.columns)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A text file's cells as text ("007" and "NA" stay so); other files' cells with their own types."""
        return pd.DataFrame({x: self._cells(x) for x in self.columns}) if self.written else self.stored

    def _cells(self, column: str) -> pd.Series:
        values = self.stored[column]
        if self.written and values.dtype.kind in "fi":
            return self.written(column).loc[values.index]
        return values

    def account(self, *columns: str | None) -> Account:
        """What was read: the columns given, and all that `numbers`, `booleans` or `labels` have read."""
        used = dict.fromkeys(x.partition("\n")[0] for x in (*self.used, *columns) if x is not None)
        return Account(self.name, len(self), tuple(used), self.sheet, self.left_out)

    def place(self, position: int, column: str) -> str:
        """Where a cell is, for a message. `position` counts the table's rows from 0."""
        shown = f"{column!r:.60}" if self.has_header else column
        return f"{self.name}, {self.row_word} {self.stored.index[position]}, column {shown}"

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for column in self.columns:
            found.setdefault(cells.key(column.partition("\n")[0]), []).append(column)
        return found

    def find(self, *names: str) -> str | None:
        """The column with the first of these names that there is, in any case and spacing; else None."""
        for name in names:
            found = self._by_key.get(cells.key(name), [])
            if len(found) > 1 and (name not in found or any("\n" in column for column in found)):
                raise ValueError(f"{self.name} has {len(found)} columns named {name!r}. Rename all but one.")
            if found:
                return name if name in found else found[0]
        return None

    def column(self, name: str) -> str:
        """As `find`, but the column must be there."""
        found = self.find(name)
        if found is None:
            numbered = "" if self.has_header else "It has no header, so its columns are numbered. "
            raise ValueError(
                f"{self.name} has no column {name!r}. {numbered}Choose from {listed(self.columns)}."
            )
        return found

    def sample(self, column: str) -> list[str]:
        """Some cells from all along a column, as text, to judge what kind of column it is."""
        if column not in self._samples:
            values = self.stored[column].iloc[:: len(self) // _SAMPLE + 1]
            self._samples[column] = [cells.as_text(x) for x in values.tolist()]
        return self._samples[column]

    def row(self, position: int) -> dict[str, str]:
        """The cells of one row by column, as trimmed text."""
        return {name: cells.trimmed(cells.as_text(x)) for name, x in self.stored.iloc[position].items()}

    def _distinct(self, column: str) -> tuple[np.ndarray, list[str]]:
        values = self._cells(column)
        codes, distinct = pd.factorize(values.map(cells.as_text) if values.dtype == object else values)
        return codes, [*map(cells.as_text, distinct.tolist()), ""]  # an absent value has the code -1

    def text(self, column: str) -> np.ndarray:
        """Each cell as a trimmed string, "" where it is empty."""
        codes, distinct = self._distinct(column)
        return np.array([cells.trimmed(x) for x in distinct], object)[codes]

    def labels(self, column: str, *, gaps: bool = False) -> np.ndarray:
        """Class names as strings; 3 and 3.0 are both "3". An empty cell is refused, or with `gaps` is ""."""
        labels = self._labels(column)
        if not gaps:
            self.used[column] = None
            self._refuse_gaps(labels == "", column, "is not a label")
        return labels

    def booleans(self, column: str) -> np.ndarray:
        """From yes/no, TRUE/FALSE, y/n, T/F or 1/0, or such words of another language."""
        self.used[column] = None
        values = self._booleans(column)
        self._refuse_gaps(np.isnan(values), column, "is not yes/no, true/false or 1/0")
        return values == 1

    def numbers(self, column: str) -> np.ndarray:
        """As float64, each the nearest to what was written. Yes and no are 1 and 0. NaN is refused."""
        self.used[column] = None
        values = self._numbers(column)
        if (bad := np.isnan(values)).any():
            self._refuse_units(column)
            self._refuse_gaps(bad, column, "is not a number")
        return values

    def numbers_or_nan(self, column: str) -> np.ndarray:
        """The numbers for a check, which refuses nothing and does not count as reading the column."""
        try:
            return self._numbers(column)
        except ValueError:
            return np.full(len(self), np.nan)

    def matrix(self, columns: Sequence[str]) -> np.ndarray:
        """The `numbers` of several columns, `[rows, columns]`."""
        return np.stack([self.numbers(column) for column in columns], -1)

    def complete(
        self, *, numbers: Sequence[str] = (), booleans: Sequence[str] = (), labels: Sequence[str] = ()
    ) -> "Table":
        """Without the rows that are empty or unreadable in these columns. It reports how many went."""
        bad = np.zeros(len(self), bool)
        for column in numbers:
            self._refuse_units(column)
            bad |= np.isnan(self._numbers(column))
        for column in booleans:
            bad |= np.isnan(self._booleans(column))
        for column in labels:
            bad |= self._labels(column) == ""
        if bad.all():
            raise ValueError(f"{self.name} has no complete row in {listed([*numbers, *booleans, *labels])}.")
        if not bad.any():
            return self
        logging.getLogger("gespi_torch").warning(
            "%s: dropped %d of %d rows for an empty or unreadable cell.", self.name, bad.sum(), len(self)
        )
        return self.take(~bad)

    def take(self, keep: np.ndarray) -> "Table":
        """The rows where `keep` is true, still under their own numbers."""
        kept = self.stored[keep]
        return dataclasses.replace(self, stored=kept, left_out=self.left_out + len(self) - len(kept))

    def refuse(self, bad: np.ndarray, column: str, problem: str, mend: str = _CORRECT) -> None:
        """Raise if `bad` holds in any row, naming the first such cell."""
        if not bad.any():
            return
        first, others = int(bad.argmax()), int(bad.sum()) - 1
        text = cells.trimmed(cells.as_text(self._cells(column).iloc[first]))
        if text == cells.NO_RESULT:
            mend = "Open the workbook in a spreadsheet program and save it, so that the values are stored."
            raise ValueError(f"{self.place(first, column)}: the formula was saved without its value. {mend}")
        typed = self.separator is None and self.stored[column].dtype.kind == "f"
        what = f"{text!r:.60} {problem}" if text else "the cell is empty" + " or NaN" * typed
        more = f" ({others:,} more in this column)" if others else ""
        raise ValueError(f"{self.place(first, column)}: {what}{more}. {mend}")

    def _refuse_gaps(self, bad: np.ndarray, column: str, problem: str) -> None:
        """Cells that `complete` would drop. That is advised only if it would leave a row."""
        mend = self.reading.advice(_CORRECT.removesuffix("."), "--drop-missing")
        if bad.all():
            is_empty = all(map(cells.is_missing, self.sample(column)))
            mend = f"{'The whole column is empty. Fill' if is_empty else 'Correct'} it, or choose another."
        self.refuse(bad, column, problem, mend)

    def _refuse_units(self, column: str) -> None:
        """They are no gaps, to be dropped; and 5% may stand beside 0.05, or 5 mg beside 5 g."""
        if self.stored[column].dtype.kind not in "biuf" and cells.mostly_with_units(self.sample(column)):
            codes, distinct = self._distinct(column)
            units = [cells.unit(x) for x in distinct]
            bad = np.array([unit is not None for unit in units])[codes]
            unit = units[codes[bad.argmax()]]
            what = "a percent sign (%)" if unit == "%" else f"{unit!r} beside its number"
            self.refuse(bad, column, f"has {what}", "Give bare numbers, on the same scale in every file.")

    def _labels(self, column: str) -> np.ndarray:
        codes, distinct = self._distinct(column)
        names = [cells.label(x) for x in distinct]
        # "none" is a fair name for a class, but among numbered classes "NA" is a gap.
        numbered = all(cells.is_missing(x) or cells.is_value(x) for x in names)
        gaps = {x for x in names if cells.is_missing(x) and (numbered or x in ("NA", "NaN", "N/A", "#N/A"))}
        return np.array(["" if x in gaps else x for x in names], object)[codes]

    def _booleans(self, column: str) -> np.ndarray:
        codes, distinct = self._distinct(column)
        truths = words.truths(distinct)
        return np.array([truths.get(x, np.nan) for x in distinct], float)[codes]

    def _numbers(self, column: str) -> np.ndarray:
        values = self.stored[column]
        if self.written and values.dtype.kind in "fi":
            return np.asarray(pa.array(values).to_numpy(zero_copy_only=False), np.float64)
        if values.dtype.kind in "biuf":
            return values.to_numpy(np.float64, na_value=np.nan)
        typed = np.zeros(len(values), bool)
        if values.dtype == object:  # numbers among text, as a spreadsheet or JSON can hold
            typed = np.array([type(x) in (int, float) for x in values], bool)
        elif self.separator != ";" and "," not in (self.reading.decimal, *self._marks):
            try:
                return pa.array(values).cast(pa.float64()).to_numpy(zero_copy_only=False)
            except pa.ArrowException:
                pass
        if column not in self._parsed:
            result = np.empty(len(values))
            result[typed] = [float(str(x)) for x in values[typed]]
            result[~typed] = (self.take(~typed) if typed.any() else self)._parse(column, self._marks)
            self._parsed[column] = result
        return self._parsed[column].copy()

    @cached_property
    def _marks(self) -> dict[str, str]:
        texts = [x for x in self.columns[:200] if self.stored[x].dtype.kind not in "biuf"]
        samples = ([x for x in self.stored[name].iloc[:_SAMPLE] if isinstance(x, str)] for name in texts)
        # A column of notes or dates may hold something like a number, which is no evidence.
        return cells.marks_shown(x for s in samples if 2 * sum(map(cells.is_number, s)) > len(s) for x in s)

    def _parse(self, column: str, elsewhere: dict[str, str]) -> np.ndarray:
        codes, distinct = self._distinct(column)
        if all(cells.label(x) in ("0", "1") or not cells.is_number(x) for x in distinct):
            return self._booleans(column)
        mark = self.reading.decimal or self._decimal_mark(column, codes, distinct, elsewhere)
        return np.array([cells.number(x, mark) for x in distinct], float)[codes]

    def _decimal_mark(
        self, column: str, codes: np.ndarray, texts: list[str], elsewhere: dict[str, str]
    ) -> str:
        mend = self.reading.advice(
            "Write the numbers with a decimal point and no thousands separator", "--decimal . or --decimal ,"
        )
        shown = cells.marks_shown(texts)
        if len(shown) == 2:
            first, second = shown.values()
            problem = f"has another decimal mark than {first!r:.60}"
            self.refuse(codes == texts.index(second), column, problem, mend)
        if len(shown or elsewhere) == 1:
            return next(iter(shown or elsewhere))
        # What is left is whole, or like 1,234 or 1.234. Semicolons are the sign of a decimal comma.
        numbers = [x for x in texts if cells.is_number(x)]
        commas, points = ([x for x in numbers if mark in x] for mark in ",.")
        if self.separator == ";" and len(commas) == len(numbers):
            return ","
        unsure = commas or (points if self.separator == ";" and len(points) < len(numbers) else [])
        if unsure:
            problem = f"is ambiguous: it may be {cells.number(unsure[0], '.'):g} or "
            self.refuse(
                codes == texts.index(unsure[0]), column, f"{problem}{cells.number(unsure[0], ','):g}", mend
            )
        return "."


def distinct_names(names: Sequence[Any]) -> list[str]:
    """Trimmed, and told apart: a repeated name gets a second line, for which `Table.find` refuses it."""
    result: dict[str, None] = {}
    for position, name in enumerate(names):
        name = " ".join(cells.trimmed(cells.as_text(name)).split()) or f"Unnamed: {position}"
        result[f"{name}\n{position + 1}" if name in result else name] = None
    return list(result)
