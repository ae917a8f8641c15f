"""Rows of totals, means or deviations at an edge of a table, which would pass for points.

Such a row equals a statistic of the other rows. So may a true point, and therefore two chances are
weighed: that an ordinary row agrees so closely (`arithmetic`), and that it looks so unlike the others
(`looks`). Where both together are rare, the row is no point. The chances are rough: only their orders of
magnitude matter.
"""

import itertools
import logging
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gespi_torch.files import cells, columns, words
from gespi_torch.files.summaries.arithmetic import (
    DEVIATION,
    GRAND_TOTAL,
    MEAN,
    RANKS,
    TOTAL,
    Match,
    Points,
    Sample,
)
from gespi_torch.files.summaries.looks import Looks
from gespi_torch.files.table import Table

logger = logging.getLogger("gespi_torch")
_EDGE_ROWS, _UNMARKED_ROWS, _SAMPLE_ROWS, _COLUMNS, _WORDED_COLUMNS, _GROUPS = 10, 5, 1000, 16, 6, 12
_RARE, _RARE_TOTAL, _RARE_AMONG_POINTS = 1e-3, 5e-3, 1e-5
_MORE_DIGITS = 0.01  # the chance that an ordinary number has them
# How many rows to try at the top and at the bottom.
_EDGES = [x for x in itertools.product(range(_EDGE_ROWS + 1), repeat=2) if 0 in x or max(x) <= 2][1:]


@dataclass(frozen=True)
class _Finding:
    """Rows that agree with statistics of the others.

    Attributes:
        doubts: How many of them might as well be points. A finding that does without those is the better.
        is_rare: Whether points would seldom be so. If not, they are only worth a notice.
        is_whole: Whether these are all such rows. Subtotals may also stand within the table.
    """

    rows: list[int]
    reason: str
    doubts: int = _EDGE_ROWS
    chance: float = 1
    is_rare: bool = True
    is_whole: bool = True


def without_summaries(table: Table) -> Table:
    """The table, unless it has such rows. They are refused, or dropped or kept if its reading says so."""
    while table.reading.summary_rows != "keep" and (found := _likeliest(table)):
        if not found.is_rare:
            logger.warning("%s It looks like the others, and was read as a point.", found.reason)
            break
        *others, last = map(str, table.stored.index[found.rows])
        rows = f"{table.row_word}s {', '.join(others)} and {last}" if others else f"{table.row_word} {last}"
        can_drop = found.is_whole and len(found.rows) < len(table)
        if table.reading.summary_rows != "drop" or not can_drop:
            rows = rows if found.is_whole else "every such row"
            raise ValueError(f"{found.reason} Remove {rows}{_advice(table.reading.summary_flag, can_drop)}")
        logger.warning("%s Dropped %s.", found.reason, rows)
        table = table.take(~np.isin(np.arange(len(table)), found.rows))
    return table


def _advice(flag: str | None, can_drop: bool) -> str:
    if flag is None:
        return ". A true point can be moved away from the edge of the table."
    return f", or give {flag.format('drop')}" * can_drop + f". For true points, give {flag.format('keep')}."


def _likeliest(table: Table) -> _Finding | None:
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # NaN agrees with nothing
        found = [*_Search(table).findings(), *_called_a_total(table)]
    return min(found, key=lambda x: (not x.is_rare, x.doubts, x.chance, -len(x.rows)), default=None)


def _called_a_total(table: Table) -> Iterator[_Finding]:
    """A last row that says what it is. Its numbers may be stale, or those of more rows than were saved."""
    last = len(table) - 1
    texts = table.row(last)
    if table.row_word == "row" and any(map(cells.is_number, texts.values())):
        for column, text in texts.items():
            if words.is_total(text) and (table.text(column) == text).sum() == 1:
                yield _Finding([last], f"{table.place(last, column)}: {text!r} looks like a row of totals.")


