"""A linear probe, which makes a classifier of a model that gives embeddings."""

import os
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gespi_pipelines.images import vectors
from gespi_pipelines.images.items import some


@dataclass(frozen=True)
class Probe:
    weight: np.ndarray  # [outputs, width]
    bias: np.ndarray
    classes: list[str] | None

    @classmethod
    def of(cls, probe: Any) -> Self:
        """From `nn.Linear`, a fitted linear model of scikit-learn, a matrix, or a file of their arrays."""
        if isinstance(probe, str | os.PathLike):
            arrays = vectors.read_numbers(probe)
        else:
            names = ("weight", "bias", "coef_", "intercept_", "classes_")
            arrays = {name: getattr(probe, name) for name in names if getattr(probe, name, None) is not None}
            arrays = arrays or {"weight": probe}
        known = {name.rpartition(".")[2].rstrip("_"): value for name, value in arrays.items()}
        lone = next(iter(arrays.values())) if len(arrays) == 1 else None
        weight = known.get("weight", known.get("coef", lone))
        if weight is None or len(known) < len(arrays):
            raise ValueError(
                f"The probe has the arrays {some(arrays)}. Give one weight, and at most one bias."
            )
        weight = np.atleast_2d(vectors.as_array(weight)).astype(np.float64)
        bias = vectors.as_vector(known.get("bias", known.get("intercept", np.zeros(len(weight)))))
        if weight.ndim != 2 or bias.shape != weight.shape[:1]:
            raise ValueError(
                f"The probe's weight has the shape {weight.shape} and its bias {bias.shape}. "
                "Give [classes, width] and [classes]."
            )
        if not np.isfinite(weight).all() or not np.isfinite(bias).all():
            raise ValueError("The probe has NaN or infinity among its weights. Fit or save it again.")
        classes = [str(name) for name in known["classes"]] if "classes" in known else None
        return cls(weight, bias.astype(np.float64), classes)

    @property
    def digest(self) -> str:
        return vectors.digest_of(self.weight, self.bias)

    def logits(self, embeddings: Tensor) -> Tensor:
        if embeddings.shape[1] != self.weight.shape[1]:
            raise ValueError(
                f"The probe reads {self.weight.shape[1]:,} numbers, and the model's embeddings have "
                f"{embeddings.shape[1]:,}. Give [classes, width], fitted on what embed_images gives."
            )
        weight, bias = (torch.from_numpy(x).to(embeddings.device) for x in (self.weight, self.bias))
        return embeddings.double() @ weight.T + bias
