"""Which columns a detector sees, and their values."""

import logging
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gespi_pipelines.outliers.tables import Opened, Options, label_column, names_of, open_table, outlier_flags
from gespi_torch.core import one_of
from gespi_torch.files import Account, Table, cells, columns, listed

logger = logging.getLogger("gespi_torch")
_LARGEST = 1e150  # its square, which scaling takes, is finite


@dataclass(frozen=True)
class Features:
    numbers: list[str]
    text: list[str]


@dataclass(frozen=True, eq=False)
class Rows:
    table: Table
    features: Features
    numbers: np.ndarray  # [rows, columns]; NaN where a cell is to be imputed
    text: np.ndarray  # [rows, columns]
    id_column: str | None
    flags: np.ndarray | None

    def __len__(self) -> int:
        return len(self.table)

    def ids(self) -> np.ndarray:
        """Their own, or else the rows' numbers."""
        if self.id_column is None:
            return self.table.stored.index.to_numpy().astype(str)
        return self.table.text(self.id_column)

    def account(self) -> Account:
        features = map(self.table.column, (*self.features.numbers, *self.features.text))
        return self.table.account(*features)

    def take(self, places: np.ndarray) -> "Rows":
        """`places` must be in order."""
        table = self.table.take(np.isin(np.arange(len(self)), places))
        flags = None if self.flags is None else self.flags[places]
        return Rows(table, self.features, self.numbers[places], self.text[places], self.id_column, flags)

    def hashes(self) -> np.ndarray:
        """A number for each row, equal where the features are."""
        frame = pd.concat([pd.DataFrame(self.numbers), pd.DataFrame(self.text)], axis=1, ignore_index=True)
        return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def read_rows(role: str, source: Any, options: Options, features: Features | None = None) -> Rows:
    """A table with its labels, if it has any. By default it chooses its own features."""
    opened = open_table(role, source, options)
    label = label_column(opened, options)
    if label is None and (names_of(options.get("inlier")) or names_of(options.get("outlier"))):
        raise ValueError(f"{opened.table.name} has no column called label. Name it with --label-column.")
    return rows_of(opened, features or choose_features(opened, label, options), options, label)


def choose_features(opened: Opened, label: str | None, options: Options) -> Features:
    table = opened.table
    if table.doubt:
        raise ValueError(table.doubt)
    chosen, text = ([table.column(x) for x in names_of(options.get(key))] for key in ("columns", "text"))  # type: ignore[arg-type]
    dropped = [table.column(x) for x in names_of(options.get("drop"))]
    if label in (*chosen, *text):
        raise ValueError(f"{table.name}: {label!r} holds the labels, so it cannot be a feature too.")
    used = chosen or opened.matrix
    if not used:
        name = _id_column(opened, options, label)
        used = [x for x in table.columns if x in text or (x != name and _is_feature(table, x))]
    used = [x for x in dict.fromkeys(used) if x != label and x not in dropped]
    if not used:
        raise ValueError(f"{table.name} has no feature among {listed(table.columns)}. Choose with --columns.")
    for column in used:
        table.column(column.partition("\n")[0])  # refuses a name that is there twice
    numbers = [x for x in used if x not in text and _holds_numbers(table, x)]
    features = Features(numbers, [x for x in used if x not in numbers])
    others = [x for x in table.columns if x not in (*used, label)]
    logger.info(
        "%s: %d feature(s)%s.%s%s",
        table.name,
        len(used),
        f", with categories in {listed(features.text)}" if features.text else "",
        f" Labels: {listed([label])}." if label else "",
        f" Left out: {listed(others)}." if others else "",
    )
    return features


def _is_feature(table: Table, column: str) -> bool:
    """Not an id, an empty column, or text that seldom repeats, as notes and dates do."""
    if columns.is_id(table, column):
        return False
    filled = [x for x in table.sample(column) if not cells.is_missing(x)]
    if not filled:
        return not _gaps(table, column).all()
    return _holds_numbers(table, column) or len(set(filled)) <= max(10, len(filled) / 2)