class _Search:
    """Rows are counted within `places`: both edges and a sample, or the whole of a small table."""

    def __init__(self, table: Table) -> None:
        self.table, size = table, len(table)
        edges = np.r_[: min(_EDGE_ROWS, size), max(size - _EDGE_ROWS, 0) : size]
        self.places = np.union1d(edges, np.arange(0, size, size // _SAMPLE_ROWS + 1))
        # A wide table may have a total under only one of its columns.
        filled = [column for column, text in table.row(-1).items() if text]
        tried = dict.fromkeys(filled[:_COLUMNS] + table.columns[:_COLUMNS])
        numeric = [x for x in tried if columns.is_mostly_numbers(table, x) and not columns.is_id(table, x)]
        self.worded = [x for x in table.columns if x in tried and x not in numeric][:_WORDED_COLUMNS]
        self.sample = Sample(table, self.places, numeric[:_COLUMNS])
        is_number = np.isfinite(self.sample.values)
        self.has_numbers = is_number.sum(1) > 0
        self.looks = Looks(table, self.places, self.worded, is_number)

    def findings(self) -> Iterator[_Finding]:
        rows = np.arange(len(self.places))
        for top, bottom in _EDGES:
            kept = (rows >= top) & (rows < len(rows) - bottom)
            if self.has_numbers[kept].sum() > 1:
                yield from self._judge(rows[~kept].tolist(), kept)
        if len(rows) == len(self.table) > 1:  # a class or group may have summaries of its own
            for column in self.worded:
                texts = np.array(self.looks.texts[column])
                groups, counts = np.unique(texts[texts != ""], return_counts=True)
                for group in groups[counts > 2] if 1 < (counts > 2).sum() <= _GROUPS else ():
                    yield from self._judge([rows[-1]], (texts == group) & (rows < rows[-1]), is_group=True)

    def _judge(self, rows: list[int], kept: np.ndarray, *, is_group: bool = False) -> Iterator[_Finding]:
        """Whether all of `rows` are summaries of the rows that are `kept`, or remarks beside such."""
        others = np.arange(len(kept)) != rows[0] if is_group else kept
        needs_mark = is_group or len(rows) > _UNMARKED_ROWS
        if needs_mark and self.looks.chance(rows[0], others) == 1:
            return
        points = Points(self.sample, kept)
        looks: dict[int, float] = {}
        matches: dict[int, Match] = {}
        for row in rows:
            look = self.looks.chance(row, others)
            found = points.matches(row, is_marked=look < 1)
            found = [x for x in found if len(rows) > 1 or _can_lead(x, look)]
            if found:
                matches[row] = min(found, key=lambda x: x.chance)
                has_more_digits = matches[row].has_more_digits and not self.looks.has_ids
                looks[row] = min(look, _MORE_DIGITS) if has_more_digits else look
            elif look == 1:
                return
        if not any(_can_lead(match, looks[row]) for row, match in matches.items()):
            return
        look = min(looks.values())  # rows that look alike are one oddity
        plain = [row for row in matches if looks[row] == 1]
        doubts = [row for row in plain if matches[row].chance > _RARE or not _can_lead(matches[row], 1)]
        # Two rows with one statistic are a tie. A doubtful row is no evidence beside a marked one.
        chances = {x.statistic: x.chance for row, x in matches.items() if look == 1 or row not in doubts}
        unexplained = self.has_numbers[rows].sum() - len(matches)
        chance = math.prod(chances.values()) * look * 5.0**unexplained * (_GROUPS if is_group else 1)
        is_rare = chance < (_RARE if look < 1 else self._rare_among_points(list(matches.values()), kept))
        if is_rare or (chance < _RARE and list(chances) == [MEAN]):
            whose = "one group" if is_group else f"the other {self.table.row_word}s"
            reason = f"{self.table.name}, {'; '.join(map(self._said, matches, matches.values()))} of {whose}."
            is_whole = not is_group and list(chances) != [GRAND_TOTAL]
            yield _Finding(self.places[rows].tolist(), reason, len(doubts), chance, is_rare, is_whole)

    def _rare_among_points(self, matches: list[Match], kept: np.ndarray) -> float:
        """The chance below which rows that look like points are none."""
        statistics = {match.statistic for match in matches}
        if statistics == {TOTAL}:
            rare = _RARE_TOTAL if matches[0].is_far else _RARE
            return rare / 5 if self.looks.has_ids else rare
        if kept.sum() < 4:  # fewer do not show what is usual
            return 0
        if len(statistics) > 1 and statistics & {TOTAL, MEAN}:
            return _RARE if statistics == {MEAN, DEVIATION} else _RARE_AMONG_POINTS
        if matches[0].is_far or (len(matches[0].columns) > 1 and not self.looks.has_ids):
            return _RARE_AMONG_POINTS
        return 0  # one number among its like is a point, however well it agrees with the mean

    def _said(self, row: int, match: Match) -> str:
        table, place, column = self.table, self.places[row], match.columns[0]
        name = next(
            (f" ({self.looks.texts[x][row]!r:.40})" for x in self.worded if self.looks.texts[x][row]), ""
        )
        where = f"{table.row_word} {table.stored.index[place]}{name}, column {column!r:.60}"
        return f"{where}: {table.row(place)[column]:.20} is the {match.statistic}"


def _can_lead(match: Match, look: float) -> bool:
    """Many a point is the maximum or the median, so those count only beside a mean or the like."""
    return match.statistic not in (*RANKS, "count") or (match.statistic == "median" and look < 1)
