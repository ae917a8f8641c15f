"""Split conformal prediction."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from torch import Tensor

from gespi_torch.core.arguments import Number
from gespi_torch.core.classes import class_name
from gespi_torch.core.decision import Decision, decide
from gespi_torch.core.levels import Levels, conformal_rank, too_few_points
from gespi_torch.core.rule import THRESHOLDS
from gespi_torch.core.samples import Samples, batch_facts
from gespi_torch.core.tensors import ArrayLike, batch_shape, concatenate
from gespi_torch.kernels.scheduling import sum_before_kernel
from gespi_torch.kernels.selection import kth_smallest
from gespi_torch.kernels.selection.by_class import SortedByClass
from gespi_torch.procedures import class_labels
from gespi_torch.procedures.class_labels import Classes

MISS = "the chance that a new real point falls outside its set"
MISS_BY_CLASS = f"in each class, {MISS}"
QUESTION = "Up to which score does a label belong in the prediction set?"
_MOST_NAMED = 10


def conformal_threshold(
    real: ArrayLike,
    synthetic: ArrayLike,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    real_labels: ArrayLike | None = None,
    synthetic_labels: ArrayLike | None = None,
    classes: int | Sequence[Any] | None = None,
    axis: int | None = None,
) -> Decision:
    """The threshold q of the prediction set {y: score(x, y) <= q}.

    Each run takes the k-th smallest of its m scores, k = ceil((1 - level)(m + 1)), or infinity when
    k > m (Vovk, Gammerman and Shafer 2005). If the real scores and the new one are exchangeable, the
    set misses with probability at most alpha + epsilon.

    Args:
        real: Nonconformity scores of the true labels, `[..., n]`. With labels, also `[n, classes]`: a
            score for every label, of which each item's own is taken.
        synthetic: The same for the synthetic data, `[..., N]`.
        real_labels, synthetic_labels: Class numbers from 0, or any labels that `classes` lists. With them,
            each class is calibrated on its own points, and each answer has the shape `[..., classes]`.
        classes: The classes in order, or their number; by default, one more than the largest label.
        axis: The axis that holds the points, by default the last. Give 0 for a row a point.

    >>> decision = conformal_threshold(range(1, 16), [0.0] * 1000, alpha=0.05, epsilon=0.02)
    >>> [float(answer) for answer in decision.answers.values()]
    [inf, 15.0, 0.0, 15.0]
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    scores = {"real": real, "synthetic": synthetic}
    if not (real_labels is None and synthetic_labels is None and classes is None):
        labels = {"real": real_labels, "synthetic": synthetic_labels}
        return _by_class(scores, labels, class_labels.checked_classes(classes), axis, levels)
    samples = Samples(scores, axis, points="scores", add_up=sum_before_kernel)
    real, synthetic = samples.floats()
    runs = order_statistics(real, synthetic, conformal_rank, levels)
    notes = too_few_points(samples.size("real"), levels) + samples.notes
    return decide(*runs, THRESHOLDS, levels, error=MISS, notes=notes, question=QUESTION, **samples.facts())


def order_statistics(
    real: Tensor, synthetic: Tensor, rank: Callable[[Fraction, int], int], levels: Levels
) -> tuple[Tensor, Tensor, Tensor]:
    """The three runs of a procedure that takes the score of rank `rank(level, size)`."""
    n, nothing = real.shape[-1], real[..., :0]
    only_real = kth_smallest(real, nothing, rank(levels.alpha, n))
    guardrail = kth_smallest(real, nothing, rank(levels.relaxed, n))
    pooled = kth_smallest(real, synthetic, rank(levels.alpha, n + synthetic.shape[-1]))
    return only_real, guardrail, pooled


def _by_class(
    scores: dict[str, ArrayLike], labels: dict[str, Any], classes: Classes, axis: int | None, levels: Levels
) -> Decision:
    tables = class_labels.with_every_label(scores, labels) if axis is None else []
    numbers = {}
    for name in tables:
        if not isinstance(classes, list):
            classes = class_labels.named_columns(scores[name]) or classes or np.shape(scores[name])[1]
        scores[name], numbers[name] = class_labels.own_scores(name, scores[name], labels[name], classes)
    samples = Samples(scores, axis, points="scores")
    for name in scores:
        if name not in numbers:
            numbers[name] = _class_numbers(samples, name, labels[name], classes)
    real, synthetic = samples.floats()
    batch = batch_shape(
        real=real.shape[:-1],
        synthetic=synthetic.shape[:-1],
        real_labels=numbers["real"].shape[:-1],
        synthetic_labels=numbers["synthetic"].shape[:-1],
    )
    all_numbers = concatenate(numbers["real"], numbers["synthetic"])
    count = class_labels.class_count(classes)
    if count is None:
        count = int(all_numbers.max()) + 1 if all_numbers.numel() else 0
    if count * math.prod(batch) > 2**31:
        raise ValueError(f"There would be {count:,} classes. List them with classes=[...].")

    alone = SortedByClass(real, numbers["real"], count)
    pooled = SortedByClass(concatenate(real, synthetic), all_numbers, count)
    names = tuple(classes) if isinstance(classes, list) else None
    batch_labels = samples.batch_labels() if batch == samples.batch else (None,) * len(batch)
    return decide(
        alone.threshold(levels.alpha),
        alone.threshold(levels.relaxed),
        pooled.threshold(levels.alpha),
        THRESHOLDS,
        levels,
        error=MISS_BY_CLASS,
        notes=class_notes(alone.sizes, names, levels) + samples.notes,
        question=f"{QUESTION} (a threshold for each of {count:,} classes)",
        **samples.facts() | batch_facts(batch, (*batch_labels, names)),
    )


def _class_numbers(samples: Samples, name: str, labels: Any, classes: Classes) -> Tensor:
    if labels is None and (name == "real" or samples.size(name)):
        raise ValueError("A threshold for each class needs both real_labels and synthetic_labels.")
    argument = f"{name}_labels"
    labels = [] if labels is None else samples.for_points(argument, labels, name)
    return class_labels.label_numbers(argument, labels, samples.size(name), classes, samples.device)


def class_notes(sizes: Tensor, names: Sequence[Any] | None, levels: Levels) -> tuple[str, ...]:
    """On the class with the fewest real points, and on those with none. `sizes` is `[..., classes]`."""
    if not sizes.numel():
        return ()

    def named(number: int) -> str:
        return str(number) if names is None else repr(class_name(names[number]))

    rows = sizes.reshape(-1, sizes.shape[-1])
    fewest, smallest = rows.amin(0).min(0)
    notes = too_few_points(int(fewest), levels, of=f"the smallest class ({named(int(smallest))})")
    absent = [] if fewest else (rows.amax(0) == 0).nonzero()[:, 0].tolist()
    if not absent:
        return notes
    listed = ", ".join(map(named, absent[:_MOST_NAMED]))
    if len(absent) > _MOST_NAMED:
        listed += f" and {len(absent) - _MOST_NAMED:,} more"
    note = f"No real point has the class {listed}, so it is always in the set."
    if names is None and absent[0] == 0:
        note += " If the labels do not count from 0, list them with classes=[...]."
    return (*notes, note)
