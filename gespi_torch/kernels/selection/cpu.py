"""Selection a cache-full of rows at a time, by NumPy's routines or, for large batches, by folding."""

import sys

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core.devices import tile_elements
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.dispatch import OutOfReachError

_WORTH_LOADING = 2**24  # numbers; NumPy selects from fewer in a twentieth of a second
_WORTH_FOLDING = 2**16  # once the compiled code is at hand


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
    if first.itemsize < 4 or first.dtype != second.dtype:
        raise OutOfReachError("the scores have half precision, or two types")
    if len(first) > 1 and not all(x.stride(0) for x in filled):
        raise OutOfReachError("a sample that the batch shares is best cut down once")
    samples = first.numpy(), second.numpy()
    size = first.shape[1] + second.shape[1]
    result = np.empty(len(first), samples[0].dtype)
    find = _partition
    if _folding_pays(len(first), size, rank, first.itemsize):
        from gespi_torch.kernels.selection import cpu_fold  # it loads Numba

        find = cpu_fold.kth_smallest

    def select(part: slice) -> None:
        result[part] = find(samples[0][part], samples[1][part], rank)

    tile = tile_elements(first.device)
    in_parallel(select, len(result), most=(tile // 4 if find is _partition else 4 * tile) // size)
    return torch.from_numpy(result)


def _folding_pays(rows: int, size: int, rank: int, itemsize: int) -> bool:
    """It is the quicker in the outer fifth of float32 scores, and the outer tenth of float64."""
    is_outer = 5 * min(rank, size + 1 - rank) * itemsize <= 4 * size
    fewest = _WORTH_FOLDING if f"{__name__}_fold" in sys.modules else _WORTH_LOADING
    return is_outer and rows * size >= fewest and 64 <= size < 2**31


def _partition(first: np.ndarray, second: np.ndarray, rank: int) -> np.ndarray:
    tile = np.concatenate([first, second], axis=1)
    tile.partition(rank - 1)
    return tile[:, rank - 1]
