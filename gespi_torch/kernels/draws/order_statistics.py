"""A few consecutive order statistics of a random subset, without drawing the subset.

Of N places drawn without replacement from 0..M-1, the r-th smallest is r - 1 + BetaBinomial(M - N, r,
N - r + 1), which a table inverts. Given it, the N - r larger ones are a uniform subset of the places
above it. So only that tail is drawn, and by symmetry only the shorter of the two tails: about alpha * N
places for a conformal quantile.
"""

import numpy as np
import torch
from jaxtyping import Int64
from torch import Tensor

from gespi_torch.core import random
from gespi_torch.kernels.draws import sample, split
from gespi_torch.kernels.selection import smallest


def cdf_from_ratios(up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """The CDF of a one-peaked law on 0..len(up) with P(x + 1)/P(x) = up[x]/down[x].

    Multiplying outwards from the peak cannot overflow, and needs no logarithm, whose last bit
    depends on the machine.
    """
    peak = int(np.count_nonzero(up > down))
    below = np.cumprod((down[:peak] / up[:peak])[::-1])[::-1]
    total = np.concatenate([below, [1.0], np.cumprod(up[peak:] / down[peak:])]).cumsum()
    return total / total[-1]


class OrderStatistics:
    """Draws the `first`-th to `last`-th smallest (from 1) of `count` places out of each population."""

    def __init__(
        self, populations: list[int], count: int, first: int, last: int, device: torch.device
    ) -> None:
        self.mirrored = last - 1 < count - first
        self.rank = count + 1 - last if self.mirrored else first
        self.tail, self.width = count - self.rank, last - first + 1
        self.largest = max(populations)
        distinct, which = np.unique(populations, return_inverse=True)
        table = np.ones((len(distinct), self.largest - count + 1))
        for row, population in zip(table, distinct.tolist(), strict=True):
            spare = population - count
            x = np.arange(spare, dtype=np.float64)
            row[: spare + 1] = cdf_from_ratios(
                (spare - x) * (x + self.rank), (x + 1) * (spare - x + self.tail)
            )
        self.cdf = torch.from_numpy(table[which]).to(device)
        self.populations = torch.tensor(populations, device="cpu").to(device)

    def draw(self, keys: Int64[Tensor, "trials groups"]) -> Int64[Tensor, "trials groups width"]:
        anchor_bits, tail_keys = split(keys, 2).unbind(-1)
        anchor = torch.searchsorted(self.cdf, random.to_unit(anchor_bits).T.contiguous()).T + (self.rank - 1)
        tail = sample(tail_keys, self.populations - anchor - 1, self.tail, self.largest)
        above = smallest(tail, self.width - 1)
        places = torch.cat([anchor[..., None], above + (anchor[..., None] + 1)], -1)
        return (self.populations[:, None] - 1 - places).flip(-1) if self.mirrored else places
