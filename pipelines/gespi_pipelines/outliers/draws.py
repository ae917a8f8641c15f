"""Drawing rows, blind or with so many inliers and outliers."""

from collections.abc import Sequence

import numpy as np

from gespi_pipelines.outliers.features import Rows
from gespi_torch import Trials
from gespi_torch.core import whole
from gespi_torch.studies import KINDS

PAPER_TRAINING_ROWS = 5000


def training_size(n_train: int | None, available: int, name: str, *, keep: int) -> int:
    """By default half of the rows, up to the paper's number. At least `keep` must be left over."""
    size = min(available // 2, PAPER_TRAINING_ROWS) if n_train is None else whole("n_train", n_train, least=2)
    if size < 2:
        raise ValueError(f"{name} has {available} row(s) to draw from, too few to fit a detector. Give more.")
    if size + keep > available:
        raise ValueError(f"{name} has {available:,} rows, too few for n_train = {size:,}. Lower n_train.")
    return size


def draw_blind(among: np.ndarray, size: int, trial: Trials) -> np.ndarray:
    return among[trial.sample("training rows", len(among), size)[0].numpy()]


def draw_by_kind(rows: Rows, sets: Sequence[Sequence[int]], trial: Trials) -> list[np.ndarray]:
    """Disjoint sets of rows, each given by its numbers of inliers and of outliers."""
    if rows.flags is None:
        raise ValueError(
            f"{rows.table.name} has no labels to tell its outliers by. Name them with --label-column."
        )
    parts = []
    for flag, (kind, counts) in enumerate(zip(KINDS, zip(*sets, strict=True), strict=True)):
        among = np.flatnonzero(rows.flags == flag)
        if len(among) < sum(counts):
            raise ValueError(
                f"{rows.table.name} has {len(among):,} {kind}, and these sizes need {sum(counts):,}. "
                "Lower the sizes or the contamination, or check which label is the outliers'."
            )
        drawn = among[trial.sample(f"table's {kind}", len(among), sum(counts))[0].numpy()]
        parts.append(np.split(drawn, np.cumsum(counts)[:-1]))
    return [np.concatenate(both) for both in zip(*parts, strict=True)]
