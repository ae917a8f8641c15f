"""What max-T adds: ties between features, and the order of the step-down test.

A feature's floor allows for its own rounding. In a family it must also be reached by any other feature
whose true statistic is as large, so it is lowered by the most that rounding could take from any of them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gespi_torch.kernels.arithmetic import square_root
from gespi_torch.kernels.permutation.bank import Bank


class Precision(NamedTuple):
    """Of each test's scaled values, `[trials, features, 1]`: how far off each may be, and their squares."""

    error: Tensor
    spread: Tensor

    def worst(self, amounts: Tensor) -> Tensor:
        """The largest in each family. A constant feature has no rounding to allow for."""
        return amounts.masked_fill(self.spread == 0, 0).amax(1, keepdim=True)


def weighted_floor(floor: Tensor, weight: Tensor, precision: Precision, bank: Bank, name: str) -> Tensor:
    margin = precision.worst(precision.error * weight) * (2 * min(bank.sizes))
    if name == "welch":  # whose weights are rounded too
        margin = margin + floor.abs() * precision.worst(precision.error / precision.spread) * (4 * bank.width)
    return floor - margin


def ratio_floor(floor: Tensor, precision: Precision, bank: Bank) -> Tensor:
    """The statistic is T = d|d|/v, and the spread is at most v (within + between |T|).

    So any feature's v is off by at most the share `relative` (within + between |T|), which gives the
    first step. Its d is off by at most twice its error, which gives the second.
    """
    n, m = bank.sizes
    within, between = max(n, m) * (max(n, m) - 1), n * m / (n + m)
    relative = precision.worst(precision.error / precision.spread) * (64 / (n - 1) + 64 / (m - 1))
    size = floor.abs()
    reach = size * between + within
    if_positive = floor / (relative * reach + 1)
    if_negative = floor * (relative * within + 1) / (1 - relative * between * size).clamp(min=0)
    noise = precision.worst(precision.error * precision.error / precision.spread) * 4 * reach
    return torch.where(floor < 0, if_negative, if_positive) - (square_root(size * noise) * 2 + noise)


def weakest_first(floor: Tensor) -> Tensor:
    """The order of each trial's features, from floors `[trials, features]`."""
    return floor.argsort(dim=1, stable=True)


def stepped_down(counts: Tensor, order: Tensor) -> Tensor:
    """Counts given in that order, back in the features' own, and none below that of a stronger feature."""
    rising = counts.flip(1).cummax(1).values.flip(1)
    return torch.empty_like(rising).scatter_(1, order, rising)
