"""Flagging the outliers of a new table."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd
import torch

from gespi_pipelines.outliers.detectors import DEFAULT, Fitted, as_detector, one_trial
from gespi_pipelines.outliers.draws import draw_blind, training_size
from gespi_pipelines.outliers.features import Rows, unseen_categories
from gespi_pipelines.outliers.separation import refuse_same, rows_apart, unlabelled_rows
from gespi_pipelines.outliers.tables import Options
from gespi_torch import Decision, outlier_test
from gespi_torch.core import Number, choose_seed, whole

_FIELDS = ("gespi", "only_real", "guardrail", "pooled", "p_gespi", "p_real", "p_pooled")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Flags:
    """What `flag_outliers` returns.

    Attributes:
        decision: That of `outlier_test`, with an answer for each new row. Its `gespi` marks outliers.
        ids: The new rows' ids, or else their numbers.
        scores: Their scores; larger is stranger.
        frame: The columns `row`, `score`, the answers and the p-values, and then the new table's own.
        read: For each table, by its role: the file, the number of rows and the columns that were used.
    """

    decision: Decision
    ids: tuple[str, ...]
    scores: torch.Tensor
    frame: pd.DataFrame
    read: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return repr(self.decision)


def flag_outliers(
    inliers: Any,
    reference: Any,
    new: Any,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    trim: Number = 0,
    method: str | None = None,
    k: int = 1,
    batch_size: int | None = None,
    train: Any = None,
    n_train: int | None = None,
    detector: Any = DEFAULT,
    parameters: Mapping[str, Any] | None = None,
    seed: int | None = None,
    **options: Unpack[Options],
) -> Flags:
    """Flag the rows of `new` that are unlike the clean inliers, as `gespi outliers flag` does.

    A detector is fitted on part of `reference`. The rest is the synthetic data of `outlier_test`, whose
    p-value is (1 + reference scores at or above the row's)/(m + 1) (Bates et al. 2023).

    Args:
        inliers: A few rows known to be inliers. Each table is a path, a data frame or an array.
        reference: Many further rows, unchecked, which may hold outliers.
        new: The rows to judge.
        trim, method, k: As in `outlier_test`. With a `method`, all of `new` is one family.
        batch_size: Make each run of so many rows a family instead. `method` is then "hochberg" by default.
        train: Another table to fit on, so that all of `reference` is the synthetic data.
        n_train: How many rows to fit on. By default half of `reference`, up to 5,000; or all of `train`.
        detector, parameters, seed, options: As in `score_table`.

    >>> rng = np.random.default_rng(0)
    >>> inliers, reference, new = rng.normal(size=(40, 3)), rng.normal(size=(2000, 3)), [[0, 0, 0], [9, 9, 9]]
    >>> flags = flag_outliers(inliers, reference, new, alpha=0.02, epsilon=0.01, seed=0)
    >>> flags.decision.only_real.tolist(), flags.decision.gespi.tolist()
    ([False, False], [False, True])
    """
    if batch_size is not None:
        batch_size, method = whole("batch_size", batch_size, least=1), method or "hochberg"
    test: dict[str, Any] = {"alpha": alpha, "epsilon": epsilon, "guardrails": guardrails, "trim": trim}
    test |= {"method": method, "k": k}
    outlier_test([0.0], [0.0], [0.0] * whole("k", k, least=1), **test)  # bad settings stop before the work
    detector = as_detector(detector, parameters)
    trial = one_trial(choose_seed(seed))

    role, table = ("reference", reference) if train is None else ("train", train)
    source = unlabelled_rows(role, table, options)
    clean = unlabelled_rows("inliers", inliers, options, source.features)
    judged = unlabelled_rows("new", new, options, source.features)
    read = {"inliers": clean, role: source, "new": judged}
    refuse_same(clean, judged)
    usable, notes = rows_apart(source, [clean, judged])
    notes += [*unseen_categories(source, clean), *unseen_categories(source, judged)]
    n_train = len(usable) if n_train is None and train is not None else n_train
    chosen = draw_blind(usable, training_size(n_train, len(usable), source.table.name, keep=0), trial)
    fitted = Fitted(detector, source, chosen, trial)
    if train is None:
        synthetic = fitted.scores(source, np.setdiff1d(usable, chosen))
    else:
        read["reference"] = unlabelled_rows("reference", reference, options, source.features)
        synthetic = fitted.scores(read["reference"])
    notes.append(
        f"{type(detector).__name__} was fitted on {len(chosen):,} rows. The real data are {len(clean):,} "
        f"inliers, and the synthetic data {len(synthetic):,} reference rows."
    )
    scores = torch.from_numpy(fitted.scores(judged))
    decision = _decide(fitted.scores(clean), synthetic, scores, batch_size, test)
    decision = dataclasses.replace(decision, seed=trial.seed, notes=(*decision.notes, *notes))
    return Flags(
        decision=decision,
        ids=tuple(judged.ids().tolist()),
        scores=scores,
        frame=_frame(judged, scores, decision),
        read={role: rows.account().to_dict() for role, rows in read.items()},
    )


def _decide(
    real: Any, synthetic: Any, scores: torch.Tensor, size: int | None, test: dict[str, Any]
) -> Decision:
    if size is None or size >= len(scores):
        return outlier_test(real, synthetic, scores, **test)
    left = len(scores) % size
    parts = [outlier_test(real, synthetic, scores[: len(scores) - left].view(-1, size), **test)]
    if left:  # a smaller k only asks more
        test = test | {"k": min(test["k"], left)}
        parts.append(outlier_test(real, synthetic, scores[-left:], **test))
    joined: dict[str, Any] = {x: torch.cat([getattr(part, x).flatten() for part in parts]) for x in _FIELDS}
    note = f"Each run of {size:,} rows is a family" + (f", and so are the last {left:,}." if left else ".")
    return dataclasses.replace(parts[0], **joined, notes=(*parts[0].notes, note))


def _frame(rows: Rows, scores: torch.Tensor, decision: Decision) -> pd.DataFrame:
    own = rows.table.frame
    added = {"row": own.index, "score": scores.numpy()} | {x: getattr(decision, x).numpy() for x in _FIELDS}
    names: list[str] = []
    for column in own.columns:
        name = column.replace("\n", " ")
        while name in added or name in names:
            name = f"new_{name}"
        names.append(name)
    return pd.concat([pd.DataFrame(added), own.set_axis(names, axis=1).reset_index(drop=True)], axis=1)
