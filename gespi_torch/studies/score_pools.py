"""The forms in which `ConformalStudy` takes its pools, checked and brought to one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gespi_torch.core import frames
from gespi_torch.core.classes import class_name
from gespi_torch.core.precision import in_finer_type
from gespi_torch.core.tensors import ArrayLike, as_floats, as_tensor
from gespi_torch.procedures import class_labels
from gespi_torch.studies.base import is_labelled


class ScorePools(NamedTuple):
    real: Tensor  # each item's score for its own label
    real_groups: Tensor
    synthetic: Tensor
    synthetic_groups: Tensor
    every: Tensor | None  # each real item's score for every label, if known
    classes: int | None  # None when one threshold serves all items
    names: Sequence[Any] | None


class _Pool(NamedTuple):
    scores: Tensor
    labels: Tensor | None

    def own(self) -> Tensor:
        if self.scores.ndim == 1 or self.labels is None:
            return self.scores
        return class_labels.at_labels(self.scores, self.labels)

    def groups(self, by_class: bool) -> Tensor:
        if by_class and self.labels is not None:
            return self.labels
        return self.scores.new_zeros(len(self.scores), dtype=torch.int64)


def _pool(name: str, value: ArrayLike, names: list[Any] | None, by_class: bool) -> _Pool:
    is_pair = is_labelled(value)
    table = frames.single_column(value[0] if is_pair else value)
    if names is not None:
        table = class_labels.in_class_order(name, table, names)
    scores = as_floats(name, table)
    if scores.ndim > 1 + is_pair:
        shape = tuple(scores.shape)
        raise ValueError(f"{name} has shape {shape}. Give (scores [M, C], labels [M]), or plain scores [M].")
    if not is_pair:
        return _Pool(scores, None)
    argument = f"{name} labels"
    labels = class_labels.item_labels(argument, value[1], name, table)
    columns = scores.shape[1] if scores.ndim == 2 else None
    # Names that no threshold needs, or that do not fit the columns, leave labels that are numbers alone.
    names_apply = names is not None and (columns == len(names) or (by_class and columns is None))
    classes = names if names_apply or not _are_numbers(labels) else columns
    numbers = class_labels.label_numbers(argument, labels, len(scores), classes, numbers="places")
    if numbers.ndim != 1:
        raise ValueError(f"{argument} has shape {tuple(numbers.shape)}. Give one label an item.")
    if columns is not None and not names_apply:
        class_labels.require_columns(name, scores, classes)
    return _Pool(scores, numbers)


def _are_numbers(labels: Any) -> bool:
    try:
        as_tensor("labels", labels)
    except ValueError:
        return False
    return True


def _names(real: ArrayLike, classes: Sequence[Any] | None) -> list[Any] | None:
    """The user's classes, or else the columns of a frame whose labels are text."""
    if classes is not None:
        names = list(classes)
        distinct = set(map(class_name, names))
        return names if len(distinct) == len(names) else None
    if is_labelled(real) and not _are_numbers(real[1]):
        return class_labels.named_columns(real[0])
    return None


def score_pools(
    real: ArrayLike, synthetic: ArrayLike, class_conditional: bool, classes: Sequence[Any] | None
) -> ScorePools:
    names = _names(real, classes)
    if names is None and is_labelled(real) and is_labelled(synthetic):
        table, labels = synthetic
        if frames.column_names(table) is not None:
            synthetic = frames.columns_following("synthetic", table, "real", real[0]), labels
    first = _pool("real", real, names, class_conditional)
    second = _pool("synthetic", synthetic, names, class_conditional)
    _check_alike(first, second, class_conditional)
    scores, extra = in_finer_type(first.scores, second.scores)
    first = _Pool(scores, first.labels)
    second = _Pool(extra, second.labels)
    by_class = class_conditional and first.labels is not None
    named = names if classes is None else classes
    return ScorePools(
        real=first.own(),
        real_groups=first.groups(by_class),
        synthetic=second.own(),
        synthetic_groups=second.groups(by_class),
        every=scores if scores.ndim == 2 else None,
        classes=_count(first, second, named) if by_class else None,
        names=named,
    )


def _check_alike(real: _Pool, synthetic: _Pool, class_conditional: bool) -> None:
    ours, theirs = real.scores.shape, synthetic.scores.shape
    if len(ours) == len(theirs) == 2 and ours[1] != theirs[1]:
        raise ValueError(
            f"real has scores for {ours[1]} classes and synthetic for {theirs[1]}. "
            "Give both the same classes, in the same order."
        )
    if class_conditional and (real.labels is None) != (synthetic.labels is None) and theirs[0]:
        raise ValueError(
            "Only one of real and synthetic has labels. Label both, or set class_conditional=False."
        )


def _count(real: _Pool, synthetic: _Pool, names: Sequence[Any] | None) -> int:
    labels = torch.cat([real.groups(True), synthetic.groups(True)])
    seen = int(labels.max()) + 1 if len(labels) else 1
    stated = 1 if names is None else len(names)
    count = max(seen, real.scores.shape[1] if real.scores.ndim == 2 else stated)
    if count > max(len(real.scores), 2**16):
        raise ValueError(f"There would be {count:,} classes. Number the labels 0, 1, 2, ... without gaps.")
    return count
