"""A calibration applied to scores or predictions. The predictors and `gespi predict` both call this."""

import dataclasses
import logging
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core.tensors import HOST, as_floats, as_tensor
from gespi_torch.files.account import listed
from gespi_torch.files.calibration import Calibration
from gespi_torch.files.labelled import Labelled
from gespi_torch.predictors.calibrating import as_nonconformity
from gespi_torch.predictors.scoring import Draws, Score, rows_at_once
from gespi_torch.procedures.regression import prediction_intervals

logger = logging.getLogger("gespi_torch")


def sets(saved: Calibration, found: Labelled, draws: Draws) -> Labelled:
    """`found`, with a mask in place of its scores, and any columns in the calibration's order."""
    score = Score.of(saved)
    thresholds = thresholds_for(saved, as_tensor(found.source, found.scores).dtype)
    if found.scores.ndim == 1 and (score.is_random or (saved.per_class and found.labels is None)):
        reason = f"scores by {saved.score.upper()}" if score.is_random else "has a threshold for each class"
        raise ValueError(
            f"The calibration {reason}, so {found.source} needs a column for each of {listed(saved.classes)}"
            f"{'' if score.is_random else ', or a column of labels'}."
        )
    if found.scores.ndim == 2 and saved.classes:
        order = _places(saved, found).argsort()
        found = Labelled(found.source, found.scores[:, order], None, saved.classes, found.columns)
    elif saved.per_class:
        thresholds = thresholds[_places(saved, found)[found.labels]]
    if score.is_random:
        values = as_tensor(found.source, found.scores)
        mask = torch.cat([score.every(x, draws) <= thresholds for x in values.split(rows_at_once(values))])
    else:
        mask = as_floats(found.source, as_nonconformity(found, saved.probabilities).scores) <= thresholds
    return dataclasses.replace(found, scores=mask.numpy())


def thresholds_for(saved: Calibration, dtype: torch.dtype) -> Tensor:
    """The thresholds in float64, for new numbers of the type `dtype`.

    A threshold comes from one of the calibration's numbers, and must tie with that number in another type.
    A forest gives many items the same probability, and in float32 its 0.7 is less than in float64.
    """
    thresholds = torch.tensor(saved.thresholds, dtype=torch.float64, device=HOST)
    if Score.of(saved).is_random or not dtype.is_floating_point:
        return thresholds
    numbers = 1 - thresholds if saved.probabilities else thresholds
    if dtype != torch.float64:
        rounded = numbers.to(dtype).double()
        return thresholds.maximum(1 - rounded if saved.probabilities else rounded)
    # One that float32 holds, but does not print in full, was rounded to that type by up to half a gap.
    narrow = numbers.float().where(numbers.abs() < 2**24, 0).numpy()
    was_rounded = (narrow == numbers.numpy()) & (narrow != narrow.astype(str).astype(np.float64))
    return thresholds + torch.from_numpy(was_rounded * np.spacing(abs(narrow)) / 2)


def intervals(saved: Calibration, band: Any) -> Tensor:
    """The ends `[items, 2]` round a column of predictions, or round two of quantiles."""
    return torch.stack(prediction_intervals(band[:, 0], saved.thresholds[0], upper=band[:, -1]).hull, 1)


def _places(saved: Calibration, found: Labelled) -> np.ndarray:
    from gespi_torch.files.classes import class_places  # which loads pandas

    places = class_places(found.classes, saved.classes, found.source)
    if unknown := [found.classes[j] for j in np.flatnonzero(places < 0).tolist()]:
        raise ValueError(
            f"{found.source} has the class {listed(unknown)}, but the calibration knows only "
            f"{listed(saved.classes)}."
        )
    absent = [saved.classes[j] for j in np.setdiff1d(np.arange(len(saved.classes)), places)]
    if absent and found.scores.ndim == 2:
        raise ValueError(f"{found.source} has no scores for the class {listed(absent)}. Add them.")
    return places


def note_use_for_sets(saved: Calibration) -> None:
    if saved.kind == "risk":
        _note_risk("kept the labels scoring at most lambda")


def note_use_for_intervals(saved: Calibration, mend: str) -> None:
    """Refuse a calibration for classes, and say what is assumed of one that was not made for intervals."""
    if saved.per_class or saved.probabilities:
        raise ValueError(f"This calibration is for classes, so it gives sets. Leave out {mend}.")
    if saved.kind == "conformal":
        logger.warning(
            "These intervals are valid if the calibration's scores were |target - prediction| or, for two "
            "quantiles, max(lower - target, target - upper)."
        )
    if saved.kind == "risk":
        _note_risk("widened its interval by lambda")


def _note_risk(rule: str) -> None:
    logger.warning(
        "The risk is controlled if each loss in the calibration was that of an item that %s.", rule
    )
