"""What a pipeline asks of the runner."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import torch
from torch import Tensor

from gespi_pipelines.images.batches import Batch
from gespi_pipelines.images.items import Collection
from gespi_pipelines.images.model import Model
from gespi_pipelines.images.parts import Rows

Scorer = Callable[[Tensor, Batch], Rows]  # from pixels to rows by name, with "scores" among them


class Options(TypedDict, total=False):
    """The keywords that `score_images` and `score_heads` share. `Runner` has their defaults."""

    batch_size: int | None
    workers: int | None
    precision: str
    device: str
    shard: str | None
    skip_corrupt: bool
    overwrite: bool
    progress: bool


@dataclass(frozen=True, kw_only=True)
class Task:
    """What to compute. `scorer` is called with the device and the precision, if there is any work to do."""

    collection: Collection
    model: Model
    scorer: Callable[[torch.device, str], Scorer]
    classes: Sequence[str]
    numbers: Mapping[str, int]  # the class of each label
    provenance: dict[str, Any]
    details: dict[str, Any]
    needs_looks: bool = False  # whether the scorer reads `Batch.looks`


class NotFiniteError(ValueError):
    """The model gave NaN or infinity."""


def require_finite(values: Tensor, names: Sequence[str]) -> None:
    if not (finite := values.isfinite().flatten(1).all(1)).all():
        raise NotFiniteError(
            f"The model gave NaN or infinity for {names[int(finite.int().argmin())]}, so nothing was "
            "saved. If the precision is float16, use bfloat16 or float32; otherwise check the weights."
        )
