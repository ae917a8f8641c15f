"""A saved calibration as a predictor."""

import os
from typing import Any

from gespi_torch.core.arguments import one_of
from gespi_torch.files import calibration
from gespi_torch.files.atomic import PathLike
from gespi_torch.files.calibration import Calibration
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
    logits: bool | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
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
        logits, batch_size, progress: As for `ConformalClassifier`. The file does not hold them.
    """
    saved, source = calibration.load_calibration(path), os.fspath(path)
    if score is not None:
        saved = _scored_by(saved, score, source)
    calibrated = Calibrated.loaded(saved, source)
    options: dict[str, Any] = {"batch_size": batch_size, "progress": progress}
    options |= {"alpha": saved.alpha, "epsilon": saved.epsilon, "guardrails": calibrated.decision.guardrails}
    if intervals or saved.kind == "interval":
        applying.note_use_for_intervals(saved, "intervals=True")
        return ConformalRegressor(estimator, **options)._load(calibrated)
    if estimator is not None and not saved.probabilities:
        raise ValueError(
            f"{source} was made from finished scores, and does not say how they came from an estimator. Give "
            "score='lac' or score='aps' for a classifier, or intervals=True for a regressor."
        )
    applying.note_use_for_sets(saved)
    own_seed: Any = saved.seed if seed == "saved" else seed
    model = ConformalClassifier(
        estimator,
        score=Score.of(saved).name,
        class_conditional=saved.per_class,
        seed=own_seed,
        penalty=saved.penalty,
        free=saved.free,
        logits=logits,
        **options,
    )
    return model._load(calibrated, resumed_draws(saved, seed, "seed=None"))


def _scored_by(saved: Calibration, score: str, source: str) -> Calibration:
    """The calibration for items that give probabilities, as far as it can confirm the user's word."""
    made_from = saved.score if saved.probabilities else saved.provenance.get("score", score)
    made_from = "residual" if saved.kind == "interval" else made_from
    if made_from != score:
        raise ValueError(f"{source} was made from {made_from!r} scores, not {score!r}. Leave out score.")
    if saved.probabilities:
        return saved
    return saved.model_copy(update={"probabilities": True, "score": one_of("score", score, ("lac", "aps"))})
