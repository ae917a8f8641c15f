"""Which columns of a table hold the data, and which only name its rows."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from gespi_torch.files import cells, names, words
from gespi_torch.files.table import Table, listed

_R_INDEX = re.compile(r"X(\.\d+)?")
# A spreadsheet's error in any language, such as #WERT!, a formula, and short forms such as k.A. or n/d.
_NO_VALUE = re.compile(r"#(?![\dA-Fa-f]{3,8}$)[^\sa-z]+|=.*[A-Z]\$?\d.*|[^\W\d_][./] ?[^\W\d_]\.?")


def holds_numbers(table: Table, column: str) -> bool:
    """Generously, so that a column with many bad cells is reported rather than passed over."""
    if table.stored[column].dtype.kind in "biuf":
        return True
    texts = [x for x in table.sample(column) if not cells.is_missing(x)]
    values = sum(cells.is_value(x) for x in texts)
    letters = bool(texts) and {x.strip().lower() for x in texts} in ({"t", "f"}, {"y", "n"})
    return 5 * values > len(texts) or letters or names.is_score(column)


def is_mostly_numbers(table: Table, column: str) -> bool:
    if table.stored[column].dtype.kind in "biuf":
        return True
    sample = table.sample(column)
    texts = [x for x in sample[:: len(sample) // 20 + 1] if not cells.is_missing(x)]
    return 2 * sum(map(cells.is_number, texts)) > len(texts)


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
    if names.is_index(column):  # an index of 0.53 is a measure
        return not _has_fractions(table, column)
    if names.is_id(column):
        return True
    if names.is_item(column):
        return not holds_numbers(table, column) or _whole_numbers(table, column) is not None
    return _counts_rows(table, column)


def _has_fractions(table: Table, column: str) -> bool:
    texts = map(cells.label, table.sample(column)[:50])
    return any(cells.is_number(x) and re.search(r"[.,](?!\d{3}$)\d", x) for x in texts)


def _counts_rows(table: Table, column: str) -> bool:
    """A first column that counts from 0 or 1, or one of the indexes that R adds at each saving."""
    heads = table.stored.columns
    is_from_r = bool(_R_INDEX.fullmatch(column))
    if column != heads[0]:
        before = heads[: heads.get_loc(column)] if is_from_r else [column]
        if not is_from_r or not all(names.is_index(x) or _R_INDEX.fullmatch(x) for x in before):
            return False
    has_score = any(map(names.is_score, heads))
    values = _whole_numbers(table, column) if is_from_r or has_score or not table.has_header else None
    if values is None or len(values) <= 2 or (column == heads[-1] and is_from_r):
        return False
    is_counting = values[0] <= 1 and bool((np.diff(values) == 1).all())
    # Rows that were picked or sorted keep their old numbers.
    return is_counting or (is_from_r and has_score and column != heads[0])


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
    worded = [x for x in table.columns if not holds_numbers(table, x) and not is_id(table, x)]
    samples = {x: [text for text in table.sample(x) if not cells.is_missing(text)] for x in worded}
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


def doubt_about(table: Table, column: str) -> str | None:
    """Why a column that does not read as numbers could be meant as numbers, if it could."""
    sample = table.sample(column)
    filled = [x for x in sample if not cells.is_missing(x) and not _NO_VALUE.fullmatch(x.strip())]
    if not filled:
        is_named = table.has_header and not column.startswith("Unnamed: ")
        if names.is_remark(column) or not (is_named or any(map(str.strip, sample))):
            return None
        has_formulas = any(x.startswith((cells.NO_RESULT, "=")) for x in sample)
        return "formulas without values" if has_formulas else "empty"
    if cells.mostly_with_units(filled):
        return f"numbers with units, such as {next(x for x in filled if cells.unit(x) is not None)!r:.30}"
    is_one_letter = len(set(filled)) == len(filled[0]) == 1 and filled[0].isascii()  # the F of female
    return "yes and no" if words.mostly_truths(filled) and not is_one_letter else None


def candidate_columns(table: Table, exclude: Collection[str | None] = ()) -> list[str]:
    """Every column that could be meant as numbers: the `numeric_columns`, and those with a doubt."""
    others = [x for x in table.columns if x not in exclude and not is_id(table, x)]
    return [x for x in others if holds_numbers(table, x) or doubt_about(table, x)]


def _rivals_a_score(table: Table, column: str) -> bool:
    """A measurement does. An empty `site`, a few doses, a time of day or a yes and no do not."""
    measured = {x for x in table.sample(column) if cells.unit(x) is not None and ":" not in x}
    return names.mentions_a_score(column) or len(measured) > min(10, len(table) / 2)


def described(table: Table, chosen: Sequence[str]) -> str:
    """The names of columns, and what is amiss with any of them."""
    doubts = [None if is_mostly_numbers(table, x) else doubt_about(table, x) for x in chosen[:12]]
    shown = [f"{x!r:.60}" + f" ({why})" * bool(why) for x, why in zip(chosen, doubts, strict=False)]
    return ", ".join(shown) + (f" and {len(chosen) - 12:,} more" if len(chosen) > 12 else "")


def score_column(
    table: Table, name: str | None = None, *, exclude: Collection[str | None] = (), flag: str = "--column"
) -> str:
    """The column `name`, or else the only one that could be meant. `flag` is how the user can name one."""
    if name is not None:
        return table.column(name)
    if table.doubt:
        raise ValueError(table.doubt)
    found = candidate_columns(table, exclude)
    numeric = [x for x in found if holds_numbers(table, x)]
    if len(numeric) == 1 and names.is_score(numeric[0]):
        found = [x for x in found if x in numeric or _rivals_a_score(table, x)]
    if not found:  # then its first cell will be reported
        found = [x for x in table.columns if x not in exclude and not is_id(table, x)]
        if len(found) != 1:
            raise ValueError(f"{table.name} has no column of numbers among {listed(table.columns)}.")
    if len(found) > 1:
        what = "of numbers" if found == numeric else "that could be meant"
        raise ValueError(
            f"{table.name} has several columns {what}: {described(table, found)}. Choose with {flag}."
        )
    return found[0]


def class_advice(classes: Sequence[str]) -> str:
    """The other mend for several columns of numbers: they may be meant as one a class."""
    return f", or head a column with each of {listed(classes)}" if classes else ""
