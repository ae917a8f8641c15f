"""Labels as text, and what a dataset knows of them without reading its images."""

import bisect
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils import data

from gespi_pipelines.images.loaders import Spool

LABEL_KEYS = ("label", "labels", "class", "cls", "target")


def label_text(label: Any) -> str | None:
    if isinstance(label, Tensor | np.ndarray | np.generic):
        values = label.flatten().tolist()
        label = values[0] if len(values) == 1 else label
    if isinstance(label, bytes):  # as WebDataset gives it
        label = label.decode()
    if label is None or (isinstance(label, str) and not label.strip()):
        return None
    if isinstance(label, str):
        return label.strip()
    if isinstance(label, int) or (isinstance(label, float) and label.is_integer()):
        return str(int(label))
    raise ValueError(f"{label!r:.80} is no label. Give each image one name or whole number.")


def listed_labels(dataset: Any, key: str | None) -> Any:
    if isinstance(dataset, data.Subset):
        whole = listed_labels(dataset.dataset, key)
        return None if whole is None else [whole[int(place)] for place in dataset.indices]
    if isinstance(dataset, data.ConcatDataset):
        parts = [listed_labels(part, key) for part in dataset.datasets]
        return None if any(part is None for part in parts) else [x for part in parts for x in part]
    if isinstance(dataset, data.TensorDataset) and len(dataset.tensors) > 1:
        return dataset.tensors[1]
    if (column := _label_column(dataset, key)) is not None:
        return list(dataset.with_format(None)[column])
    targets = getattr(dataset, "targets", None)
    is_plain = getattr(dataset, "target_transform", None) is None
    if is_plain and isinstance(targets, list | Tensor) and len(targets) == len(dataset):
        return targets
    return None


def by_name(
    labels: Sequence[str | None], dataset: Any, places: Sequence[int], key: str | None
) -> list[str | None]:
    """The labels at these places, under the class names of the dataset that each comes from."""
    owners = [_owner(dataset, place) for place in places]
    distinct = {id(owner): owner for owner in owners}
    names = {mark: _class_names(owner, key) for mark, owner in distinct.items()}
    return [names[id(owner)].get(label, label) for owner, label in zip(owners, labels, strict=True)]


def _owner(dataset: Any, place: int) -> Any:
    """Each part of a ConcatDataset numbers its own classes from 0."""
    if isinstance(dataset, data.Subset):
        return _owner(dataset.dataset, int(dataset.indices[place]))
    if isinstance(dataset, data.ConcatDataset):
        place %= len(dataset)
        part = bisect.bisect_right(dataset.cumulative_sizes, place)
        start = dataset.cumulative_sizes[part - 1] if part else 0
        return _owner(dataset.datasets[part], place - start)
    return dataset.dataset if isinstance(dataset, Spool) else dataset


def _class_names(dataset: Any, key: str | None) -> dict[str | None, str]:
    if (column := _label_column(dataset, key)) is not None:
        names = getattr(dataset.features[column], "names", ())
    else:
        names = getattr(dataset, "classes", ()) if getattr(dataset, "target_transform", None) is None else ()
    if not isinstance(names, list | tuple):
        return {}
    return {str(number): x if isinstance(x, str) else str(x[0]) for number, x in enumerate(names) if x}


def _label_column(dataset: Any, key: str | None) -> str | None:
    """Of a Hugging Face dataset."""
    if not hasattr(dataset, "with_format"):
        return None
    return next((x for x in ([key] if key else LABEL_KEYS) if x in (dataset.features or ())), None)
