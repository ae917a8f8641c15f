"""The bank of permutations that all the tests of a call share.

A row of the bank is a mask: the positions that form the first group or, for pairs, those not swapped.
If the observed data always sat in row 0, the level given the bank would be off, and no number of trials
would average that out. So each trial takes a uniformly random row as its observed one, and lays its data
into that row's positions in random order. Under the null the laid-out data are then independent of which
row that was, so its rank among the rows is uniform for every bank.
"""

import functools
import itertools
import math

import numpy as np
import torch
from jaxtyping import Bool, Int64
from torch import Tensor

from gespi_torch.core import random
from gespi_torch.core.devices import tile_elements
from gespi_torch.kernels import draws

# Position p of a mask is bit p // bytes of byte p % bytes. With more bits in each, the CPU form's tables
# would overflow the caches.
MASK_BITS = 6
SPARE = 8  # bytes after the last mask, so that the CPU may read it in whole vectors
_MOST_BYTES = 2**33


def subsets(size: int, count: int) -> Int64[Tensor, "subsets count"]:
    """Every choice of `count` numbers below `size`."""
    numbers = itertools.chain.from_iterable(itertools.combinations(range(size), count))
    return torch.from_numpy(np.fromiter(numbers, np.int64).reshape(math.comb(size, count), count))


class Bank:
    """`permutations` + 1 random masks for groups of these sizes, or all the masks if they are no more."""

    def __init__(
        self, sizes: tuple[int, int], paired: bool, permutations: int, seed: int, device: torch.device
    ) -> None:
        self.sizes, self.paired, self.device = sizes, paired, device
        self.width = sizes[0] if paired else sum(sizes)
        is_complete = self._possible() <= permutations
        self.rows = int(self._possible()) if is_complete else permutations + 1
        length = -(-self.width // MASK_BITS)
        if self.rows * length > _MOST_BYTES:
            need = f"{self.rows * length / 1e9:,.0f} GB"
            raise ValueError(
                f"{permutations:,} permutations of {self.width:,} points need {need}. Use fewer."
            )
        memory = torch.zeros(self.rows * length + SPARE, dtype=torch.uint8, device=device)
        self.digits = memory[:-SPARE].view(self.rows, length)
        step = max(1, 2 * tile_elements(device) // self.width)
        for start in range(0, self.rows, step):
            numbers = torch.arange(start, min(start + step, self.rows), device=device)
            masks = (
                self._every(numbers)
                if is_complete
                else self._random(random.stream_keys(seed, "bank", numbers))
            )
            for bit, plane in enumerate(masks.view(torch.uint8).split(length, 1)):
                self.digits[start : start + step, : plane.shape[1]].add_(plane, alpha=2**bit)

    def _possible(self) -> int | float:
        fewer = min(self.sizes)
        if fewer > 64:
            return math.inf
        return 2**fewer if self.paired else math.comb(self.width, fewer)

    @functools.cached_property
    def _subsets(self) -> Tensor:
        return subsets(self.width, min(self.sizes)).to(self.device)

    def _every(self, numbers: Tensor) -> Tensor:
        """These of all the possible masks."""
        if self.paired:
            return (numbers[:, None] >> torch.arange(self.width, device=self.device)) & 1 == 1
        return self._marked(self._subsets[numbers], self.width, self.sizes[0] <= self.sizes[1])

    def _random(self, keys: Tensor) -> Tensor:
        if self.paired:
            return draws.split(keys, self.width) < 0
        smaller = draws.subset(keys, self.width, min(self.sizes))
        return smaller if self.sizes[0] <= self.sizes[1] else ~smaller

    def _marked(self, chosen: Tensor, width: int, are_first: bool) -> Tensor:
        """Masks from the positions of the smaller group."""
        masks = torch.full((len(chosen), width), not are_first, device=chosen.device)
        return masks.scatter_(1, chosen, are_first)

    def _shuffled(self, keys: Tensor, group: int) -> Tensor:
        return draws.sample(keys, self.sizes[group], self.sizes[group])

    def masks(self, rows: Tensor | slice) -> Bool[Tensor, "rows width"]:
        digits = self.digits[rows]
        return torch.cat([digits & 2**bit for bit in range(MASK_BITS)], 1)[:, : self.width].bool()

    def places(self, masks: Bool[Tensor, "rows width"]) -> Int64[Tensor, "rows points"]:
        """For each position, its place in the two groups set end to end."""
        if self.paired:
            each = torch.arange(self.width, device=masks.device)
            return torch.cat([each + self.width * ~masks, each + self.width * masks], 1)
        before = masks.cumsum(1)
        in_second = torch.arange(self.sizes[0], self.sizes[0] + self.width, device=masks.device) - before
        return before.sub_(1).sub_(in_second).mul_(masks).add_(in_second)  # `where` would branch on the CPU

    def shuffle(self, keys: Int64[Tensor, " trials"]) -> tuple[Tensor, Tensor, Tensor]:
        """For each trial, the key that picks its observed row, and a random order of each group's points."""
        row_keys, first_keys, second_keys = draws.split(keys, 3).unbind(1)
        first = self._shuffled(first_keys, 0)
        return row_keys, first, first if self.paired else self._shuffled(second_keys, 1)

    def arrange(self, keys: Int64[Tensor, " trials"]) -> tuple[Tensor, Int64[Tensor, "trials points"]]:
        """Each trial's observed mask, and which of its points goes to each position."""
        row_keys, first, second = self.shuffle(keys)
        observed = self.masks(random.integers(row_keys, self.rows, 1)[:, 0])
        return observed, torch.cat([first, second + self.sizes[0]], 1).gather(1, self.places(observed))
