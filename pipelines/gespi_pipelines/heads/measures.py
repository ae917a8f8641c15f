"""The three scores of a head. Each turns pixels into `[images, concepts, layers, heads]`."""

import re
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from gespi_pipelines.heads.ablation import Ablation, Heads
from gespi_pipelines.heads.decomposition import Decomposition
from gespi_pipelines.heads.held_out import HeldOut
from gespi_pipelines.images.model import Model
from gespi_pipelines.images.vocabulary import span_of


class Direct:
    """From the tokens' direct contributions: the mean of their sizes, or their `signed` sum."""

    def __init__(self, model: Model, directions: Tensor, *, signed: bool, tokens: str) -> None:
        self._decompose, self._signed, self._is_checked = Decomposition(model, directions), signed, False
        self._first = self._decompose.tower.prefix if tokens == "patches" else 0

    def __call__(self, pixels: Tensor, precision: str) -> Tensor:
        terms = self._decompose(pixels, precision)
        if not self._is_checked:  # half precision rounds by more than a wrong architecture may miss by
            self._decompose.check(terms if precision == "float32" else self._decompose(pixels[:2]))
            self._is_checked = True
        counted = terms.heads[..., self._first :]
        scores = counted.sum(-1) if self._signed else counted.abs().mean(-1)
        # An infinite output would scale the terms to zero, and pass for a quiet head.
        return scores.where(terms.cosines.isfinite()[..., None, None], torch.nan)


class Falls:
    """How far the cosine falls without a head. The heads outside `layers` get 0."""

    def __init__(
        self, model: Model, directions: Tensor, reference: HeldOut, layers: list[int], size: int
    ) -> None:
        self._model, self._directions, self._layers = model, directions, layers
        device = directions.device
        pixels = (model.pixels(batch.images, device) for batch in reference.batches(device, size))
        self._ablation = Ablation(model, layers, pixels)

    def __call__(self, pixels: Tensor, precision: str) -> Tensor:
        layers, heads = len(self._ablation.sites), self._ablation.sites[0].heads
        each = [{layer: [head]} for layer in self._layers for head in range(heads)]
        cosines = self.cosines(pixels, each, precision)
        scores = cosines.new_zeros(*cosines.shape[:2], layers, heads)
        scores[:, :, self._layers] = (cosines[..., :1] - cosines[..., 1:]).unflatten(-1, (-1, heads))
        return scores

    def cosines(self, pixels: Tensor, sets: Iterable[Heads], precision: str = "float32") -> Tensor:
        """`[images, concepts, 1 + sets]`: of the whole model, and then without each set of heads."""
        record, whole = self._ablation.record(pixels, precision)
        outputs = (self._ablation.rerun(record, heads) if heads else whole for heads in [{}, *sets])
        return torch.stack([self._cosine(output) for output in outputs], -1)

    def _cosine(self, output: Tensor) -> Tensor:
        embedding = self._model.embedding(output)
        unit = embedding / self._model.length(embedding).clamp(min=1e-12)
        return unit @ self._directions.T


def layers_named(chosen: str | Iterable[int] | None, count: int) -> list[int]:
    """From numbers, or text such as "0, 9-11"."""
    if chosen is None:
        return list(range(count))
    parts = str(chosen).split(",") if isinstance(chosen, str | int) else map(str, chosen)
    layers: set[int] = set()
    for part in parts:
        span = span_of(part)
        if not span or span[-1] >= count:
            raise ValueError(f"The model has no layers {part!r}. Its layers are 0-{count - 1}.")
        layers.update(span)
    if not layers:
        raise ValueError("layers is empty. Name some, or leave it out.")
    return sorted(layers)


def heads_named(chosen: str | Iterable[Any], layers: int, heads: int) -> list[tuple[int, int]]:
    """The layer and number of each head in text such as "L22H6,L23H0", or in a list of such names."""
    places = []
    for name in chosen.split(",") if isinstance(chosen, str) else chosen:
        match = re.fullmatch("L([0-9]{1,6})H([0-9]{1,6})", str(name).strip().upper())
        if not match or int(match[1]) >= layers or int(match[2]) >= heads:
            raise ValueError(
                f"The model has no head {name!r}. Its heads run from L0H0 to L{layers - 1}H{heads - 1}."
            )
        places.append((int(match[1]), int(match[2])))
    return places
