"""A saved calibration as a predictor."""

import os
from typing import Any

from gespi_torch.core.arguments import one_of
from gespi_torch.files import calibration
from gespi_torch.files.atomic import PathLike
from gespi_torch.predictors import applying
from gespi_torch.predictors.calibrating import Calibrated
from gespi_torch.predictors.classifier import ConformalClassifier
from gespi_torch.predictors.regressor import ConformalRegressor
from gespi_torch.predictors.scoring import Score, resumed_draws


def load_calibration(
    path: PathLike,
    estimator: Any = None,
    *,
    seed: int | str | None = "saved",
    score: str | None = None,
    intervals: bool = False,
    **options: Any,
) -> Any:
    """The `ConformalClassifier` or `ConformalRegressor` that `save` or `gespi calibrate --out` wrote.

    Args:
        estimator: The one that was calibrated; the file does not hold it. With None, X holds its outputs, or
            nonconformity scores if the calibration was made from those.
        seed: For the U of new items. By default a model that had a seed goes on from where it was saved, the
            same at every load, and any other draws afresh. None always draws afresh.
        score: For a calibration made from finished scores: which they were, "lac" or "aps". X, or the
            estimator, then gives probabilities.
        intervals: For a calibration made from finished scores: that they were residuals.
        options: `batch_size`, `progress`, and a classifier's `logits` or a regressor's `quantiles`.
    """
    saved, source = calibration.load_calibration(path), os.fspath(path)
    if score is not None:
        if saved.kind == "interval" or intervals or (saved.probabilities and score != saved.score):
            raise ValueError(f"{source} is not a calibration for {score!r} scores. Leave out score.")
        if not saved.probabilities and saved.provenance.get("score", score) != score:
            raise ValueError(f"{source} was made from {saved.provenance['score']!r} scores, not {score!r}.")
        if not saved.probabilities:
            saved = saved.model_copy(
                update={"probabilities": True, "score": one_of("score", score, ("lac", "aps"))}
            )
    guardrails = Calibrated.loaded(saved, source).decision.guardrails
    options |= {"alpha": saved.alpha, "epsilon": saved.epsilon, "guardrails": guardrails}
    if intervals or saved.kind == "interval":
        applying.note_use_for_intervals(saved, "intervals=True")
        return ConformalRegressor(estimator, **options)._load(Calibrated.loaded(saved, source))
    if estimator is not None and not saved.probabilities:
        raise ValueError(
            f"{source} was made from finished scores, and does not say how they came from an estimator. Give "
            "score='lac' or score='aps' for a classifier, or intervals=True for a regressor."
        )
    applying.note_use_for_sets(saved)
    draws = resumed_draws(saved, seed, "seed=None")
    if seed != "saved":
        saved = saved.model_copy(
            update={"seed": None if seed is None or not Score.of(saved).is_random else draws.seed}
        )
    options |= {
        "score": Score.of(saved).name,
        "penalty": saved.penalty,
        "free": saved.free,
        "seed": saved.seed,
    }
    model = ConformalClassifier(estimator, class_conditional=saved.per_class, **options)
    return model._load(Calibrated.loaded(saved, source), draws)
