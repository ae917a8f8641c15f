"""Labels of any kind as class numbers. Two labels are one class when they have the same `class_name`."""

import collections
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core.text import suggestion, warn

_SAME_TRUTH = {"True": "1", "False": "0", "1": "True", "0": "False"}


def _plain(label: Any) -> Any:
    """A label as a Python value. A float32 is the decimal that it prints as."""
    label = label.item() if isinstance(label, Tensor) else label
    if isinstance(label, np.floating):
        return float(str(label))
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    return label.item() if isinstance(label, np.integer | np.bool_ | np.str_) else label


def class_name(label: Any) -> str:
    """A class as text, which is how files store it: 3, 3.0 and "3" are all "3"."""
    label = _plain(label)
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def class_list(classes: Any, name: str = "classes") -> list[Any]:
    """The caller's classes in order, as Python values that all differ."""
    if isinstance(classes, str | set | frozenset | dict) or not np.iterable(classes):
        raise ValueError(f"{name} must list the classes in order, not be a {type(classes).__name__}.")
    values, codes = _distinct(name, list(classes))
    found = [values[code] for code in codes.tolist()] if codes.ndim == 1 else []
    if not found:
        raise ValueError(f"{name} must be a flat list of one class or more.")
    commonest, count = collections.Counter(map(class_name, found)).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{name} has {commonest!r} {count} times. Name each class once.")
    return found


def places(labels: Sequence[Any], classes: Sequence[Any]) -> list[int]:
    """Where each label stands among the classes, by name, or -1. True and False are also 1 and 0."""
    known = {class_name(label): place for place, label in enumerate(classes)}
    names = map(class_name, labels)
    return [known.get(name, known.get(_SAME_TRUTH.get(name, name), -1)) for name in names]


def class_numbers(
    name: str,
    labels: Any,
    classes: Sequence[Any],
    *,
    numbers: Literal["names", "either", "places"] = "either",
    mend: str = "",
) -> Tensor:
    """The place of each label among `classes`: int64 in the labels' shape, and on their device.

    Args:
        name: What messages call the labels.
        numbers: What labels that are whole numbers mean. With "names", only the classes of those names. With
            "either", also places from 0 among classes that are text; if both fit and differ, they are
            refused. With "places", places wherever those fit, and a warning if names fit too and differ.
        mend: Further advice, for a label that is no class.

    >>> class_numbers("labels", ["ant", "owl"], ["owl", "ant"]), class_numbers("labels", [3, 1], [1, 2, 3])
    (tensor([1, 0]), tensor([2, 0]))
    """
    values, codes = _distinct(name, labels)
    found = places(values, classes)
    all_text = all(isinstance(label, str) for label in classes)
    may_be_places = numbers == "places" or (numbers == "either" and all_text)
    if may_be_places and all(_is_place(value, len(classes)) for value in values):
        counted = [int(value) for value in values]
        if -1 not in found and found != counted:
            doubt = f"{name} could be the classes' names, or their places in classes counted from 0."
            if numbers == "either":
                raise ValueError(f"{doubt} For names, give classes as numbers; for places, labels as text.")
            warn(f"{doubt} They are taken as places. For names, give them as text.")
        found = counted
    if -1 in found:
        unknown = class_name(values[found.index(-1)])
        advice = f"{suggestion(unknown, list(map(class_name, classes)))} {mend}".strip()
        raise ValueError(f"{name} has {unknown!r}, which is not among the {len(classes):,} classes. {advice}")
    return torch.tensor(found, dtype=torch.int64, device=codes.device)[codes]


def _is_place(value: Any, count: int) -> bool:
    return isinstance(value, int | float) and 0 <= value < count and value == int(value)


def _distinct(name: str, labels: Any) -> tuple[list[Any], Tensor]:
    """The different labels, and each item's place among them."""
    if isinstance(labels, Tensor):
        found, codes = labels.detach().unique(return_inverse=True)
        if found.dtype == torch.bfloat16:
            found = found.float()
        values = list(found.cpu().numpy())
    else:
        labels = labels.tolist() if np.ma.is_masked(labels) else labels
        array = np.asarray(labels)
        if array.dtype.kind in "US":  # NumPy makes text of any number or NaN among words
            array = np.asarray(labels, object)
        if array.dtype.kind in "biuf":
            found, inverse = np.unique(array, return_inverse=True)
            values = list(found)
        else:
            seen: dict[Any, int] = {}
            inverse = np.array([seen.setdefault(label, len(seen)) for label in array.flat], np.int64)
            values = list(seen)
        codes = torch.from_numpy(inverse.reshape(array.shape))
    for code, value in enumerate(values):
        if not isinstance(value, str) and str(value) in ("None", "nan", "<NA>", "NaT"):
            place = int((codes.flatten() == code).nonzero()[0])
            raise ValueError(f"{name} has a missing value at position {place}. Remove or label that item.")
    return [_plain(value) for value in values], codes
