"""Score files given to a predictor: their provenance, and their classes under the predictor's names."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gespi_torch.core.classes import class_name
from gespi_torch.files.labelled import Labelled, from_score_file
from gespi_torch.files.scores import ScoreFile, load_scores, refuse_different_provenance
from gespi_torch.predictors.batches import is_nothing
from gespi_torch.predictors.probabilities import columns_among


def is_one(value: Any) -> bool:
    return isinstance(value, str | os.PathLike | ScoreFile)


def opened(value: Any) -> ScoreFile | None:
    """The score file that `value` is, or is the path of."""
    if not is_one(value):
        return None
    return value if isinstance(value, ScoreFile) else load_scores(value)


def both(real: Any, synthetic: Any) -> tuple[ScoreFile, ScoreFile] | None:
    """The two samples as score files, if that is what they are."""
    first, second = opened(real), opened(synthetic)
    if first is None and second is None:
        return None
    if first is not None and is_nothing(synthetic):
        labels = None if first.labels is None else first.labels[:0]
        second = ScoreFile(first.scores[:0], labels, classes=first.classes, provenance=first.provenance)
    if first is None or second is None:
        raise ValueError("Only one of real and synthetic is a score file. Give both in the same form.")
    return first, second


def check_provenance(**made: Mapping[str, Any]) -> None:
    refuse_different_provenance(made, flag="allow_different_provenance=True")


def labelled(source: str, file: ScoreFile, classes: Sequence[Any] | None) -> Labelled:
    """A file's scores. Its classes must be among `classes`, which also name those that it only numbers."""
    if "lambdas" in file.extras:
        raise ValueError(f"{source} holds loss curves, which are for risk_threshold. Give scores.")
    found = from_score_file(file, source)
    if not classes:
        return found
    layout = columns_among(source, found.classes, classes)
    return dataclasses.replace(found, classes=[class_name(classes[j]) for j in layout])


def numbered_by(found: Labelled, classes: Sequence[Any] | None) -> Labelled:
    """Each item's own score, with its label as a place among `classes`."""
    if not classes or found.labels is None:
        return found
    layout = np.array(columns_among(found.source, found.classes, classes), np.int64)
    return Labelled(found.source, found.own(), layout[found.labels], list(map(class_name, classes)))


def residuals(source: str, file: ScoreFile, quantiles: bool) -> Labelled:
    if file.labels is not None or file.scores.shape[1:] not in ((), (1,)):
        raise ValueError(f"{source} must hold one residual score an item, and no labels.")
    if not quantiles and (file.scores < 0).any():
        raise ValueError(f"{source} has negative scores. Give absolute residuals, or quantiles=True.")
    return Labelled(source, file.scores.flatten().double().numpy())
