"""Nonconformity scores for classifiers, and the prediction sets that thresholds give."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import frames, random
from gespi_torch.core.arguments import Number, exact, whole
from gespi_torch.core.classes import class_name
from gespi_torch.core.decision import Decision
from gespi_torch.core.precision import comparable
from gespi_torch.core.tensors import ArrayLike, as_floats, as_probabilities, common_device, refuse
from gespi_torch.core.text import warn
from gespi_torch.procedures import class_labels
from gespi_torch.procedures.conformal import MISS_BY_CLASS

ClassesArgument = int | Sequence[Any] | None


class _Items:
    """Users' probabilities with the columns in the order of `classes`, and the labels if there are any."""

    def __init__(self, probabilities: ArrayLike, labels: Any, classes: ClassesArgument) -> None:
        known = class_labels.checked_classes(classes)
        if isinstance(known, list):
            probabilities = class_labels.in_class_order("probabilities", probabilities, known)
        self._given = probabilities
        self.p = class_probabilities(probabilities)
        class_labels.require_columns("probabilities", self.p, known)
        self._labels = None
        if labels is not None:
            self._labels = class_labels.true_classes(
                "labels", labels, "probabilities", probabilities, self.p, known
            )

    def uniforms(self, u: ArrayLike | None, seed: int | None) -> Tensor:
        return item_uniforms(self.p, frames.following("u", u, "probabilities", self._given), seed)

    def wanted(self, scores: Tensor) -> Tensor:
        """The scores of every label, or of each item's own."""
        return scores if self._labels is None else class_labels.at_labels(scores, self._labels)


def class_probabilities(probabilities: ArrayLike) -> Tensor:
    """Rows of probabilities in float64. They may sum to less than 1, as a subset of the classes does."""
    p = as_probabilities("probabilities", probabilities, common_device(probabilities=probabilities))
    total = p.sum(-1, dtype=torch.float64)
    # Loose enough for bfloat16, and for probabilities printed to two decimals.
    refuse("probabilities", total > 1.05, total, "sum to {value:g}", "The classes go on the last axis.")
    return p.to(torch.float64)


def item_uniforms(p: Tensor, u: ArrayLike | None, seed: int | None) -> Tensor:
    """One U an item, `[..., 1]`: the caller's, or drawn from the seed."""
    if u is None:
        keys = random.batch_keys(random.choose_seed(seed), "aps", p.shape[:-1], p.device)
        return random.uniform(keys, 1)
    if seed is not None:
        raise ValueError("Give u or seed, not both: the seed only serves to draw u.")
    u = as_probabilities("u", u, p.device, axes=0).to(torch.float64)
    try:
        return u.expand(p.shape[:-1])[..., None]
    except RuntimeError:
        shapes = f"u has shape {tuple(u.shape)} and probabilities {tuple(p.shape)}"
        raise ValueError(f"{shapes}. Give one u an item, or a single number.") from None


def aps_scores(
    probabilities: ArrayLike,
    u: ArrayLike | None = None,
    *,
    seed: int | None = None,
    labels: Any = None,
    classes: ClassesArgument = None,
) -> Tensor:
    """Adaptive prediction set scores (Romano, Sesia and Candes 2020) of every label, in float64.

    A label's score is the probability mass ranked at or above it, minus U times its own. Equal
    probabilities rank in the order of their labels.

    Args:
        probabilities: `[..., classes]`.
        u: One number in [0, 1] an item, or one for all; 0 gives the score without randomisation.
            By default they are drawn.
        seed: Makes that draw repeatable. Calibration and test items need independent draws, so do not
            give both calls the same seed.
        labels: The items' true labels. With them, the result is each item's own score, `[...]`.
        classes: The classes in the order of the columns, for labels that are not column numbers. By
            default a frame's column names. A frame whose columns name them is put in this order.

    >>> aps_scores([1.0, 0.0, 0.0], u=0.5).tolist()
    [0.5, 1.0, 1.0]
    """
    items = _Items(probabilities, labels, classes)
    scores, order = _aps_by_rank(items.p, items.uniforms(u, seed))
    return items.wanted(torch.empty_like(items.p).scatter_(-1, order, scores))


