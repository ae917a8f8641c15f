"""The bank of permutations that all the tests of a call share.

A row of the bank is a mask: the positions that form the first group or, for pairs, those not swapped.
If the observed data always sat in row 0, the level given the bank would be off, and no number of trials
would average that out. So each trial takes a uniformly random row as its observed one, and lays its data
into that row's positions in random order. Under the null the laid-out data are then independent of which
row that was, so its rank among the rows is uniform for every bank.
"""

import itertools
import math
import threading

import numpy as np
import torch
from jaxtyping import Bool, Int64
from torch import Tensor

from gespi_torch.core import random
from gespi_torch.core.devices import tile_elements
from gespi_torch.kernels import draws

# Position p of a mask is bit p // bytes of byte p % bytes. With more bits in each, the CPU form's tables
# would overflow the second-level cache.
MASK_BITS = 6
_MOST_BYTES = 2**33
_BUILDING = threading.Lock()


class Bank:
    """`permutations` + 1 random masks for groups of these sizes, or all the masks if they are no more."""

    def __init__(
        self, sizes: tuple[int, int], paired: bool, permutations: int, seed: int, device: torch.device
    ) -> None:
        self.sizes, self.paired, self.width = sizes, paired, sizes[0] if paired else sum(sizes)
        fewer = min(sizes)
        possible = math.inf if fewer > 64 else 2**fewer if paired else math.comb(self.width, fewer)
        is_complete = possible <= permutations
        self.rows = int(possible) if is_complete else permutations + 1
        length = -(-self.width // MASK_BITS)
        if self.rows * length > _MOST_BYTES:
            need = f"{self.rows * length / 1e9:,.0f} GB"
            raise ValueError(
                f"{permutations:,} permutations of {self.width:,} points need {need}. Use fewer."
            )
        self.digits = torch.zeros(self.rows, length, dtype=torch.uint8, device=device)
        subsets = itertools.combinations(range(self.width if is_complete else 0), fewer)
        step = max(1, 2 * tile_elements(device) // self.width)
        for start in range(0, self.rows, step):
            numbers = torch.arange(start, min(start + step, self.rows), device=device)
            keys = random.stream_keys(seed, "bank", numbers)
            masks = torch.zeros(len(numbers), MASK_BITS * length, dtype=torch.uint8, device=device)
            if paired and is_complete:
                masks[:, :fewer] = (numbers[:, None] >> torch.arange(fewer, device=device)) & 1
            elif paired:
                masks[:, :fewer] = random.split(keys, fewer) < 0
            else:
                if is_complete:
                    chosen = torch.from_numpy(np.array([*itertools.islice(subsets, step)])).to(device)
                else:
                    chosen = draws.sample(keys, self.width, fewer)
                masks.scatter_(1, chosen, 1)
                if fewer != sizes[0]:
                    masks[:, : self.width].bitwise_xor_(1)
            for bit, plane in enumerate(masks.split(length, 1)):
                self.digits[start : start + step].add_(plane, alpha=2**bit)

    def masks(self, rows: Tensor | slice) -> Bool[Tensor, "rows width"]:
        digits = self.digits[rows]
        return torch.cat([digits & 2**bit for bit in range(MASK_BITS)], 1)[:, : self.width].bool()

    def places(self, masks: Bool[Tensor, "rows width"]) -> Int64[Tensor, "rows points"]:
        """For each position, its place in the two groups set end to end."""
        if self.paired:
            each = torch.arange(self.width, device=masks.device)
            return torch.cat([each + self.width * ~masks, each + self.width * masks], 1)
        before = masks.cumsum(1)
        return torch.where(
            masks,
            before - 1,
            torch.arange(self.sizes[0], self.sizes[0] + self.width, device=masks.device) - before,
        )

    def arrange(self, keys: Int64[Tensor, " trials"]) -> tuple[Tensor, Int64[Tensor, "trials points"]]:
        """Each trial's observed mask, and which of its points goes to each position."""
        row_keys, first_keys, second_keys = random.split(keys, 3).unbind(1)
        observed = self.masks(random.integers(row_keys, self.rows, 1)[:, 0])
        n, m = self.sizes
        first = draws.sample(first_keys, n, n)
        second = first if self.paired else draws.sample(second_keys, m, m)
        return observed, torch.cat([first, second + n], 1).gather(1, self.places(observed))


class Banks:
    """The banks of the latest seed, each built once, whichever thread asks first."""

    def __init__(self, paired: bool, permutations: int) -> None:
        self._paired, self._permutations = paired, permutations
        self._banks: dict[tuple[int, tuple[int, int], torch.device], Bank] = {}

    def get(self, seed: int, sizes: tuple[int, int], device: torch.device) -> Bank:
        with _BUILDING:
            if (seed, sizes, device) not in self._banks:
                self._banks = {key: bank for key, bank in self._banks.items() if key[0] == seed}
                self._banks[seed, sizes, device] = Bank(sizes, self._paired, self._permutations, seed, device)
            return self._banks[seed, sizes, device]
