"""The sign test's decisions, by look-up, when the number of untied pairs differs between trials.

A table of all p-values would be quadratic in the sample size. But the p-value falls as the count rises,
so for each size only one count, the boundary, needs one: larger counts reject, and smaller ones do not.
"""

from fractions import Fraction

import numpy as np
import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from gespi_torch.core.devices import Tables
from gespi_torch.core.levels import at_most
from gespi_torch.kernels.binomial_tails import p_value, tails


class SignBoundary:
    """The test at one level, for any number of untied pairs up to `largest`."""

    def __init__(self, largest: int, level: Fraction, alternative: str) -> None:
        self.level, self.alternative = level, alternative
        sides, sizes = 2 if alternative == "two-sided" else 1, np.arange(largest + 1)
        z = torch.special.ndtri(torch.tensor(float(level) / sides, dtype=torch.float64, device="cpu")).item()
        counts = np.rint((sizes - z * np.sqrt(sizes)) / 2).clip(0, sizes).astype(np.int64)
        both, moving = np.empty((2, largest + 1)), sizes
        while len(moving):  # the normal approximation is off by a few at most
            both[:, moving] = np.minimum(sides * tails(counts[moving], moving, Fraction(1, 2), "greater"), 1)
            step = (both[:, moving] > float(level)).sum(0) - 1
            counts[moving] += step
            moving = moving[step != 0]
        self._tables = Tables(counts=torch.from_numpy(counts), tails=torch.from_numpy(both))

    def rejects(
        self,
        wins: Int64[Tensor, "*batch"],
        losses: Int64[Tensor, "*batch"],
        u: Float64[Tensor, "*batch"] | None,
    ) -> Bool[Tensor, "*batch"]:
        tables, size = self._tables.on(wins.device), wins + losses
        count = {"greater": wins, "less": losses, "two-sided": torch.maximum(wins, losses)}[self.alternative]
        return count + at_most(p_value(tables.tails[:, size], u), self.level) > tables.counts[size]
