"""Opening the files named on the command line."""

import itertools
from collections.abc import Mapping
from typing import Any

from gespi_torch.cli.options import SEPARATORS, Files, Rule
from gespi_torch.core.levels import Levels
from gespi_torch.files import data
from gespi_torch.files.scores import refuse_different_provenance
from gespi_torch.files.table import Reading


class Data(data.Data):
    """A file, read as the command's options say."""

    def __init__(self, role: str, path: str, column: str | None, files: Files) -> None:
        reading = Reading(
            header=files.header,
            separator=SEPARATORS.get(files.separator or "", files.separator),
            decimal=files.decimal,
            encoding=files.encoding,
            sheet=files.sheet,
            flags=True,
            summary_rows=files.summary_rows,
            summary_flag="--summary-rows {}",
        )
        super().__init__(role, path, column, reading, drop_missing=files.drop_missing)


def refuse_two_pipes(*paths: str | None) -> None:
    if paths.count("-") > 1:
        raise ValueError("Standard input can stand for only one file. Save the other.")


def check_provenance(files: Files, **made: Mapping[str, Any]) -> None:
    for both in () if files.allow_different_provenance else itertools.pairwise(made):
        refuse_different_provenance({role: made[role] for role in both}, flag="--allow-different-provenance")


def open_all(files: Files, rule: Rule, **given: tuple[str, str | None]) -> list[Data]:
    """The files of one decision, each given by its role as (path, column)."""
    Levels.of(**vars(rule))  # before a long read
    refuse_two_pipes(*(path for path, _ in given.values()))
    opened = [Data(role, path, column, files) for role, (path, column) in given.items()]
    check_provenance(files, **{x.role: x.provenance for x in opened})
    return opened
