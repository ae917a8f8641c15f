"""A stratum for each item of a score file: from a table that lists the items, or from their folders."""

import collections
import posixpath
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from gespi_torch.files import columns, names
from gespi_torch.files.account import Account, listed
from gespi_torch.files.atomic import PathLike
from gespi_torch.files.read import read_table
from gespi_torch.files.table import Reading, Table


@dataclass(frozen=True)
class Strata:
    names: list[str]
    account: Account | None = None


def strata_of_folders(ids: Sequence[str], name: str) -> Strata:
    """The folder inside the class's: `indoors`, of `cat/indoors/1.jpg`."""
    for item in ids:
        if item.count("/") < 2:
            raise ValueError(
                f"The image {item!r} of {name} is in no folder inside its class's, as cat/indoors/1.jpg is. "
                "Give the strata in a table."
            )
    return Strata([_plain(item).split("/")[1] for item in ids])


def read_strata(path: PathLike, ids: Sequence[str], column: str | None) -> Strata:
    """The table names each item by its id, which may follow further folders and may lack its extension."""
    table, ids = read_table(path), [_plain(item) for item in ids]
    endings = {ending for name in table.columns for ending in _endings(name)}
    if not endings.isdisjoint(ids):  # among words alone, a row of data passes for a header
        table = read_table(path, Reading(header=False))
    rows = {name: _rows(table, name, ids) for name in table.columns if name != column}
    key = max(rows, key=lambda name: (sum(map(bool, rows[name])), -sum(map(len, rows[name]))), default=None)
    if key is None or not any(rows[key]):
        raise ValueError(f"{table.name} has no column of the images' ids, such as {ids[0]!r}.")
    column = _strata_column(table, key) if column is None else table.column(column)
    values, strata = table.labels(column, gaps=True), []
    for item, own in zip(ids, rows[key], strict=True):
        found = sorted({str(values[row]) for row in own if values[row]})
        if len(found) != 1:
            fault = f"several strata, {listed(found)}," if found else "no stratum"
            raise ValueError(f"{table.name} has {fault} for the image {item!r}. Give it one.")
        strata.append(found[0])
    _refuse_two_spellings(table.name, strata)
    return Strata(strata, table.account(key, column))


def _refuse_two_spellings(name: str, strata: Sequence[str]) -> None:
    spellings: dict[str, str] = {}
    for stratum in dict.fromkeys(strata):
        first = spellings.setdefault(unicodedata.normalize("NFKC", stratum).casefold().rstrip("."), stratum)
        if first != stratum:
            raise ValueError(f"{name} has the strata {listed([first, stratum])}. Spell them alike, or apart.")


def _plain(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip().replace("\\", "/"))


def _endings(text: str) -> Iterator[str]:
    parts = _plain(text).split("/")
    return ("/".join(parts[start:]) for start in range(len(parts)))


def _rows(table: Table, column: str, ids: Sequence[str]) -> list[list[int]]:
    """For each id, the rows that name it. A row that gives it exactly comes before one that ends with it."""
    exact, ending = collections.defaultdict(list), collections.defaultdict(list)
    for row, text in enumerate(table.text(column)):
        exact[_plain(text)].append(row)
        for name in _endings(text):
            ending[name].append(row)
    return [exact.get(x) or ending.get(x) or ending.get(posixpath.splitext(x)[0], []) for x in ids]


def _strata_column(table: Table, key: str) -> str:
    if (named := table.find("stratum", "strata")) is not None:
        return named
    passed_over = {key, *columns.label_columns(table), *filter(names.is_remark, table.columns)}
    others = [name for name in table.columns if name not in passed_over and not names.is_index(name)]
    if len(others) != 1:
        fault = f"could have its strata in {listed(others)}" if others else "has no column of strata"
        raise ValueError(f"{table.name} {fault}. Choose one with --strata-column.")
    return others[0]
