"""Two groups or two models from a file. Which comes first never depends on the order of rows."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gespi_torch.files import cells, columns, names
from gespi_torch.files.account import listed
from gespi_torch.files.classes import sorted_classes
from gespi_torch.files.data import Data
from gespi_torch.files.labelled import from_score_file
from gespi_torch.files.spellings import as_spelt_in
from gespi_torch.files.table import Table

Names = tuple[str | None, str | None]
Groups = tuple[np.ndarray, np.ndarray]


def _choose(
    data: Data, known: Sequence[str], asked: Names, letters: str, directed: bool, kind: str
) -> list[str]:
    """Two of the known names. A one-sided test must be told which is first, unless the names say it."""
    flags = f"--{letters[0]} and --{letters[1]}"
    first, second = asked
    for name in asked:
        if name is not None and name not in known:
            raise ValueError(f"{data.name} has no {kind} {name!r}. Choose from {listed(known)}.")
    if first is not None and first == second:
        raise ValueError(f"{flags} are both {first!r}. Name two {kind}s.")
    if first is not None and second is not None:
        return [first, second]
    if len(known) != 2:
        mend = f"Choose two with {flags}." if len(known) > 2 else "Two are needed."
        shown = listed(known) if kind == "group" else columns.described(data.table, known)
        raise ValueError(f"{data.name} has {len(known)} {kind}{'s' * (len(known) != 1)}: {shown}. {mend}")
    if first is not None or second is not None:
        return sorted(known, key=lambda name: name == second or (first is not None and name != first))
    if ends := _by_ends(known, letters):
        return ends
    if directed:
        raise ValueError(
            f"{data.name} has the {kind}s {listed(known)}, and the test is one-sided. Name the first with "
            f"--{letters[0]}, or give --alternative two-sided."
        )
    return sorted_classes(known)


def _by_ends(known: Sequence[str], letters: str) -> list[str]:
    """Two names that say their own order, as `model_a` and `model_b` do; or none."""
    by_end = {cells.key(name).split(" ")[-1]: name for name in known}
    for ends in (letters, "ab", "xy"):
        if len(known) == 2 and set(by_end) == set(ends):
            return [by_end[end] for end in ends]
    return []


def two_columns(data: Data, asked: Names, letters: str, directed: bool) -> list[str]:
    table = data.table
    if table.doubt:
        raise ValueError(table.doubt)
    first, second = (None if name is None else table.column(name) for name in asked)
    known = columns.candidate_columns(table, columns.label_columns(table))
    if not any(asked) and len(ends := _by_ends(columns.numeric_columns(table), letters)) == 2:
        return ends
    known += [name for name in dict.fromkeys((first, second)) if name is not None and name not in known]
    return _choose(data, known, (first, second), letters, directed and data.has_names, "numeric column")


def pairs(data: Data, asked: Names, letters: str, directed: bool, *, finite: bool) -> tuple[Groups, Names]:
    """Two values an item, and the names by which to ask the next file for the same."""
    if data.file is not None:
        if asked != (None, None):
            raise ValueError(
                f"{data.name} holds stored scores, whose two columns have no names to choose by."
            )
        first, second = data.stored("two scores an item", (2,)).T
        return (first, second), asked
    chosen = two_columns(data, asked, letters, directed)
    first, second = data.numbers(chosen, finite=finite).T
    return (first, second), (chosen[0], chosen[1]) if data.has_names else asked


def unpaired(
    data: Data, asked: Names, group_name: str | None, directed: bool, *, others: bool
) -> tuple[Groups, Names]:
    """From a column of values and one of groups, or from two columns that may differ in length.

    With `others`, rows of further groups are left out rather than refused.
    """
    if data.file is not None:
        values = data.stored("one score an item; gespi scan tests many at once", (), (1,)).reshape(-1)
        found = from_score_file(data.file, data.name)
        if found.labels is None:
            raise ValueError(f"{data.name} has no labels, so its groups are unknown. Give each item a label.")
        return _split(data, values, np.array(found.classes, object)[found.labels], asked, directed, others)
    group = _group_column(data, asked, group_name)
    if group is None:
        return _ragged(data, asked, directed)
    column = data.score_column(group, *columns.label_columns(data.table))
    data.keep_complete(numbers=[column], labels=[group])
    values = data.numbers([column], finite=True)[:, 0]
    return _split(data, values, data.table.labels(group), asked, directed, others)


def _group_column(data: Data, asked: Names, name: str | None) -> str | None:
    table = data.table
    if name is not None:
        return table.column(name)
    if data.column is None and data.has_names and all(x is not None and table.find(x) for x in asked):
        return None
    found = [x for x in table.columns if _is_called_groups(table, x)] + columns.label_columns(table)
    if not found and (data.column is not None or len(columns.numeric_columns(table)) == 1):
        found = columns.category_columns(table)
        if not found:
            raise ValueError(
                f"{data.name} has no column of groups among {listed(table.columns)}. Give --group-column."
            )
    if len(found) > 1:
        raise ValueError(
            f"{data.name} has several columns of groups: {listed(found)}. Choose with --group-column."
        )
    return found[0] if found else None


def _is_called_groups(table: Table, column: str) -> bool:
    if cells.key(column) == "treatment":  # it may also be one of two columns of values
        return len(set(table.sample(column))) <= 2 or column not in columns.candidate_columns(table)
    return cells.key(column) in names.GROUPS


def _split(
    data: Data, values: np.ndarray, labels: np.ndarray, asked: Names, directed: bool, allowed: bool
) -> tuple[Groups, Names]:
    known = sorted_classes(pd.unique(labels))
    spelt = [x if x is None or x in known else as_spelt_in([cells.label(x)], known)[0] for x in asked]
    first, second = _choose(data, known, (spelt[0], spelt[1]), "xy", directed, "group")
    if others := [name for name in known if name not in (first, second)]:
        if not allowed:
            raise ValueError(
                f"Only {data.name} has the group {listed(others)}. Mend it, or give --x and --y."
            )
        neither = (labels != first) & (labels != second)
        logging.getLogger("gespi_torch").warning(
            "%s: %d rows are in neither group (%s).", data.name, neither.sum(), listed(others)
        )
        data.leave_out(neither)
    return (values[labels == first], values[labels == second]), (first, second)


def _ragged(data: Data, asked: Names, directed: bool) -> tuple[Groups, Names]:
    chosen = two_columns(data, asked, "xy", directed)
    whole = data.table
    groups = []
    for name in chosen:
        filled = np.flatnonzero(whole.text(name) != "")
        data.use(whole.take(np.arange(len(whole)) <= (filled[-1] if len(filled) else 0)))
        groups.append(data.numbers([name], finite=True)[:, 0])
    data.use(whole)
    return (groups[0], groups[1]), (chosen[0], chosen[1]) if data.has_names else asked