def _aps_by_rank(p: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The scores from the likeliest label on, and those labels."""
    ranked, order = p.sort(dim=-1, descending=True, stable=True)
    return running_sums(ranked) - u * ranked, order


def raps_scores(
    probabilities: ArrayLike,
    u: ArrayLike | None = None,
    *,
    penalty: Number = 0.01,
    free: int = 1,
    seed: int | None = None,
    labels: Any = None,
    classes: ClassesArgument = None,
) -> Tensor:
    """Regularised APS scores (Angelopoulos et al. 2021): APS + penalty * max(rank - free, 0), in float64.

    The likeliest label has rank 1. The penalty keeps long tails of unlikely labels out of the sets.
    Choose it and `free` without the calibration data. The other arguments are those of `aps_scores`.

    >>> raps_scores([0.25, 0.5, 0.25], u=0, penalty=0.5).tolist()
    [1.25, 0.5, 2.0]
    """
    weight = float(exact("penalty", penalty))
    free = whole("free", free)
    if weight < 0:
        raise ValueError(f"penalty must be 0 or more, not {penalty}.")
    items = _Items(probabilities, labels, classes)
    scores, order = _aps_by_rank(items.p, items.uniforms(u, seed))
    ranks = torch.arange(1, scores.shape[-1] + 1, dtype=torch.float64, device=scores.device)
    scores = scores + weight * (ranks - free).clamp(min=0)
    return items.wanted(torch.empty_like(items.p).scatter_(-1, order, scores))


def running_sums(p: Tensor) -> Tensor:
    """cumsum of probabilities, with the same bits on every device and in deterministic mode.

    CUDA adds floats in no fixed order. Two integer limbs hold 80 bits of each, and add exactly.
    """
    high = (p * 2.0**40).floor()
    low = (p * 2.0**40 - high) * 2.0**40
    high, low = (limb.to(torch.int64).cumsum(-1).to(torch.float64) for limb in (high, low))
    return (high + low * 2.0**-40) * 2.0**-40


def lac_scores(probabilities: ArrayLike, *, labels: Any = None, classes: ClassesArgument = None) -> Tensor:
    """1 - probability (Sadinle, Lei and Wasserman 2019) of every label, in float64.

    `labels` and `classes` are those of `aps_scores`.

    >>> lac_scores([0.75, 0.25]).tolist()
    [0.25, 0.75]
    >>> lac_scores([[0.75, 0.25], [0.5, 0.5]], labels=["ant", "owl"], classes=["owl", "ant"]).tolist()
    [0.75, 0.5]
    """
    items = _Items(probabilities, labels, classes)
    return items.wanted(1 - items.p)


def prediction_sets(scores: ArrayLike, threshold: ArrayLike | Decision) -> Tensor:
    """score <= threshold: a mask of the labels in each item's set.

    Args:
        scores: `[..., classes]`. A frame's columns are matched with named thresholds by name.
        threshold: A `Decision` (its `gespi` is used), one number, or one a class.

    >>> prediction_sets([[0.2, 0.9], [0.7, 0.4]], [0.5, 0.9]).tolist()
    [[True, True], [False, True]]
    """
    given = threshold
    threshold = threshold_for("scores", scores, threshold, by_column=True)
    scores = as_floats("scores", scores, common_device(scores=scores), axes=0)
    threshold = as_floats("threshold", threshold, scores.device, axes=0)
    _check_thresholds(scores, threshold, given)
    if isinstance(given, Decision) or threshold.itemsize < scores.itemsize:
        # The threshold is a calibration score, and must tie with that score in another type.
        scores, threshold = comparable(scores, threshold)
    # Left to itself, torch would round a single float64 threshold to the scores' type.
    dtype = torch.promote_types(scores.dtype, threshold.dtype)
    return scores.to(dtype) <= threshold.to(dtype)


def threshold_for(name: str, data: ArrayLike, threshold: Any, *, by_column: bool = False) -> ArrayLike:
    """A user's threshold or a decision's `gespi`. Labelled ones follow the last axis of `data`."""
    if not isinstance(threshold, Decision):
        return frames.columns_following("threshold", threshold, name, data) if by_column else threshold
    wanted = frames.axis_names(data, 1)[-1]
    if threshold.labels is None or threshold.labels[-1] is None or wanted is None:
        return threshold.gespi
    own, wanted = (frames.as_index(list(map(class_name, x))) for x in (threshold.labels[-1], wanted))
    positions = frames.alignment("The decision", own, name, wanted) if own.isin(wanted).any() else None
    return threshold.gespi if positions is None else threshold.gespi[..., positions.tolist()]


def _check_thresholds(scores: Tensor, threshold: Tensor, given: Any) -> None:
    columns = scores.shape[-1] if scores.ndim else 1
    is_by_class = isinstance(given, Decision) and given.error == MISS_BY_CLASS
    if is_by_class and columns > threshold.shape[-1]:
        raise ValueError(
            f"scores has {columns:,} classes, but the decision has thresholds for {threshold.shape[-1]:,}. "
            f"Calibrate with classes={columns}, or a list of them: a class never seen is then in every set."
        )
    try:
        torch.broadcast_shapes(scores.shape, threshold.shape)
    except RuntimeError:
        shapes = f"threshold has shape {tuple(threshold.shape)} and scores {tuple(scores.shape)}"
        raise ValueError(f"{shapes}. Give one threshold, or one a class.") from None
    if isinstance(given, Tensor | np.ndarray) and threshold.shape == (1,) and columns > 1:
        warn(
            f"threshold has the shape (1,), and is used for all {columns:,} classes. If it is the threshold "
            f"of one class, calibrate with classes={columns}; if of all, give it as a single number."
        )
