"""Order statistics along the last axis. They are exact because values are only compared."""

import math

import numpy as np
from jaxtyping import Float, Shaped
from torch import Tensor

from gespi_torch.kernels.dispatch import Operation
from gespi_torch.kernels.selection import reference
from gespi_torch.kernels.selection.reference import kth_of_sorted as kth_of_sorted

_SMALLEST = Operation(__name__, "smallest", batched=1)
_KTH_SMALLEST = Operation(__name__, "kth_smallest", batched=2)


def smallest(values: Shaped[Tensor, "*batch size"], count: int) -> Shaped[Tensor, "*batch count"]:
    """The `count` smallest values, in increasing order."""
    *batch, size = values.shape
    rows = values.reshape(math.prod(batch), size)
    return _SMALLEST(rows, count, work=values.numel()).view(*batch, count)


def kth_smallest(
    first: Float[Tensor, "..."], second: Float[Tensor, "..."], rank: int
) -> Float[Tensor, "..."]:
    """The `rank`-th smallest (from 1) of two samples together; infinite if they have fewer values."""
    batch = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    rows, size = math.prod(batch), first.shape[-1] + second.shape[-1]
    if rank > size:
        return first.new_full(batch, math.inf)
    if any(1 < math.prod(x.shape[:-1]) < rows and x.shape[-1] for x in (first, second)):
        return reference.kth_smallest(first, second, rank)  # a row for each answer would copy a sample
    samples = [x.expand(*batch, x.shape[-1]).reshape(rows, x.shape[-1]) for x in (first, second)]
    return _KTH_SMALLEST(*samples, rank, work=rows * size).reshape(batch)
