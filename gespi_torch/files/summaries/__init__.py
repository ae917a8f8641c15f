"""Rows of totals, means or deviations at an edge of a table, which would pass for points.

Such a row equals a statistic of the other rows. So may a true point, and therefore two chances are
weighed: that an ordinary row agrees so closely (`arithmetic`), and that it looks so unlike its neighbours
(`looks`). Where both together are rare, the row is no point (`search`). The chances are rough: only their
orders of magnitude matter.
"""

import logging

import numpy as np

from gespi_torch.files.summaries.search import find_summaries
from gespi_torch.files.table import Table

logger = logging.getLogger("gespi_torch")


def without_summaries(table: Table) -> Table:
    """The table, unless it has such rows. They are refused, or dropped or kept if its reading says so."""
    if table.reading.summary_rows == "keep":
        return table
    while (found := find_summaries(table)) is not None:
        if not found.is_rare:
            logger.warning("%s It looks like the others, and was read as a point.", found.reason)
            break
        rows = _named(table, found.rows)
        if not found.is_whole:
            raise ValueError(f"{found.reason} Remove every such row{_advice(table, can_drop=False)}")
        if table.reading.summary_rows != "drop" or len(found.rows) == len(table):
            raise ValueError(f"{found.reason} Remove {rows}{_advice(table, can_drop=len(table) > 1)}")
        logger.warning("%s Dropped %s.", found.reason, rows)
        keep = np.ones(len(table), bool)
        keep[found.rows] = False
        table = table.take(keep)
    return table


def _named(table: Table, rows: list[int]) -> str:
    *others, last = (str(table.stored.index[row]) for row in sorted(rows))
    return f"{table.row_word}s {', '.join(others)} and {last}" if others else f"{table.row_word} {last}"


def _advice(table: Table, *, can_drop: bool) -> str:
    flag = table.reading.summary_flag
    if flag is None:
        return ". A true point can be moved away from the edge of the table."
    keep = f"For true points, give {flag.format('keep')}."
    return f", or give {flag.format('drop')}. {keep}" if can_drop else f". {keep}"
