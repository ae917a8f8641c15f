"""A classifier's outputs as probabilities, with a column for each class in a known order."""

import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gespi_torch.core.classes import class_list, class_name, places
from gespi_torch.core.tensors import as_floats, as_tensor, common_device
from gespi_torch.core.text import warn
from gespi_torch.files.account import listed
from gespi_torch.predictors import frames
from gespi_torch.predictors.estimators import Estimator
from gespi_torch.procedures.scores import class_probabilities

logger = logging.getLogger("gespi_torch")


def columns_among(source: str, names: Sequence[Any], classes: Sequence[Any]) -> list[int]:
    """The place among `classes` of each of a source's own. Classes that are text may name its 0, 1, 2, ..."""
    found = places(names, classes)
    if -1 not in found:
        return found
    from gespi_torch.files.classes import without_prefix  # which loads pandas

    bare = places(without_prefix(list(map(class_name, names))), classes)
    if -1 not in bare:
        return bare
    numbers = places(names, range(len(classes)))
    if -1 not in numbers and all(isinstance(label, str) for label in classes):
        return numbers
    unknown = [class_name(name) for name, place in zip(names, found, strict=True) if place < 0]
    raise ValueError(f"{source} has the class {listed(unknown)}, which is not among {listed(classes)}.")


class Outputs:
    """Turns each batch of one call into `[items, classes]`. Unknown classes are learnt from the first batch.

    Args:
        logits: Whether the outputs are logits; by default, those of a torch module are.
        are_scores: Whether they are nonconformity scores, to be put in order and no more.
    """

    def __init__(
        self, estimator: Estimator, classes: Sequence[Any] | None, logits: bool | None, are_scores: bool
    ) -> None:
        own = getattr(estimator.owner, "classes_", None)
        self._own = None if own is None else class_list(own, "estimator.classes_")
        self.classes = classes or self._own
        self._logits = estimator.is_module if logits is None else logits
        self._are_scores = are_scores
        self._may_be_sigmoid = estimator.is_module and not self._logits
        self._may_doubt = logits is None
        self._layouts: dict[tuple[Any, ...], list[int] | None] = {}
        if self._own is not None and classes and len(self._own) < len(classes):
            known = set(columns_among("The estimator", self._own, classes))
            unknown = [label for place, label in enumerate(classes) if place not in known]
            logger.warning(
                "The estimator does not know the class %s, so it has probability 0.", listed(unknown)
            )

    def __call__(self, output: Any, *others: Any) -> Tensor:
        if others:
            raise ValueError(
                "the estimator gave a tuple. Wrap it, so that it gives the classes' outputs alone."
            )
        # Probabilities are checked as they are scored, which spares a pass over them here.
        convert = as_floats if self._logits or self._are_scores else as_tensor
        values = convert("the output", output, common_device(output=output))
        if self._logits:
            values = self._from_logits(values)
        elif self._may_be_sigmoid and values.shape[1:] in ((), (1,)):
            values = torch.column_stack([1 - values.double(), values.double()])
        if values.ndim != 2 or (values.shape[1] < 2 and self._own is None):
            raise ValueError(
                f"the output has the shape {tuple(values.shape)}. Give a row an item and a column a class; "
                "for two classes, 1 - p and p."
            )
        key = (values.shape[1], *frames.column_names(output))
        if key not in self._layouts:
            self._layouts[key] = self._layout(list(key[1:]), values.shape[1])
            if self._are_scores:
                doubt_scores(values, "give score='lac'")
        if (layout := self._layouts[key]) is None:
            return values
        assert self.classes is not None
        arranged = values.new_zeros(len(values), len(self.classes))
        arranged[:, layout] = values
        return arranged

    def checked(self, *outputs: Any) -> Tensor:
        """The same, refused at once if they are not the probabilities that they should be."""
        values = self(*outputs)
        if not self._are_scores:
            try:
                class_probabilities(values)
            except ValueError as error:
                raise ValueError(f"{error} For logits, give logits=True; for scores, score=None.") from None
        return values

    def _layout(self, columns: list[Any], width: int) -> list[int] | None:
        """The class of each column, or None if they are in order."""
        names = columns if len(columns) == width else []
        if frames.only_counts(names) and (self._own or -1 in places(names, self.classes or names)):
            names = []
        source = "the frame" if names else "the estimator"
        names = class_list(names, source) if names else self._own or []
        self.classes = self.classes or names or list(range(width))
        if width != len(names or self.classes):
            raise ValueError(f"there are {width:,} columns for the {len(names or self.classes):,} classes.")
        if not names:
            return None
        layout = columns_among(source, names, self.classes)
        if self._own is None and width < len(self.classes):
            absent = [label for place, label in enumerate(self.classes) if place not in layout]
            raise ValueError(f"the frame has no column for the class {listed(absent)}.")
        return None if layout == list(range(len(self.classes))) else layout

    def _from_logits(self, logits: Tensor) -> Tensor:
        logits = logits.double()
        if logits.ndim == 1 or logits.shape[1:] == (1,):
            self._doubt_logits(len(logits) >= 20 and bool(((logits >= 0) & (logits <= 1)).all()))
            return torch.stack([-logits.flatten(), logits.flatten()], 1).sigmoid()
        if self._may_doubt:
            self._doubt_logits(bool((logits >= 0).all() and ((logits.sum(-1) - 1).abs() < 0.01).all()))
        return logits.softmax(-1)

    def _doubt_logits(self, like_probabilities: bool) -> None:
        if self._may_doubt and like_probabilities:
            warn(
                "The module's outputs look like probabilities, but are taken as logits. Give logits=False if "
                "they are probabilities, or logits=True."
            )
        self._may_doubt = False


def doubt_scores(values: Tensor, mend: str) -> None:
    """Warn if nonconformity scores `[items, classes]` look like probabilities."""
    if len(values) and ((values.sum(1) - 1).abs() < 0.02).all():
        warn(
            "The rows sum to 1, but are taken as nonconformity scores: the larger, the worse a label fits. "
            f"For probabilities, {mend}."
        )


def doubt_order(role: str, probabilities: Tensor, labels: Tensor) -> None:
    """Columns in the wrong order give valid but useless sets, and show as accuracy no better than chance."""
    if len(labels) < 30:
        return
    accuracy = float((probabilities.argmax(1) == labels).double().mean())
    if accuracy <= 1 / probabilities.shape[1]:
        logger.warning(
            "The likeliest class is the label of only %.0f%% of the %s items. Check that the classes are in "
            "the order of the model's outputs.",
            100 * accuracy,
            role,
        )
