"""Ties that the type of a number would lose.

In float32, 0.1 + 0.2 misses 0.3 by far more than the rounding that float64 arithmetic allows for, and 0.7 is
below float64's 0.7. Whole numbers past 2^53 run together in float64.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import short_numbers
from gespi_torch.core.tensors import EXACT_WHOLE, as_array, concatenate, floating

_PROBED = 12  # the values of a sample that decide whether the rest are looked at
_BLOCK = 2**14  # the values looked at together, which then stay in the cache


def comparable(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Two sets of numbers in the type in which to compare them: the coarser, if both are floats."""
    if first.dtype == second.dtype:
        return first, second
    if not (first.is_floating_point() or second.is_floating_point()):
        return first.long(), second.long()
    if not (first.is_floating_point() and second.is_floating_point()):
        return floating("A sample", first).double(), floating("A sample", second).double()
    if first.itemsize == second.itemsize:  # float16 and bfloat16
        dtype = torch.float32
    else:
        dtype = first.dtype if first.itemsize < second.itemsize else second.dtype
    return first.to(dtype), second.to(dtype)


def in_finer_type(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Two pools of floats in one type, float32 or finer, in which their short numbers still tie."""
    if first.dtype != second.dtype and first.numel() and second.numel():
        flat_first, flat_second = restored(first.flatten(), second.flatten())
        first = flat_first.view(first.shape)
        second = flat_second.view(second.shape)
    dtype = torch.float64 if torch.float64 in (first.dtype, second.dtype) else torch.float32
    return first.to(dtype), second.to(dtype)


def near_zero(*samples: Tensor) -> list[Tensor]:
    """Whole numbers too large for float64, less the least of them. For methods that a shift leaves alone."""
    filled = [x for x in samples if x.numel()]
    if not filled or any(x.dtype != torch.int64 for x in filled):
        return list(samples)
    low = min(int(x.min()) for x in filled)
    high = max(int(x.max()) for x in filled)
    if max(high, -low) <= EXACT_WHOLE or high - low >= 2**63:
        return list(samples)
    return [x - low for x in samples]


def restored(*groups: Tensor, widened: bool = False) -> list[Tensor]:
    """Groups `[..., size]` of one sample, with the short numbers that a narrow type rounded put back.

    `widened` says that some values in float64 came from float32.
    """
    floats = [x.dtype for x in groups if x.is_floating_point() and x.numel()]
    narrow = [dtype for dtype in floats if dtype != torch.float64]
    if widened and floats:
        narrow.append(torch.float32)
    if not narrow:
        return list(groups)
    precision = max(torch.finfo(dtype).eps for dtype in narrow)
    suspects = _suspects(groups, precision)
    if not len(suspects):
        return list(groups)
    rows = _rows(groups)
    has_changed = False
    for block in _blocks(suspects, rows.shape[1]):
        meant = short_numbers.meant(rows[block], precision)
        has_changed = has_changed or not np.array_equal(meant, rows[block])
        rows[block] = meant
    if not has_changed:
        return list(groups)
    batch = np.broadcast_shapes(*(x.shape[:-1] for x in groups))
    points = torch.from_numpy(rows).to(groups[0].device).view(*batch, -1)
    return list(points.split([x.shape[-1] for x in groups], -1))


def _suspects(groups: Sequence[Tensor], precision: float) -> np.ndarray:
    """The samples of the batch that may hold short numbers, judged by a few values of each."""
    stride = max(1, sum(x.shape[-1] for x in groups) // _PROBED)
    probes = _rows([x[..., ::stride] for x in groups])
    is_suspect = np.ones(len(probes), bool)
    if probes.shape[1] >= _PROBED:
        for block in _blocks(np.arange(len(probes)), _PROBED // 4):
            is_suspect[block] = short_numbers.may_be_short(probes[block], precision)
    return np.flatnonzero(is_suspect)


def _rows(groups: Sequence[Tensor]) -> np.ndarray:
    """A copy on the host in float64, with a row a sample."""
    if len({x.dtype for x in groups}) > 1:
        groups = [x.double() for x in groups]
    points = as_array(concatenate(*groups)).astype(np.float64, copy=False)
    return points.reshape(-1, points.shape[-1])


def _blocks(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    step = max(1, _BLOCK // width)
    return (rows[start : start + step] for start in range(0, len(rows), step))
