"""Which columns of a table hold the data, and which only name its rows."""

from collections.abc import Collection, Sequence

import numpy as np

from gespi_torch.files import cells, names
from gespi_torch.files.table import Table, listed


def holds_numbers(table: Table, column: str) -> bool:
    """Generously, so that a column with many bad cells is reported rather than passed over."""
    if table.stored[column].dtype.kind in "biuf":
        return True
    texts = [x for x in table.sample(column) if not cells.is_missing(x)]
    values = sum(cells.is_value(x) for x in texts)
    letters = bool(texts) and {x.strip().lower() for x in texts} in ({"t", "f"}, {"y", "n"})
    return 5 * values > len(texts) or letters or names.is_score(column)


def holds_booleans(table: Table, column: str) -> bool:
    texts = [cells.label(x).lower() for x in table.sample(column) if not cells.is_missing(x)]
    return 2 * sum(x in cells.BOOLEANS for x in texts) > len(texts)


def _whole_numbers(table: Table, column: str) -> np.ndarray | None:
    """The column's first values, if they are all different whole numbers."""
    texts = [cells.label(str(x)) for x in table.stored[column].iloc[:1000].tolist()]
    whole = all(x.isascii() and x.isdigit() and len(x) < 19 for x in texts) and len(set(texts)) == len(texts)
    return np.array(list(map(int, texts))) if whole else None


def is_id(table: Table, column: str) -> bool:
    """Whether a column names or counts the rows, as a pandas or R index does."""
    if len(table.stored.columns) == 1 or names.is_score(column):
        return False
    if column.startswith("Unnamed: "):
        return _whole_numbers(table, column) is not None or column == "Unnamed: 0"
    if names.is_index(column) or names.is_id(column):
        return True
    if names.is_item(column):
        return not holds_numbers(table, column) or _whole_numbers(table, column) is not None
    # A first column that counts from 0 or 1. R calls its index X when it reads it back.
    unnamed = not table.has_header or column == "X"
    if column != table.stored.columns[0] or not (unnamed or any(map(names.is_score, table.columns))):
        return False
    values = _whole_numbers(table, column)
    return values is not None and len(values) > 2 and values[0] <= 1 and bool((np.diff(values) == 1).all())


def id_column(table: Table, exclude: Collection[str | None] = ()) -> str | None:
    """The column that best names the rows: one called an id, before an index or other text."""
    others = [x for x in table.columns if x not in exclude]
    found = [x for x in others if is_id(table, x)]
    found.sort(key=lambda x: (not names.is_id(x), names.is_index(x)))
    if not found and others[:1] == table.columns[:1] and not holds_numbers(table, others[0]):
        texts = table.sample(others[0])
        return others[0] if len(set(texts)) == len(texts) else None
    return found[0] if found else None


def label_columns(table: Table) -> list[str]:
    return [x for x in table.columns if cells.key(x.partition("\n")[0]) in names.LABELS]


def category_columns(table: Table) -> list[str]:
    """The columns of words that repeat."""
    words = [x for x in table.columns if not holds_numbers(table, x) and not is_id(table, x)]
    samples = {x: [text for text in table.sample(x) if not cells.is_missing(text)] for x in words}
    return [x for x, texts in samples.items() if 1 < len(set(texts)) < len(texts)]


def label_column(table: Table) -> str | None:
    """The column that is called label, class or the like; without a header, the one of repeated words."""
    found = label_columns(table) if table.has_header else category_columns(table)
    if len(found) > 1:
        mend = table.reading.advice("Keep one", "--label-column")
        raise ValueError(
            f"{table.name} has several columns that could be the labels: {listed(found)}. {mend}"
        )
    return found[0] if found else None


def numeric_columns(table: Table, exclude: Collection[str | None] = ()) -> list[str]:
    """The columns of numbers, or of yes and no, that are neither ids nor an index."""
    return [x for x in table.columns if x not in exclude and holds_numbers(table, x) and not is_id(table, x)]


def candidate_columns(table: Table, exclude: Collection[str | None] = ()) -> list[str]:
    """Every column that could be meant as numbers."""
    return numeric_columns(table, exclude)


def score_column(
    table: Table, name: str | None = None, *, exclude: Collection[str | None] = (), flag: str = "--column"
) -> str:
    """The column `name`, or else the only one that could be meant. `flag` is how the user can name one."""
    if name is not None:
        return table.column(name)
    if table.doubt:
        raise ValueError(table.doubt)
    found = numeric_columns(table, exclude)
    if not found:  # then its first cell will be reported
        found = [x for x in table.columns if x not in exclude and not is_id(table, x)]
        if len(found) != 1:
            raise ValueError(f"{table.name} has no column of numbers among {listed(table.columns)}.")
    if len(found) > 1:
        raise ValueError(f"{table.name} has several columns of numbers: {listed(found)}. Choose with {flag}.")
    return found[0]


def class_advice(classes: Sequence[str]) -> str:
    """The other mend for several columns of numbers: they may be meant as one a class."""
    return f", or head a column with each of {listed(classes)}" if classes else ""
