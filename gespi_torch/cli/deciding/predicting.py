"""A saved calibration applied to the command's file. A result is a dict of columns, and then text."""

import csv
import io
import json
import logging
from typing import Any

import numpy as np

from gespi_torch.cli.deciding import output
from gespi_torch.core import wording
from gespi_torch.core.text import csv_cell
from gespi_torch.files import class_tables
from gespi_torch.files.calibration import Calibration
from gespi_torch.files.data import Data
from gespi_torch.predictors import applying
from gespi_torch.predictors.scoring import resumed_draws

logger = logging.getLogger("gespi_torch")
Result = dict[str, list[Any]]


def intervals(saved: Calibration, data: Data, band: list[str]) -> Result:
    applying.note_use_for_intervals(saved, "the interval's columns")
    if saved.kind == "interval" and band and len(band) != len(saved.columns):
        flags = "--prediction" if len(saved.columns) == 1 else "--lower and --upper"
        raise ValueError(f"This calibration was made with {flags}. Give the same here.")
    lone = not band and len(saved.columns) == len(data.table.columns) == 1 and not data.has_names
    chosen = data.table.columns if lone else [data.table.column(x) for x in band or saved.columns]
    low, high = applying.intervals(saved, data.numbers(chosen, finite=True)).numpy().T
    empty = low > high
    if empty.any():
        logger.warning(
            "%d intervals are empty: no value fits at this level. Their ends are blank.", empty.sum()
        )
    lower, upper = (np.ma.masked_array(end, empty).tolist() for end in (low, high))
    return {"id": data.ids(*chosen), "lower": lower, "upper": upper}


def sets(saved: Calibration, data: Data, label_name: str | None, wide: bool, seed: int | None) -> Result:
    applying.note_use_for_sets(saved)
    label = class_tables.label_column(data, label_name)
    found = class_tables.for_prediction(data, label, saved, wide)
    if saved.probabilities:
        class_tables.refuse_improbable(data, found)
    draws = resumed_draws(saved, "saved" if seed is None else seed, "another --seed each time")
    inside = applying.sets(saved, found, draws)
    ids, mask = data.ids(label, *found.columns), inside.scores
    if mask.ndim == 1:
        return {"id": ids, "in_set": mask.tolist()}
    names = np.array(inside.classes, object)
    return {"id": ids, "size": mask.sum(1).tolist(), "set": [names[row].tolist() for row in mask]}


def as_json(saved: Calibration, data: Data, result: Result) -> str:
    fields = {"alpha": saved.alpha, "epsilon": saved.epsilon, **result, **output.read_fields([data])}
    return json.dumps(wording.as_json(fields), allow_nan=False)


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        value = "|".join(name.replace("\\", "\\\\").replace("|", "\\|") for name in value)
    return csv_cell(value)


def as_csv(result: Result) -> str:
    text = io.StringIO()
    rows = zip(*(map(_cell, column) for column in result.values()), strict=True)
    csv.writer(text, lineterminator="\n").writerows([list(result), *rows])
    return text.getvalue().removesuffix("\n")
