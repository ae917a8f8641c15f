"""Selection in one read: a row stays in registers while bisection finds a bound with `rank` values below.

The bisection runs on the floats' bits, mapped to integers in the same order. It ends as soon as a bound
has exactly `rank` values at or below it, and after at most as many steps as there are bits.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from gespi_torch.kernels.backends.triton_launch import Kernel, padded, tile_of, tiles
from gespi_torch.kernels.dispatch import OutOfReachError

_WARP_BYTES, _MOST_WARPS = 4096, 16


@triton.jit
def _in_order(bits: tl.tensor, top: tl.constexpr) -> tl.tensor:
    """Reverses the negative numbers. It is its own inverse."""
    return tl.where(bits < 0, bits ^ top, bits)


@triton.jit
def _read(
    rows: tl.tensor, live: tl.tensor, stride: tl.int64, size: tl.int32, width: tl.constexpr, top: tl.constexpr
) -> tl.tensor:
    """Padded with `top`, which lies above infinity."""
    column = tl.arange(0, width)[None, :]
    filled = live[:, None] & (column < size)
    values = tl.load(rows[:, None] + column * stride, filled, 0.0)
    bits = (
        values.to(tl.int64, bitcast=True) if top > 2**31 else values.to(tl.float32).to(tl.int32, bitcast=True)
    )
    return tl.where(filled, _in_order(bits, top), top)


@triton.jit
def _largest_within(first: tl.tensor, second: tl.tensor, bound: tl.tensor, top: tl.constexpr) -> tl.tensor:
    of_first = tl.max(tl.where(first <= bound, first, -top), 1)
    return tl.maximum(of_first, tl.max(tl.where(second <= bound, second, -top), 1))


@Kernel
def _select(
    first: tl.tensor,
    first_row_stride: tl.int64,
    first_stride: tl.int64,
    first_size: tl.int32,
    second: tl.tensor,
    second_row_stride: tl.int64,
    second_stride: tl.int64,
    second_size: tl.int32,
    out: tl.tensor,
    rows: tl.int64,
    rank: tl.int32,
    top: tl.constexpr,
    height: tl.constexpr,
    first_width: tl.constexpr,
    second_width: tl.constexpr,
) -> None:
    row = tile_of(tl.program_id(0), height)
    live = row < rows
    ones = _read(first + row * first_row_stride, live, first_stride, first_size, first_width, top)
    others = _read(second + row * second_row_stride, live, second_stride, second_size, second_width, top)
    low = tl.minimum(tl.min(ones, 1), tl.min(others, 1))
    high = _largest_within(ones, others, top - 1, top)
    while tl.max((low < high).to(tl.int32)) > 0:
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        count = tl.sum((ones <= middle[:, None]).to(tl.int32), 1)
        count += tl.sum((others <= middle[:, None]).to(tl.int32), 1)
        is_open = low < high
        high = tl.where(is_open & (count >= rank), middle, high)
        low = tl.where(is_open & (count <= rank), middle + (count < rank), low)
    bits = _in_order(_largest_within(ones, others, high[:, None], top), top)
    found = bits.to(tl.float64, bitcast=True) if top > 2**31 else bits.to(tl.float32, bitcast=True)
    tl.store(out + row, found, live)


def kth_smallest(first: Tensor, second: Tensor, rank: int) -> Tensor:
    if first.dtype == torch.bfloat16 or first.dtype != second.dtype:
        raise OutOfReachError("the scores are bfloat16, or of two types")
    widths, itemsize = [padded(x.shape[1], 16) for x in (first, second)], max(first.itemsize, 4)
    warps = padded(sum(widths) * itemsize * 3 // (4 * _WARP_BYTES))
    if warps > _MOST_WARPS:
        raise OutOfReachError("a row does not fit the registers")
    height = max(1, _WARP_BYTES // (itemsize * padded(sum(widths))))
    out, top = first.new_empty(len(first)), 2 ** (8 * itemsize - 1) - 1
    inputs = first, *first.stride(), first.shape[1], second, *second.stride(), second.shape[1]
    _select(tiles(len(out), height), *inputs, out, len(out), rank, top, height, *widths, warps=warps)
    return out
