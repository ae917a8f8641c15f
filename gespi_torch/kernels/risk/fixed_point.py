"""Losses as whole numbers, and the largest sum of them that a level allows."""

import math
from fractions import Fraction

import torch
from jaxtyping import Float, Int64
from torch import Tensor


class FixedPoint:
    """A scale at which `terms` values, none larger in size than `bound`, add up within int64."""

    def __init__(self, bound: Fraction, terms: int) -> None:
        self.bound = bound
        self.scale = 2.0 ** min(1000, 62 - math.frexp(bound)[1] - (terms + 1).bit_length())

    def encode(self, values: Float[Tensor, "*shape"]) -> Int64[Tensor, "*shape"]:
        return values.to(torch.float64, copy=True).mul_(self.scale).floor_().to(torch.int64)

    def budget(self, level: Fraction, size: int, stored_as: torch.dtype) -> int:
        """The largest feasible sum of `size` encoded losses; negative if there is none."""
        rounding = Fraction(1, 2**53 if stored_as == torch.float64 else 2**24)
        room = min(level * (size + 1) - self.bound, self.bound * size)
        return max(-1, math.floor(room * (1 + rounding) * Fraction(self.scale)))
