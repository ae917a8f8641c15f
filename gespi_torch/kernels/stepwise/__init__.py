"""Adjusted p-values of the stepwise tests, which fall on the right side of each level exactly.

The i-th smallest p-value is held against level * share_i. Dividing it by share_i instead rounds, so that
three times 0.05/3 can land on either side of 0.05. So the comparison is made with the threshold, a ratio
of whole numbers rounded once, and the quotient is moved to the side that the comparison found.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch
from jaxtyping import Bool, Float, Float64
from torch import Tensor

from gespi_torch.kernels.dispatch import Operation

_ADJUST = Operation(__name__, "adjust", batched=1)


@dataclass(frozen=True)
class Steps:
    """The steps of "bonferroni", "holm", "hochberg" or "bh" for a family of `size`.

    For k > 1 the shares are those of Lehmann and Romano (2005): k/size, and k/(size + k - i) for i > k.
    """

    method: str
    size: int
    k: int = 1

    @property
    def upward(self) -> bool:
        """Whether one p-value that passes carries all smaller ones. If not, one that fails stops the rest."""
        return self.method in ("hochberg", "bh")

    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Each step's share of the level, as numerators and denominators."""
        i, whole = np.arange(1, self.size + 1), np.full(self.size, self.size)
        if self.method == "bh":
            return i, whole
        left = whole if self.method == "bonferroni" else np.minimum(whole, self.size + self.k - i)
        return np.full(self.size, self.k), left

    def thresholds(self, level: Fraction) -> Float64[Tensor, " size"]:
        above, below = self.shares()
        if level.denominator * (self.size + 1) >= 2**53:  # Python's integers divide with one rounding too
            above, below = above.astype(object), below.astype(object)
        return torch.from_numpy((above * level.numerator / (below * level.denominator)).astype(np.float64))

    def rejected(self, passes: Bool[Tensor, "*batch size"]) -> Bool[Tensor, "*batch size"]:
        """From which of the sorted p-values are within their thresholds, which are rejected."""
        if self.upward:
            return passes.flip(-1).cumsum(-1, dtype=torch.int32).flip(-1) > 0
        return (~passes).cumsum(-1, dtype=torch.int32) == 0

    def adjusted(
        self, p: Float[Tensor, "*batch size"], alpha: Fraction, epsilon: Fraction | None = None
    ) -> Float64[Tensor, "*batch size"]:
        """The smallest level that rejects each hypothesis; exactly so at alpha and alpha + epsilon."""
        above, below = self.shares()
        levels = [alpha, alpha + epsilon] if epsilon else [alpha]
        weights, edges = torch.from_numpy(below / above), [_edges(alpha, level - alpha) for level in levels]
        # Thresholds are rounded to the type that p was rounded to, so that equality counts.
        thresholds = torch.stack([self.thresholds(level) for level in levels]).to(p.dtype)
        families = p.reshape(math.prod(p.shape[:-1]), self.size)
        return _ADJUST(families, weights, thresholds, edges, self.upward, work=p.numel()).view(p.shape)


def _edges(alpha: Fraction, epsilon: Fraction) -> tuple[float, float]:
    """The nearest floats on either side of alpha + epsilon that, less epsilon, are on that side of alpha."""
    within = float(alpha + epsilon)
    beyond = math.nextafter(within, 2)
    while within - float(epsilon) > float(alpha):
        within = math.nextafter(within, 0)
    while beyond - float(epsilon) <= float(alpha):
        beyond = math.nextafter(beyond, 2)
    return within, beyond
