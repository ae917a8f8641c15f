"""The columns of a table as scores with class labels, for calibration or as new items."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gespi_torch.files import cells, columns
from gespi_torch.files.calibration import Calibration
from gespi_torch.files.classes import class_numbers, column_classes, covering, sorted_classes
from gespi_torch.files.data import Data
from gespi_torch.files.labelled import Labelled, from_score_file
from gespi_torch.files.spellings import respell
from gespi_torch.files.table import Table, listed

logger = logging.getLogger("gespi_torch")


def label_column(data: Data, name: str | None) -> str | None:
    if data.file is not None:
        return None
    return data.table.column(name) if name else columns.label_column(data.table)


def for_calibration(data: Data, label: str | None, marginal: bool) -> Labelled:
    if data.file is not None:
        return from_score_file(data.file, data.name)
    hint = " (and --label-column for classes), or give --losses"
    if label is not None and data.column is None:
        present = sorted(set(data.table.labels(label, gaps=True)) - {""})
        if by_class := _class_columns(data.table, present, label):
            return _read(data, list(by_class.values()), label, list(by_class))
        _refuse_stray_label(data.table, present, label)
        hint += columns.class_advice(present)
    chosen = data.score_column(label, hint=hint)
    if label is None and not marginal and (unused := columns.category_columns(data.table)):
        logger.warning("%s: for a threshold for each %r, give --label-column.", data.name, unused[0])
    return _read(data, [chosen], None if marginal else label)


def for_prediction(data: Data, label: str | None, saved: Calibration, wide: bool) -> Labelled:
    """New items' scores. With `wide`, each column of numbers is a class, whatever the calibration knows."""
    if data.lambdas is not None:
        raise ValueError(f"{data.name} holds loss curves. Give the new items' scores or predictions.")
    if data.file is not None:
        return from_score_file(data.file, data.name)
    table = data.table
    if data.column is None and saved.classes and (by_class := _class_columns(table, saved.classes, label)):
        chosen = [by_class.pop(name) for name in saved.classes]
        if others := list(by_class.values()):
            logger.warning(
                "%s: the calibration has no class for %s, so no set has it.", data.name, listed(others)
            )
        return _read(data, chosen, None, saved.classes)
    if wide:
        chosen = columns.candidate_columns(table, [label])
        if data.column is not None or not chosen:
            raise ValueError(
                f"--sets needs a column of numbers for each class in {data.name}, and no --column."
            )
        return _read(data, chosen, None, column_classes(table, chosen))
    if data.column is None and saved.columns:
        data.column = table.find(saved.columns[0])
    hint = _class_advice(table, saved.classes) or ", or give --sets if each is a class"
    return _read(data, [data.score_column(label, hint=hint)], label if saved.per_class else None)


def refuse_improbable(data: Data, found: Labelled) -> None:
    """Name the first cell of a table that is not a probability."""
    outside = (found.scores < 0) | (found.scores > 1)
    for name, bad in zip(found.columns, np.atleast_2d(outside.T), strict=False):
        data.table.refuse(bad, name, "is not a probability", "Probabilities lie between 0 and 1.")


def _class_columns(table: Table, classes: Sequence[str], label: str | None) -> dict[str, str] | None:
    """The columns of numbers by the class that each stands for, if these classes all have one."""
    # A class may well be called "patient" or "no", which otherwise would name an id.
    chosen = [x for x in table.columns if x != label and (x in classes or not columns.is_id(table, x))]
    chosen = [x for x in chosen if x in classes or columns.holds_numbers(table, x)]
    if len(chosen) < 2:
        return None
    headings = [chosen] if table.has_header else []
    named = covering(classes, *headings, column_classes(table, chosen))
    return None if named is None else dict(zip(named, chosen, strict=True))


def _refuse_stray_label(table: Table, classes: Sequence[str], label: str) -> None:
    """Where some labels head a column and others do not, those are the fault, and no --column mends it."""
    chosen = columns.numeric_columns(table, [label])
    headed = {*respell(chosen, classes), *respell(column_classes(table, chosen), classes)}
    lacking = [name for name in classes if name not in headed]
    if table.has_header and len(chosen) > 1 and len(lacking) < len(classes):
        mend = f"Correct it, or add its column beside {listed(chosen)}."
        table.refuse(np.isin(table.labels(label, gaps=True), lacking), label, "has no column of scores", mend)


def _class_advice(table: Table, classes: Sequence[str]) -> str:
    """Where only some classes lack a column, that is the likely fault."""
    headed = {cells.key(name).split(" ")[-1] for name in table.columns} | set(map(cells.key, table.columns))
    lacking = [name for name in classes if cells.key(name) not in headed]
    cause = f" ({listed(lacking)} has none)" if 0 < len(lacking) < len(classes) else ""
    return columns.class_advice(classes) + cause


def _read(data: Data, chosen: list[str], label: str | None, classes: Sequence[str] = ()) -> Labelled:
    """The columns `chosen`: one for each of `classes` or, without those, a single one."""
    data.keep_complete(numbers=chosen, labels=[] if label is None else [label])
    scores = data.numbers(chosen) if classes else data.numbers(chosen)[:, 0]
    if label is None:
        return Labelled(data.name, scores, None, classes, chosen)
    names = data.table.labels(label)
    classes = classes or sorted_classes(pd.unique(names))
    return Labelled(data.name, scores, class_numbers(names, classes), classes, chosen)
