"""How many of a file's items are successes."""

import collections

import numpy as np

from gespi_torch.files import cells, columns, names, words
from gespi_torch.files.account import listed
from gespi_torch.files.data import Data
from gespi_torch.files.table import Table

# Columns that say what an item is, and not how it fared: by their names, and by their values.
_TRAITS = (
    *names.GROUPS,
    "sex",
    "gender",
    "geschlecht",
    "sexe",
    "sexo",
    "site",
    "split",
    "date",
    "model",
    "run",
)
_TRAIT_VALUES = [set(x.split("/")) for x in ("m/f", "m/w", "male/female", "man/woman", "a/b", "train/test")]


def count_successes(data: Data, success: str | None = None) -> tuple[int, int]:
    """The successes and the total. `success` is the value that counts as one, if not yes or 1."""
    if data.file is not None and success is None:
        values = data.sample()
        if (odd := (values != 0) & (values != 1)).any():
            raise ValueError(f"{data.name}: item {data.ids()[odd.argmax()]!r} scores neither 1 nor 0.")
        return int(values.sum()), len(values)
    successes, total = data.table.find("successes"), data.table.find("total", "trials", "n")
    if data.column is None and success is None and successes and total:
        return _from_counts(data, successes, total)
    column = _outcome_column(data, success)
    if success is not None:
        return _equal_to(data, column, success)
    found = _values(data.table, column)
    if len(found) == 2 and not words.mostly_truths(_filled(data.table, column)):
        place = f"{data.name}, column {column!r:.60}"
        raise ValueError(f"{place}, holds {listed(found)}. Say which is a success with --success.")
    data.keep_complete(booleans=[column])
    return int(data.table.booleans(column).sum()), len(data.table)


def _from_counts(data: Data, successes: str, total: str) -> tuple[int, int]:
    k, n = data.numbers([successes, total], finite=True).astype(float).T
    data.table.refuse((n < 0) | (n % 1 != 0), total, "is not a count")
    data.table.refuse((k < 0) | (k % 1 != 0) | (k > n), successes, "is not a count up to the total")
    return int(k.sum()), int(n.sum())


def _equal_to(data: Data, column: str, success: str) -> tuple[int, int]:
    """A third value, or two of which neither is the success, is likelier a slip than a failure."""
    data.keep_complete(labels=[column])
    labels = np.array([x.casefold() for x in data.table.labels(column)], object)
    is_success = labels == cells.label(success).casefold()
    failures = collections.Counter(labels[~is_success])
    if len(failures) > 1:
        failure = failures.most_common(1)[0][0]
        bad = ~is_success & (labels != failure)
        data.table.refuse(bad, column, f"is neither {success!r:.60} nor {failure!r:.60}", "Keep two values.")
    return int(is_success.sum()), len(labels)


def _filled(table: Table, column: str) -> list[str]:
    return [cells.label(x).casefold() for x in table.sample(column) if not cells.is_missing(x)]


def _values(table: Table, column: str) -> list[str]:
    """The one or two values that make up most of a column, as an outcome's do in any language."""
    filled = _filled(table, column)
    commonest = dict(collections.Counter(filled).most_common(2))
    is_few = len(filled) > len(commonest) and sum(commonest.values()) >= 0.75 * len(filled)
    return list(commonest) if is_few else []


def _could_be_outcome(table: Table, column: str) -> bool:
    """Though it holds no yes or no that is known: two values, ticks among blanks, or nothing."""
    values = _values(table, column)
    if cells.key(column) in _TRAITS or names.is_remark(column) or set(values) in _TRAIT_VALUES:
        return False
    if not _filled(table, column):
        return columns.doubt_about(table, column) is not None
    is_ticked = len(values) == 1 and len(_filled(table, column)) < len(table.sample(column))
    return len(values) == 2 or is_ticked


def _outcome_column(data: Data, success: str | None) -> str:
    table = data.table
    if data.column is not None or table.doubt or len(table.columns) == 1:
        return data.score_column()
    usable = [x for x in table.columns if not columns.is_id(table, x)]
    if success is not None:
        found = [x for x in usable if cells.label(success).casefold() in _filled(table, x)]
    else:
        found = [x for x in usable if words.mostly_truths(_filled(table, x))]
        others = [x for x in usable if x not in found and _could_be_outcome(table, x)]
        if len(found) == 1 and names.is_outcome(found[0]):  # it is meant, rather than a `site` of A and B
            others = list(filter(names.is_outcome, others))
        found = [x for x in usable if x in found or x in others]
    if len(found) > 1:
        raise ValueError(
            f"{data.name} has several columns that could be the outcome: {columns.described(table, found)}. "
            "Choose with --column."
        )
    return found[0] if found else data.score_column()
