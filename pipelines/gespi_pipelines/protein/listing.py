"""The table that lists proteins and their files."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from gespi_torch.core import spreadsheet_cell
from gespi_torch.files import Account, PathLike, read_table
from gespi_torch.files.cells import is_missing

_FILES = ("predicted", "experimental", "pae", "plddt", "alignment")
_SHOWN = 10


@dataclass(frozen=True)
class Row:
    id: str
    group: str
    files: dict[str, Path]
    chains: dict[str, str]


@dataclass(frozen=True)
class Listing:
    path: PathLike
    rows: list[Row]
    account: Account


def read_listing(path: PathLike, required: Sequence[str], optional: Sequence[str]) -> Listing:
    table, folder = read_table(path), Path(path).parent
    columns = {name: table.column(name) for name in required}
    columns |= {name: found for name in optional if (found := table.find(name))}
    texts = {name: table.text(column) for name, column in columns.items()}
    for name in required:
        table.refuse(texts[name] == "", columns[name], "is empty", "Fill it in, or remove the row.")
    repeats = pd.Index(texts["id"]).duplicated()
    table.refuse(repeats, columns["id"], "is there twice", "Give each row an id of its own.")
    rows = []
    for values in zip(*texts.values(), strict=True):
        cells = {name: _unguarded(x) for name, x in zip(texts, values, strict=True)}
        name = cells.pop("id")
        group = cells.pop("group", "")
        given = {key: x for key, x in cells.items() if key in required or not is_missing(x)}
        files = {key: _located(folder, x) for key, x in given.items() if key in _FILES}
        chains = {key: x for key, x in given.items() if key not in _FILES}
        rows.append(Row(name, group, files, chains))
    return Listing(path, rows, table.account(*columns.values()))


def as_csv(table: pd.DataFrame) -> str:
    return table.map(spreadsheet_cell).to_csv(index=False, lineterminator="\n")


def _unguarded(text: str) -> str:
    """Undoes what `as_csv` does to text that looks like a formula."""
    return text[1:] if spreadsheet_cell(text[1:]) == text else text


def _located(folder: Path, text: str) -> Path:
    path = folder / (Path.home() / text[2:] if text.startswith("~/") else text)
    return folder / text.replace("\\", "/") if "\\" in text and not path.exists() else path


def report_failures(
    source: PathLike, failures: Mapping[str, str], total: int, kept: str, *, skip_bad: bool
) -> None:
    """All faults at once, so that one round of mending is enough. Raises unless they may be skipped."""
    if not failures:
        return
    lines = [f"{source}: {len(failures):,} of {total:,} failed."]
    lines += [f"  {name}: {problem}" for name, problem in list(failures.items())[:_SHOWN]]
    lines += [f"  and {len(failures) - _SHOWN:,} more"] * (len(failures) > _SHOWN)
    if len(failures) == total:
        raise ValueError("\n".join(lines))
    if not skip_bad:
        mend = "Run this again once they are mended, or leave them out with --skip-bad."
        raise ValueError("\n".join([*lines, kept + mend]))
    logging.getLogger("gespi_torch").warning("\n".join([*lines, "They are left out."]))
