"""A bank whose permutations stay within strata.

Each group's points come sorted by stratum, and the positions of a mask are in that order too. Every mask
gives each stratum as many first-group positions as it has first-group points, so laying a group into its
positions in order puts every point in its own stratum.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels import draws
from gespi_torch.kernels.permutation.bank import Bank, subsets

Cells = tuple[tuple[int, int], ...]
"""For each stratum, its points in the first and in the second group."""


class StratifiedBank(Bank):
    def __init__(self, cells: Cells, permutations: int, seed: int, device: torch.device) -> None:
        self.cells, counts = cells, np.array(cells)
        numbers = np.arange(len(cells))
        self._strata = [torch.from_numpy(numbers.repeat(x)).to(device) for x in (*counts.T, counts.sum(1))]
        self._unpermuted = torch.from_numpy(np.tile([True, False], len(cells)).repeat(counts.ravel())).to(
            device
        )
        n, m = counts.sum(0).tolist()
        super().__init__((n, m), False, permutations, seed, device)

    def _possible(self) -> int | float:
        if sum(min(cell) for cell in self.cells) > 64:
            return math.inf
        return math.prod(math.comb(n + m, n) for n, m in self.cells)

    @functools.cached_property
    def _splits(self) -> list[Tensor]:
        """Every mask of each stratum."""
        splits = []
        for n, m in self.cells:
            chosen = subsets(n + m, min(n, m)).to(self.device)
            splits.append(self._marked(chosen, n + m, n <= m))
        return splits

    def _every(self, numbers: Tensor) -> Tensor:
        parts = []
        for splits in self._splits:
            parts.append(splits[numbers % len(splits)])
            numbers = numbers // len(splits)
        return torch.cat(parts, 1)

    def _random(self, keys: Tensor) -> Tensor:
        return self._unpermuted[_shuffled_within(keys, self._strata[2])]

    def _shuffled(self, keys: Tensor, group: int) -> Tensor:
        return _shuffled_within(keys, self._strata[group])


def _shuffled_within(keys: Tensor, strata: Tensor) -> Tensor:
    """A random order of points, sorted by stratum again, leaves each stratum in random order."""
    order = draws.sample(keys, len(strata), len(strata))
    return order.gather(1, strata[order].argsort(dim=1, stable=True))
