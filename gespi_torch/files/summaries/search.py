"""Which rows at the edges of a table are summaries of the rest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gespi_torch.files import cells, columns, names, words
from gespi_torch.files.summaries.arithmetic import DEVIATION, GRAND_TOTAL, MEAN, TOTAL, Body, Match, Numbers
from gespi_torch.files.summaries.looks import Look, Names, edge_looks, name_of
from gespi_torch.files.table import Table

_EDGE_ROWS, _UNMARKED_ROWS, _SAMPLE_ROWS, _NAME_ROWS = 10, 3, 1000, 100
_LEAST_POINTS = 4  # fewer do not show what is usual
_COLUMNS, _GROUPS, _UNMARKED_CELLS = 16, 12, 5_000_000
_RARE, _RARE_TOTAL, _RARE_AMONG_POINTS = 1e-3, 5e-3, 1e-5
_MORE_DIGITS = 0.01  # the chance that an ordinary number has them


@dataclass(frozen=True)
class Finding:
    """Rows that agree with statistics of the others.

    Attributes:
        rows: Their places in the table.
        is_rare: Whether points would seldom be so. If not, they are only worth a notice.
        is_whole: Whether these are all such rows. Subtotals may also stand within the table.
    """

    rows: list[int]
    reason: str
    chance: float = 0
    is_rare: bool = True
    is_whole: bool = True


def find_summaries(table: Table) -> Finding | None:
    with np.errstate(all="ignore"):  # a statistic of too few numbers is NaN, and agrees with nothing
        found = [x for depth in _depths(table) for x in _Search(table, depth).findings()]
    found += _called_a_total(table)
    return min(found, key=lambda x: (not x.is_rare, x.chance), default=None)


def _depths(table: Table) -> list[int]:
    """Points are most of a table, unless it is short and a cell names a summary: then they may be few."""
    if len(table) <= 2:
        return []
    half, most = min(_EDGE_ROWS, len(table) // 2), min(_EDGE_ROWS, len(table) - 3)
    if most > half and any(map(words.names_a_summary, map(name_of, table.stored.iloc[:, 0].tolist()))):
        return [half, most]
    return [half]


def _called_a_total(table: Table) -> list[Finding]:
    """A last row that says what it is. Its numbers may be stale, or those of more rows than were saved."""
    last = table.row(-1)
    if table.row_word != "row" or not any(map(cells.is_number, last)):
        return []
    for column, text in zip(table.columns, last, strict=True):
        if words.is_total(text) and (table.text(column) == text).sum() == 1:
            reason = f"{table.place(len(table) - 1, column)}: {text!r} looks like a row of totals."
            return [Finding([len(table) - 1], reason, chance=1)]
    return []


def _spread(size: int, most: int) -> np.ndarray:
    """The rows at both edges, and about `most` from all along."""
    edges = np.r_[: min(_EDGE_ROWS, size), max(size - _EDGE_ROWS, 0) : size]
    return np.union1d(edges, np.arange(0, size, size // most + 1))


class _Search:
    """Among `depth` rows at each edge. Rows are counted within `places`: the whole of a small table."""

    def __init__(self, table: Table, depth: int) -> None:
        self.table = table
        self.places = _spread(len(table), _SAMPLE_ROWS)
        self.size = len(self.places)
        self.depth = depth
        self.numeric, self.worded = self._columns()
        rows = _spread(len(table), _NAME_ROWS)
        self.names = [Names(self._texts(x, rows), names.is_index(x)) for x in self.worded]
        if len(table.columns) > 1 and table.columns[0] in self.numeric:  # it may number the rows all the same
            texts = self._texts(table.columns[0], rows)
            if 3 * len(set(filter(str.isdecimal, texts))) > 2 * len(texts):
                self.names.append(Names(texts, is_index=True))
        self.top = edge_looks(self.names, self._apart(rows))
        self.bottom = edge_looks([x.reversed() for x in self.names], self._apart(rows[::-1]))
        if not (self.top[0].is_marked or self.bottom[0].is_marked):  # then a large table is not worth more
            self.numeric = self.numeric[: max(2, _UNMARKED_CELLS // len(table))]
        self.numbers = Numbers(table, self.places, self.numeric)

    def _columns(self) -> tuple[list[str], list[str]]:
        """Some that hold numbers, and some that do not. A wide table may have a total under only one."""
        table = self.table
        pairs = list(zip(table.columns, table.row(-1), strict=True))
        filled = [column for column, text in pairs if text]
        numeric: list[str] = []
        worded: list[str] = []
        for column in dict.fromkeys(table.columns[:_COLUMNS] + filled[: 2 * _COLUMNS]):
            is_data = columns.is_mostly_numbers(table, column) and not columns.is_id(table, column)
            (numeric if is_data else worded).append(column)
        numeric.sort(key=lambda column: column not in filled[: 2 * _COLUMNS])
        return numeric[:_COLUMNS], worded[:_COLUMNS]

    def _texts(self, column: str, rows: np.ndarray) -> list[str]:
        return [name_of(x) for x in self.table.stored[column].iloc[rows].tolist()]

    def _apart(self, rows: np.ndarray) -> np.ndarray:
        """Whether each of the first rows lies beyond the table's only break: empty lines, or words alone."""
        numbers = self.table.stored.index[rows].to_numpy()
        skipped = np.abs(numbers - numbers[0]) - np.abs(rows - rows[0])
        breaks = np.diff(skipped) > 0
        is_apart = np.zeros(self.depth, bool)
        if breaks.any() and not breaks[self.depth :].any():
            is_apart[: np.flatnonzero(breaks)[-1] + 1] = True
        for column in self.numeric[:1]:
            for i, text in enumerate(self._texts(column, rows[: self.depth])):
                if text and not any(map(str.isdigit, text)) and not cells.is_value(text):
                    is_apart[: i + 1] = True
        return is_apart

    def _look(self, row: int) -> Look:
        from_end = self.size - 1 - row
        if from_end < self.depth:
            return self.bottom[from_end]
        return self.top[row] if row < self.depth else Look()

    def findings(self) -> Iterator[Finding]:
        if not self.numeric:
            return
        top, bottom = (_marked_depth(looks) for looks in (self.top, self.bottom))
        ends = {(count, 0) for count in range(1, top + _UNMARKED_ROWS + 1)}
        ends |= {(0, count) for count in range(1, bottom + _UNMARKED_ROWS + 1)}
        ends.add((top or 1, bottom or 1))
        for first, last in sorted(ends):
            if first + last <= self.size - 2 and max(first, last) <= _EDGE_ROWS:
                kept = np.zeros(self.size, bool)
                kept[first : self.size - last] = True
                yield from self._judge(np.flatnonzero(~kept).tolist(), kept)
        if bottom and self.size == len(self.table):
            for kept in self._groups(bottom):
                yield from self._judge([self.size - 1], kept, "of one group")

    def _groups(self, marked: int) -> Iterator[np.ndarray]:
        """The rows of each class or group, which may have summaries of their own."""
        for column in self.worded:
            texts = self.table.text(column)
            texts[-marked:] = ""
            found, counts = np.unique(texts[texts != ""].astype(str), return_counts=True)
            if 1 < (counts > 2).sum() <= _GROUPS:
                yield from (texts == group for group in found[counts > 2])

    def _judge(self, rows: list[int], kept: np.ndarray, group: str = "") -> Iterator[Finding]:
        """Whether all of `rows` are summaries of the rows that are `kept`, or remarks beside such."""
        body = Body(self.numbers, kept)
        matches: dict[int, Match] = {}
        for row in rows:
            look = self._look(row)
            match = body.match(row, is_marked=look.is_marked and not group)
            if match is not None and _is_telling(look, match):
                matches[row] = match
            elif not look.is_marked:
                return
        with_numbers = np.isfinite(self.numbers.values[rows]).any(1).sum()
        if not matches or 2 * len(matches) < with_numbers:
            return
        # Two rows with one statistic are a tie, and rows that look alike are one oddity.
        chances = {match.statistic: match.chance for match in matches.values()}
        strangeness = min(_strangeness(self._look(row), match) for row, match in matches.items())
        chance = math.prod(chances.values()) * strangeness * (_GROUPS if group else 1)
        is_rare = chance < (_RARE if strangeness < 1 else self._rare_among_points(matches))
        if is_rare or (chance < _RARE and list(chances) == [MEAN]):
            places = self.places[rows].tolist()
            is_whole = not group and GRAND_TOTAL not in chances
            # Of two findings that agree equally well, the one that takes its remarks along is the better.
            yield Finding(places, self._reason(matches, group), chance / len(rows), is_rare, is_whole)

    def _rare_among_points(self, matches: dict[int, Match]) -> float:
        """The chance below which rows that look like points are none."""
        statistics = {match.statistic for match in matches.values()}
        if any(match.statistic == TOTAL and match.is_far for match in matches.values()):
            return _RARE if any(self._look(row).has_usual_id for row in matches) else _RARE_TOTAL
        if self.size - len(matches) < _LEAST_POINTS:
            return 0
        if len(statistics) > 1 and statistics & {TOTAL, MEAN}:
            return _RARE if statistics == {MEAN, DEVIATION} else _RARE_AMONG_POINTS
        row, match = next(iter(matches.items()))
        if match.is_far or (len(match.columns) > 1 and not self._look(row).has_usual_id):
            return _RARE_AMONG_POINTS
        return 0  # one number among its like is a point, however well it agrees with the mean

    def _reason(self, matches: dict[int, Match], group: str) -> str:
        table, parts = self.table, []
        for row, match in matches.items():
            place = int(self.places[row])
            texts = dict(zip(table.columns, table.row(place), strict=True))
            name = next((f" ({texts[x]!r:.40})" for x in self.worded if name_of(texts[x])), "")
            where = f"{table.row_word} {table.stored.index[place]}{name}"
            column = match.columns[0]
            parts.append(f"{where}, column {column!r:.60}: {texts[column]:.20} is the {match.statistic}")
        return f"{table.name}, {'; '.join(parts)} {group or f'of the other {table.row_word}s'}."


def _marked_depth(looks: list[Look]) -> int:
    return next((i for i, look in enumerate(looks) if not look.is_marked), len(looks))


def _is_telling(look: Look, match: Match) -> bool:
    """A value that many of the points have says nothing, even in a row with a strange id."""
    is_common = match.chance > 0.5 and not (match.is_far or look.is_named)
    return not is_common and match.chance * _strangeness(look, match) < 0.1


def _strangeness(look: Look, match: Match) -> float:
    if match.has_more_digits and not look.has_usual_id:
        return min(look.chance, _MORE_DIGITS)
    return look.chance if look.is_marked else 1
