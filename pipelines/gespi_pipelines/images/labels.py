"""Labels as text, and what a dataset knows of them without reading its images."""

from typing import Any

import numpy as np
from torch import Tensor
from torch.utils import data

from gespi_pipelines.images.loaders import Spool

LABEL_KEYS = ("label", "labels", "class", "cls", "target")


def label_text(label: Any) -> str | None:
    if isinstance(label, Tensor | np.ndarray | np.generic) and len(values := label.flatten().tolist()) == 1:
        label = values[0]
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
    if isinstance(dataset, data.TensorDataset) and len(dataset.tensors) > 1:
        return dataset.tensors[1]
    if (column := _label_column(dataset, key)) is not None:
        return list(dataset.with_format(None)[column])
    targets = getattr(dataset, "targets", None)
    is_plain = getattr(dataset, "target_transform", None) is None
    return (
        targets if is_plain and isinstance(targets, list | Tensor) and len(targets) == len(dataset) else None
    )


def label_names(dataset: Any, key: str | None) -> dict[str | None, str]:
    if isinstance(dataset, data.Subset | Spool):
        return label_names(dataset.dataset, key)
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
