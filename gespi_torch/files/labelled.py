"""Scores with class labels: a score an item, or a score for every class."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gespi_torch.files.scores import ScoreFile


@dataclass(frozen=True)
class Labelled:
    """`scores` is `[items]` or `[items, classes]`, from a table's `columns`. `labels` index `classes`."""

    source: str
    scores: np.ndarray
    labels: np.ndarray | None = None
    classes: Sequence[str] = ()
    columns: Sequence[str] = ()

    def own(self) -> np.ndarray:
        """The score of each item's true label."""
        if self.scores.ndim == 1:
            return self.scores
        if self.labels is None:
            raise ValueError(
                f"{self.source} has {self.scores.shape[1]} scores an item and no labels. Add the true "
                "classes or, if these are loss curves, calibrate on them with --lambdas."
            )
        return self.scores[np.arange(len(self.scores)), self.labels]


def from_score_file(file: ScoreFile, source: str) -> Labelled:
    scores = (file.scores.float() if file.scores.itemsize < 4 else file.scores).numpy()
    labels = None if file.labels is None else file.labels.numpy()
    classes = list(file.classes)
    if scores.ndim > 2:
        raise ValueError(f"{source} has scores of shape {scores.shape}. Give one an item, or one a class.")
    if labels is not None and labels.ndim != 1:
        raise ValueError(f"{source} has labels of shape {labels.shape}. Give one an item.")
    if scores.ndim == 2 and (scores.shape[1] > 1 or len(classes) == 1):
        classes = classes or [str(j) for j in range(scores.shape[1])]
        if len(classes) != scores.shape[1] or (labels is not None and (labels >= len(classes)).any()):
            raise ValueError(f"{source} has {scores.shape[1]} scores an item, but not that many classes.")
        return Labelled(source, scores, labels, classes)
    if labels is not None and not classes:
        numbers, labels = np.unique(labels, return_inverse=True)
        classes = list(map(str, numbers))
    return Labelled(source, scores.reshape(-1), labels, classes)
