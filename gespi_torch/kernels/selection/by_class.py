"""Conformal thresholds for every class at once.

Sorting by score and then, stably, by label lays the classes end to end, each in order. A class's k-th
smallest score then lies k - 1 places after its start, however unequal the classes are.
"""

import math
from fractions import Fraction

import torch
from jaxtyping import Float, Int64
from torch import Tensor

from gespi_torch.core.levels import conformal_ranks


class SortedByClass:
    def __init__(
        self, scores: Float[Tensor, "... size"], labels: Int64[Tensor, "... size"], classes: int
    ) -> None:
        scores, labels = torch.broadcast_tensors(scores, labels)
        scores, order = scores.sort(dim=-1)
        labels, order = labels.gather(-1, order).sort(dim=-1, stable=True)
        batch = scores.shape[:-1]
        self.scores = torch.cat([scores.gather(-1, order), scores.new_full((*batch, 1), math.inf)], -1)
        each = torch.arange(classes + 1, device=scores.device).expand(*batch, -1)
        edges = torch.searchsorted(labels.contiguous(), each.contiguous())
        self.starts, self.sizes = edges[..., :-1], edges.diff()

    def threshold(self, level: Fraction) -> Float[Tensor, "... classes"]:
        infinite = self.scores.shape[-1] - 1
        ranks = conformal_ranks(level, self.sizes, infinite)
        return self.scores.gather(-1, torch.where(ranks > self.sizes, infinite, self.starts + ranks - 1))
