"""From a table to a score file."""

import hashlib
import logging
import os
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import sklearn
import torch

from gespi_pipelines.outliers.detectors import DEFAULT, Fitted, as_detector, describe, one_trial
from gespi_pipelines.outliers.draws import draw_blind, draw_by_kind, training_size
from gespi_pipelines.outliers.features import read_rows, unseen_categories
from gespi_pipelines.outliers.separation import rows_apart, unlabelled_rows
from gespi_pipelines.outliers.tables import Options
from gespi_torch import ScoreFile, save_scores
from gespi_torch.core import Number, choose_seed
from gespi_torch.files import PathLike, refuse_overwriting
from gespi_torch.studies import inliers_and_outliers


def score_table(
    table: Any,
    *,
    out: PathLike | None = None,
    train: Any = None,
    n_train: int | None = None,
    contamination: Number | None = None,
    detector: Any = DEFAULT,
    parameters: Mapping[str, Any] | None = None,
    seed: int | None = None,
    **options: Unpack[Options],
) -> ScoreFile:
    """Fit a detector on some rows and score all the others, as `gespi outliers scores` does.

    The score is minus scikit-learn's `score_samples`. For an Isolation Forest (Liu, Ting and Zhou 2008)
    that is 2^(-h/c), where h is the row's mean depth in the trees and c that of a typical row.

    Args:
        table: A path, a data frame, an array, or `(X, y)` with 1 for an outlier.
        out: The score file to write.
        train: Another table to fit on, so that every row of `table` is scored.
        n_train: How many rows to fit on. By default half of `table`, up to 5,000; or all of `train`.
        contamination: Their share of outliers, to the nearest row. By default they are drawn blind.
        detector, parameters: An estimator or a scikit-learn class's name, and parameters to set on a copy.
        seed: By default a fresh one, which is recorded in the provenance.
        options: How tables are read, such as `label`, `inlier` and `drop`: see docs/outliers.md.

    >>> X = np.random.default_rng(0).normal(size=(300, 2))
    >>> file = score_table((X, np.abs(X[:, 0]) > 1.5), n_train=100, contamination=0.05, seed=0)
    >>> file.scores.shape, file.details["training_outliers"]
    (torch.Size([200]), 5)
    """
    detector = as_detector(detector, parameters)
    trial = one_trial(choose_seed(seed))
    if out is not None:
        refuse_overwriting(out, *(x for x in (table, train) if isinstance(x, str | os.PathLike)))
    if train is None:
        rows = source = read_rows("table", table, options)
    else:
        source = (
            unlabelled_rows("train", train, options)
            if contamination is None
            else read_rows("train", train, options)
        )
        rows = read_rows("table", table, options, source.features)
        usable, notes = rows_apart(source, [rows])
        for note in (*notes, *unseen_categories(source, rows)):
            logging.getLogger("gespi_torch").warning("%s", note)
        source = source.take(usable)
        n_train = len(source) if n_train is None else n_train
    size = training_size(n_train, len(source), source.table.name, keep=int(train is None))
    if contamination is None:
        chosen = draw_blind(np.arange(len(source)), size, trial)
    else:
        (chosen,) = draw_by_kind(source, [inliers_and_outliers("contamination", contamination, size)], trial)
    rest = np.setdiff1d(np.arange(len(rows)), chosen if train is None else chosen[:0])
    content = source.numbers[chosen].tobytes() + repr(source.text[chosen].tolist()).encode()
    read = {"table": rows} if train is None else {"table": rows, "train": source}
    details = {"n_train": size, "read": {role: x.account().to_dict() for role, x in read.items()}}
    if source.flags is not None:
        details["training_outliers"] = int(source.flags[chosen].sum())
    file = ScoreFile(
        torch.from_numpy(Fitted(detector, source, chosen, trial).scores(rows, rest)),
        None if rows.flags is None else torch.from_numpy(rows.flags[rest]).long(),
        ids=rows.ids()[rest].tolist(),
        classes=() if rows.flags is None else ("inlier", "outlier"),
        provenance={
            "detector": describe(detector),
            "scikit-learn": sklearn.__version__,
            "seed": trial.seed,
            "features": vars(source.features),
            "training rows": hashlib.sha256(content).hexdigest(),
        },
        details=details,
    )
    if out is not None:
        save_scores(out, file)
    return file
