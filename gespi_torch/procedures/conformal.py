"""Split conformal prediction."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from gespi_torch.core.arguments import Number, whole
from gespi_torch.core.decision import Decision, decide
from gespi_torch.core.levels import Levels, conformal_rank, too_few_points
from gespi_torch.core.rule import THRESHOLDS
from gespi_torch.core.tensors import ArrayLike, as_labels, as_samples, batch_shape, concatenate
from gespi_torch.kernels.selection import kth_smallest
from gespi_torch.kernels.selection.by_class import SortedByClass

MISS = "the chance that a new real point falls outside its set"


def conformal_threshold(
    real: ArrayLike,
    synthetic: ArrayLike,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    real_labels: ArrayLike | None = None,
    synthetic_labels: ArrayLike | None = None,
    classes: int | None = None,
) -> Decision:
    """The threshold q of the prediction set {y: score(x, y) <= q}.

    Each run takes the k-th smallest of its m scores, k = ceil((1 - level)(m + 1)), or infinity when
    k > m (Vovk, Gammerman and Shafer 2005). If the real scores and the new one are exchangeable, the
    set misses with probability at most alpha + epsilon.

    Args:
        real: Nonconformity scores of the true labels, `[..., n]`.
        synthetic: The same for the synthetic data, `[..., N]`.
        real_labels, synthetic_labels: Class numbers from 0. With them, each class is calibrated on its
            own points, and each answer has the shape `[..., classes]`.
        classes: The number of classes; by default, one more than the largest label.

    >>> decision = conformal_threshold(range(1, 16), [0.0] * 1000, alpha=0.05, epsilon=0.02)
    >>> [float(answer) for answer in decision.answers.values()]
    [inf, 15.0, 0.0, 15.0]
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    real, synthetic = as_samples(real=real, synthetic=synthetic)
    if not (real_labels is None and synthetic_labels is None and classes is None):
        return _by_class(real, synthetic, real_labels, synthetic_labels, classes, levels)

    def threshold(first: Tensor, second: Tensor, level: Fraction) -> Tensor:
        return kth_smallest(first, second, conformal_rank(level, first.shape[-1] + second.shape[-1]))

    nothing = real[..., :0]
    return decide(
        threshold(real, nothing, levels.alpha),
        threshold(real, nothing, levels.relaxed),
        threshold(real, synthetic, levels.alpha),
        THRESHOLDS,
        levels,
        error=MISS,
        notes=too_few_points(real.shape[-1], levels),
    )


def _by_class(
    real: Tensor,
    synthetic: Tensor,
    real_labels: ArrayLike,
    synthetic_labels: ArrayLike,
    classes: int | None,
    levels: Levels,
) -> Decision:
    if synthetic_labels is None and not synthetic.shape[-1]:
        synthetic_labels = []
    if real_labels is None or synthetic_labels is None:
        raise ValueError("A threshold for each class needs both real_labels and synthetic_labels.")
    classes = None if classes is None else whole("classes", classes, least=1)
    real_labels = as_labels("real_labels", real_labels, real.shape[-1], classes, real.device)
    synthetic_labels = as_labels(
        "synthetic_labels", synthetic_labels, synthetic.shape[-1], classes, real.device
    )
    batch = batch_shape(
        real=real.shape[:-1],
        synthetic=synthetic.shape[:-1],
        real_labels=real_labels.shape[:-1],
        synthetic_labels=synthetic_labels.shape[:-1],
    )
    labels = concatenate(real_labels, synthetic_labels)
    if classes is None:
        classes = int(labels.max()) + 1 if labels.numel() else 0
    if classes * math.prod(batch) > 2**31:
        raise ValueError(f"There would be {classes:,} classes. Number the labels 0, 1, 2, ... without gaps.")
    alone = SortedByClass(real, real_labels, classes)
    pooled = SortedByClass(concatenate(real, synthetic), labels, classes)
    notes: tuple[str, ...] = ()
    if alone.sizes.numel():
        fewest, place = torch.min(alone.sizes.flatten(), 0)
        notes = too_few_points(int(fewest), levels, of=f"the smallest class ({int(place) % classes})")
    return decide(
        alone.threshold(levels.alpha),
        alone.threshold(levels.relaxed),
        pooled.threshold(levels.alpha),
        THRESHOLDS,
        levels,
        error=f"in each class, {MISS}",
        notes=notes,
    )
