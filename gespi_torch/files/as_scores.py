"""Any file as a `ScoreFile`: a score file itself, named arrays, or a table."""

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from gespi_torch.files import cells, columns
from gespi_torch.files.arrays import array_kind
from gespi_torch.files.classes import class_numbers, column_classes, covering, sorted_classes
from gespi_torch.files.scores import FORMAT, ScoreFile, load_scores
from gespi_torch.files.sources import Source, parsing
from gespi_torch.files.table import Table, listed


def table_scores(
    table: Table, *, scores: Sequence[str], labels: str | None, flag: str, wide: bool = False
) -> ScoreFile:
    """The columns `scores`; without those its only column of numbers or, with `wide`, all of them.

    Labels are numbered in the order of the score columns if those are named after the classes, and otherwise
    sorted. So compare two files' classes by name. Several score columns leave their names in
    `details["columns"]`, and in `extras["lambdas"]` if those are numbers.
    """
    label = table.column(labels) if labels else columns.label_column(table)
    chosen = [table.column(name) for name in scores]
    if wide and not chosen:
        chosen = columns.candidate_columns(table, [label])
    return _from_table(table, chosen or [columns.score_column(table, exclude=[label], flag=flag)], label)


def stored_scores(source: Source) -> ScoreFile | None:
    """The score file that `source` is, if it is one."""
    if array_kind(source) != "safetensors":
        return None
    with parsing(source.name, "safetensors"):
        header = json.loads(source.read(8 + int.from_bytes(source.start[:8], "little"))[8:])
        if (header.get("__metadata__") or {}).get("format") != FORMAT:
            return None
    if source.is_plain_file:
        return load_scores(source.path)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "scores")).write_bytes(source.read())
        try:
            return load_scores(copy)
        except ValueError as error:
            raise ValueError(str(error).replace(str(copy), source.name)) from None


def _from_table(table: Table, chosen: list[str], label: str | None) -> ScoreFile:
    name = columns.id_column(table, [label, *chosen])
    ids = () if name is None else table.text(name).tolist()
    values = table.matrix(chosen)
    numbers, classes, details, extras = None, [], {}, {}
    if label is not None:
        found = table.labels(label)
        classes = sorted_classes(pd.unique(found))
        if len(chosen) > 1:
            numbered = [str(j) for j in range(len(chosen))]
            classes = covering(classes, chosen, column_classes(table, chosen), numbered) or classes
        numbers = torch.from_numpy(class_numbers(found, classes))
    if len(chosen) > 1 and table.has_header:
        details = {"columns": chosen}
        if all(map(cells.is_number, chosen)):
            lambdas = [cells.number(x, "," if "," in x else ".") for x in chosen]
            extras = {"lambdas": torch.tensor(lambdas, dtype=torch.float64)}
    scores = torch.from_numpy(values if len(chosen) > 1 else values[:, 0])
    return ScoreFile(scores, numbers, ids, classes, details=details, extras=extras)


def chosen_arrays(
    name: str, arrays: dict[str, np.ndarray], scores: Sequence[str], labels: str | None, flag: str
) -> tuple[list[str], str | None]:
    """The arrays of scores and that of labels: those asked for, or else the only ones that could be meant."""
    for wanted in [*scores, *filter(None, [labels])]:
        if wanted not in arrays:
            raise ValueError(f"{name} has no array {wanted!r}. Choose from {listed(list(arrays))}.")
    labels = labels or next((key for key in ("labels", "label") if key in arrays), None)
    known = (labels, "ids", "classes", "groups", "lambdas", "costs")
    others = [key for key, x in arrays.items() if key not in known and x.ndim and x.dtype.kind in "biuf"]
    chosen = list(scores) or (["scores"] if "scores" in arrays else others)
    if not scores and len(chosen) != 1:
        raise ValueError(f"{name} has no array 'scores', but {listed(list(arrays))}. Choose with {flag}.")
    return chosen, labels


def from_arrays(
    name: str, arrays: dict[str, np.ndarray], scores: Sequence[str], labels: str | None, flag: str
) -> ScoreFile:
    chosen, labels = chosen_arrays(name, arrays, scores, labels, flag)
    try:
        values = np.stack([arrays[x] for x in chosen], -1) if len(chosen) > 1 else arrays[chosen[0]]
        ids, classes = (np.ravel(arrays.get(key, [])).tolist() for key in ("ids", "classes"))
        numbers = None if labels is None else arrays[labels]
        if numbers is not None and numbers.dtype.kind == "U":
            classes = classes or sorted_classes(numbers.ravel().tolist())
            if unknown := sorted(set(numbers.ravel().tolist()) - set(classes)):
                raise ValueError(f"the labels {listed(unknown)} are not among its classes.")
            numbers = class_numbers(numbers.ravel(), classes)
        return ScoreFile(
            values,  # type: ignore[arg-type]
            numbers,  # type: ignore[arg-type]
            ids,
            classes,
            details={"groups": arrays["groups"].tolist()} if "groups" in arrays else {},
            extras={key: arrays[key] for key in ("lambdas", "costs") if key in arrays},  # type: ignore[misc]
        )
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name}: {error}") from None
