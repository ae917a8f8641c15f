"""The curves of a risk study. A table has a row a lambda, so a search reads only the rows it visits."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from gespi_torch.core.devices import Tables
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.risk.fixed_point import FixedPoint


class Curves:
    """`losses[point]` holds the encoded real curves, the synthetic ones, then a 0 that stands for no item.

    `totals[point]` is the sum of the real ones. `shape[point]`, that of an even sample of all the curves,
    only guides a search.
    """

    def __init__(
        self, fixed: FixedPoint, real: Float[Tensor, "_ grid"], synthetic: Float[Tensor, "_ grid"]
    ) -> None:
        self.fixed, self.real_size, self.grid = fixed, len(real), real.shape[1]
        losses = np.zeros((self.grid, len(real) + len(synthetic) + 1), np.int64)
        _encode(real, fixed, losses[:, : len(real)])
        _encode(synthetic, fixed, losses[:, len(real) : -1])
        self.shape = losses[:, :: max(1, losses.shape[1] // 1024)].sum(1, dtype=np.float64)
        totals = losses[:, : len(real)].sum(1)
        self.tables = Tables(losses=torch.from_numpy(losses), totals=torch.from_numpy(totals))


def _encode(curves: Tensor, fixed: FixedPoint, out: np.ndarray) -> None:
    """`fixed.encode`, transposed a tile at a time while it is in the cache."""
    values = curves.to(torch.promote_types(curves.dtype, torch.float32)).numpy()

    def encode(part: slice) -> None:
        tile = np.multiply(values[part], fixed.scale, dtype=np.float64)
        out[:, part] = np.floor(tile, out=tile).T

    in_parallel(encode, len(values), most=max(16, 2**16 // len(out)))
