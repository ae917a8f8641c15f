"""Selection by NumPy's vectorised routines, a cache-full of rows at a time."""

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core.devices import tile_elements
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.dispatch import OutOfReachError


def smallest(values: Tensor, count: int) -> Tensor:
    if values.dtype == torch.bfloat16:
        raise OutOfReachError("NumPy has no bfloat16")
    rows = values.numpy()
    result = np.empty((len(rows), count), rows.dtype)

    def sort(part: slice) -> None:
        result[part] = np.sort(rows[part])[:, :count]

    in_parallel(sort, len(rows), most=tile_elements(values.device) // (4 * rows.shape[1]))
    return torch.from_numpy(result)


def kth_smallest(first: Tensor, second: Tensor, rank: int) -> Tensor:
    """Main memory is read once and never written."""
    filled = [x for x in (first, second) if x.shape[1]]
    if first.itemsize < 4:
        raise OutOfReachError("the scores have half precision")
    if len(first) > 1 and not all(x.stride(0) for x in filled):
        raise OutOfReachError("a sample that the batch shares is best cut down once")
    samples = [x.numpy() for x in filled]
    result = np.empty(len(first), samples[0].dtype)

    def select(part: slice) -> None:
        tile = np.concatenate([x[part] for x in samples], axis=1)
        tile.partition(rank - 1)
        result[part] = tile[:, rank - 1]

    size = first.shape[1] + second.shape[1]
    in_parallel(select, len(result), most=tile_elements(first.device) // (4 * size))
    return torch.from_numpy(result)
