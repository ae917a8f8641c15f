"""The curves of a risk study. A table has a row a lambda, so a search reads only the rows it visits."""

import torch
from jaxtyping import Float
from torch import Tensor

from gespi_torch.core.devices import Tables
from gespi_torch.kernels.risk.fixed_point import FixedPoint


class Curves:
    """`losses[point]` holds the encoded real curves, the synthetic ones, then a 0 that stands for no item.

    `totals[point]` is the sum of the real ones.
    """

    def __init__(
        self, fixed: FixedPoint, real: Float[Tensor, "_ grid"], synthetic: Float[Tensor, "_ grid"]
    ) -> None:
        self.fixed, self.real_size, self.grid = fixed, len(real), real.shape[1]
        losses = torch.empty(self.grid, len(real) + len(synthetic) + 1, dtype=torch.int64, device="cpu")
        losses[:, -1] = 0
        start, step = 0, max(16, 2**17 // self.grid)
        for tile in (*real.split(step), *synthetic.split(step)):  # transposed while in cache
            losses[:, start : start + len(tile)] = fixed.encode(tile).T
            start += len(tile)
        self.tables = Tables(losses=losses, totals=losses[:, : len(real)].sum(1))