def _holds_numbers(table: Table, column: str) -> bool:
    """Also numbers such as (2.5), $3 or 4 kg, so that they are reported rather than taken for text."""
    if columns.holds_numbers(table, column):
        return True
    filled = [x for x in table.sample(column) if not cells.is_missing(x)]
    if cells.mostly_with_units(filled) and len(set(filled)) > min(
        10, len(filled) / 2
    ):  # a few doses are categories
        return True
    bare = [re.sub(r"^[^\w<>#]+|[^\w+]+$", "", x) for x in filled]
    return 2 * sum(map(cells.is_number, bare)) > len(bare)


def _category(text: str) -> str:
    """One category, however it is typed.

    >>> _category("New  York."), _category("3.0")
    ('new york', '3')
    """
    return " ".join(cells.label(unicodedata.normalize("NFKC", text)).casefold().split()).removesuffix(".")


def unseen_categories(source: Rows, rows: Rows) -> list[str]:
    """Notes on text that the detector cannot have met, which is often another spelling."""
    notes = []
    for column, known, found in zip(source.features.text, source.text.T, rows.text.T, strict=True):
        if new := sorted(set(found) - set(known)):
            notes.append(
                f"{rows.table.name}, column {column!r:.60}, has {listed(new, 5)}, which {source.table.name} "
                "has not. Check the spelling: a new category alone seldom makes a row an outlier."
            )
    return notes


def _id_column(opened: Opened, options: Options, label: str | None) -> str | None:
    if (name := options.get("id_column")) is not None:
        return opened.table.column(str(name))
    kept = [*(opened.matrix or ()), *names_of(options.get("columns")), *names_of(options.get("text"))]
    return columns.id_column(opened.table, [label, *map(opened.table.find, kept)])


def rows_of(opened: Opened, features: Features, options: Options, label: str | None = None) -> Rows:
    """Columns are matched by name, so their order may differ between tables."""
    table = opened.table
    missing = one_of("missing", options.get("missing", "refuse"), ("refuse", "drop", "impute"))
    for feature in (*features.numbers, *features.text):
        if table.find(feature) is None:
            raise ValueError(
                f"{table.name} has no column {feature!r}, which the detector is fitted on; it has "
                f"{listed(table.columns)}. Add the column, or leave it out with --drop."
            )
    numbers, text = ([table.column(x) for x in part] for part in (features.numbers, features.text))
    if missing == "drop":
        table = table.complete(numbers=numbers, labels=[label] if label else [])
    values = np.empty((len(table), len(numbers)))
    categories = np.empty((len(table), len(text)), object)
    for j, column in enumerate(numbers):
        values[:, j] = _numbers(table, column, impute=missing == "impute")
    for j, column in enumerate(text):
        codes, found = pd.factorize(table.text(column))
        categories[:, j] = np.array([_category(x) for x in found], object)[codes]
    name = _id_column(opened, options, label)
    flags = None if label is None else outlier_flags(table, label, options)
    return Rows(table, features, values, categories, None if name in (*numbers, *text) else name, flags)


def _gaps(table: Table, column: str) -> np.ndarray:
    if table.stored[column].dtype.kind in "biuf":
        return table.stored[column].isna().to_numpy()
    codes, found = pd.factorize(table.text(column))
    return np.array([cells.is_missing(x) for x in found])[codes]


def _numbers(table: Table, column: str, *, impute: bool) -> np.ndarray:
    gaps = _gaps(table, column)
    if not impute:
        mend = (
            "Leave the column out with --drop."
            if gaps.all()
            else "Fill it, or give --impute or --drop-missing."
        )
        table.refuse(gaps, column, "is a gap", mend)
    values = np.full(len(table), np.nan)
    if not gaps.all():
        values[~gaps] = (table.take(~gaps) if gaps.any() else table).numbers(column)
    table.refuse(
        np.abs(values) > _LARGEST, column, "is too large", "Give a finite number, or --drop the column."
    )
    return values
