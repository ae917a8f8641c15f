"""The risk search in Triton: each trial bisects the grid by itself.

A study's trial keeps its items in registers, and first sums only the top 15 bits of their losses, from a
table small enough to stay in cache. What the lower bits could add is less than one unit an item, so only
a sum that near the budget is taken again in full.
"""

import weakref

import torch
import triton
import triton.language as tl
from torch import Tensor

from gespi_torch.core.devices import Tables
from gespi_torch.kernels.backends.triton_launch import Kernel, padded, tile_of, tiles
from gespi_torch.kernels.dispatch import OutOfReachError
from gespi_torch.kernels.risk.curves import Curves
from gespi_torch.kernels.risk.fixed_point import FixedPoint

_WARP_ITEMS, _MOST_WARPS = 256, 16
_coarse: weakref.WeakKeyDictionary[Curves, tuple[Tables, int]] = weakref.WeakKeyDictionary()


@triton.jit
def _encoded_sum(
    columns: tl.tensor,
    live: tl.tensor,
    stride: tl.int64,
    size: tl.int64,
    scale: tl.float64,
    width: tl.constexpr,
) -> tl.tensor:
    total = tl.zeros((columns.shape[0], width), tl.int64)
    for start in range(0, size, width):
        item = start + tl.arange(0, width).to(tl.int64)[None, :]
        losses = tl.load(columns[:, None] + item * stride, live[:, None] & (item < size), 0.0)
        total += tl.floor(losses.to(tl.float64) * scale).to(tl.int64)
    return tl.sum(total, 1)


@Kernel
def _first_feasible(
    first_rows: tl.tensor,
    first: tl.tensor,
    first_row_stride: tl.int64,
    first_item_stride: tl.int64,
    first_point_stride: tl.int64,
    first_size: tl.int64,
    second_rows: tl.tensor,
    second: tl.tensor,
    second_row_stride: tl.int64,
    second_item_stride: tl.int64,
    second_point_stride: tl.int64,
    second_size: tl.int64,
    out: tl.tensor,
    rows: tl.int64,
    grid: tl.int32,
    steps: tl.int32,
    scale: tl.float64,
    budget: tl.int64,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    row = tile_of(tl.program_id(0), height)
    live = row < rows
    ones = first + tl.load(first_rows + row, live, 0) * first_row_stride
    others = second + tl.load(second_rows + row, live, 0) * second_row_stride
    index = tl.zeros((height,), tl.int32)
    for step in range(steps):
        point = tl.minimum(index + (1 << (steps - 1 - step)), grid) - 1
        total = _encoded_sum(
            ones + point * first_point_stride, live, first_item_stride, first_size, scale, width
        )
        total += _encoded_sum(
            others + point * second_point_stride, live, second_item_stride, second_size, scale, width
        )
        index = tl.where(total > budget, point + 1, index)
    tl.store(out + row, index, live)


def first_feasible(
    first_rows: Tensor, second_rows: Tensor, first: Tensor, second: Tensor, fixed: FixedPoint, budget: int
) -> Tensor:
    rows, grid = len(first_rows), first.shape[-1]
    if grid >= 2**30 or torch.bfloat16 in (first.dtype, second.dtype):
        raise OutOfReachError("the losses are bfloat16, or have over 2^30 points")
    height, width = (32, 32) if first.shape[1] + second.shape[1] <= 128 else (2, 512)
    out = first_rows.new_empty(rows)
    ones = first_rows.contiguous(), first, *first.stride(), first.shape[1]
    others = second_rows.contiguous(), second, *second.stride(), second.shape[1]
    search = grid, grid.bit_length(), fixed.scale, budget
    _first_feasible(tiles(rows, height), *ones, *others, out, rows, *search, height, width)
    return out


@triton.jit
def _items(
    starts: tl.tensor, live: tl.tensor, count: tl.int32, offset: tl.int32, width: tl.constexpr
) -> tl.tensor:
    """Columns of the table, padded with -1."""
    slot = tl.arange(0, width)[None, :]
    filled = live[:, None] & (slot < count)
    return tl.where(filled, tl.load(starts[:, None] + slot, filled, 0).to(tl.int32) + offset, -1)


@triton.jit
def _sum(rows: tl.tensor, items: tl.tensor, wanted: tl.tensor, kind: tl.constexpr) -> tl.tensor:
    return tl.sum(tl.load(rows[:, None] + items, wanted[:, None] & (items >= 0), 0).to(kind), 1)


@Kernel
def _search(
    real: tl.tensor,
    real_stride: tl.int64,
    n: tl.int32,
    synthetic: tl.tensor,
    synthetic_stride: tl.int64,
    n_synthetic: tl.int32,
    budgets: tl.tensor,
    budget_stride: tl.int64,
    out: tl.tensor,
    trials: tl.int64,
    losses: tl.tensor,
    coarse: tl.tensor,
    shift: tl.int64,
    columns: tl.int32,
    real_size: tl.int32,
    grid: tl.int32,
    steps: tl.int32,
    height: tl.constexpr,
    real_width: tl.constexpr,
    synthetic_width: tl.constexpr,
) -> None:
    trial = tile_of(tl.program_id(0), height)
    live = trial < trials
    ones = _items(real + trial * real_stride, live, n, 0, real_width)
    others = _items(synthetic + trial * synthetic_stride, live, n_synthetic, real_size, synthetic_width)
    budget = tl.load(budgets + trial * budget_stride, live, 0)
    index = tl.zeros((height,), tl.int32)
    for step in range(steps):
        point = tl.minimum(index + (1 << (steps - 1 - step)), grid) - 1
        start = point.to(tl.int64) * columns
        rough = _sum(coarse + start, ones, live, tl.int32) + _sum(coarse + start, others, live, tl.int32)
        exceeds = rough > (budget >> shift)
        unsure = live & ~exceeds & (rough + n + n_synthetic > (budget >> shift))
        if tl.max(unsure.to(tl.int32)) > 0:
            total = _sum(losses + start, ones, unsure, tl.int64) + _sum(
                losses + start, others, unsure, tl.int64
            )
            exceeds = tl.where(unsure, total > budget, exceeds)
        index = tl.where(exceeds, point + 1, index)
    tl.store(out + trial, index, live)


def _coarse_losses(curves: Curves) -> tuple[Tables, int]:
    """The losses as int16, and the bits dropped to make them so."""
    if curves not in _coarse:
        losses = curves.tables.on(torch.device("cpu")).losses
        shift = max(0, int(losses.numpy().max()).bit_length() - 15)
        _coarse[curves] = Tables(losses=(losses >> shift).to(torch.int16)), shift
    return _coarse[curves]


def _rows_apart(items: Tensor) -> tuple[Tensor, int, int]:
    items = items if items.stride(1) == 1 else items.contiguous()
    return items, items.stride(0), items.shape[1]


def search(real: Tensor, synthetic: Tensor, budgets: Tensor, curves: Curves) -> Tensor:
    losses, widths = curves.tables.on(real.device).losses, [padded(x.shape[1], 16) for x in (real, synthetic)]
    items = padded(sum(widths) * 3 // 4)
    if items > _WARP_ITEMS * _MOST_WARPS or curves.grid >= 2**30:
        raise OutOfReachError("a trial's curves do not fit the registers")
    warps = max(4, items // _WARP_ITEMS)
    height = warps * _WARP_ITEMS // items
    coarse, shift = _coarse_losses(curves)
    out = budgets.new_empty(len(budgets))
    _search(
        tiles(len(out), height),
        *_rows_apart(real),
        *_rows_apart(synthetic),
        budgets,
        budgets.stride(0),
        out,
        trials=len(out),
        losses=losses,
        coarse=coarse.on(real.device).losses,
        shift=shift,
        columns=losses.shape[1],
        real_size=curves.real_size,
        grid=curves.grid,
        steps=curves.grid.bit_length(),
        height=height,
        real_width=widths[0],
        synthetic_width=widths[1],
        warps=warps,
    )
    return out


@Kernel
def _judge(
    points: tl.tensor,
    items: tl.tensor,
    item_stride: tl.int64,
    count: tl.int32,
    out: tl.tensor,
    cells: tl.int64,
    methods: tl.int32,
    losses: tl.tensor,
    columns: tl.int64,
    totals: tl.tensor,
    rest: tl.int32,
    judged: tl.float64,
    unit: tl.float64,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    cell = tile_of(tl.program_id(0), height)
    live = cell < cells
    point = tl.load(points + cell, live, 0)
    total = tl.zeros((height,), tl.int64)
    for start in range(0, count, width):
        some = _items(items + cell // methods * item_stride + start, live, count - start, 0, width)
        total += _sum(losses + point * columns, some, live, tl.int64)
    total = tl.where(rest != 0, tl.load(totals + point) - total, total)
    tl.store(out + cell, total.to(tl.float64) / judged * unit, live)


def judge(points: Tensor, items: Tensor, curves: Curves, rest: bool) -> Tensor:
    tables, out = curves.tables.on(points.device), points.new_empty(points.shape, dtype=torch.float64)
    _judge(
        tiles(points.numel(), 32),
        points.contiguous(),
        *_rows_apart(items),
        out,
        cells=points.numel(),
        methods=points.shape[1],
        losses=tables.losses,
        columns=tables.losses.shape[1],
        totals=tables.totals,
        rest=int(rest),
        judged=float(curves.real_size - items.shape[1] if rest else items.shape[1]),
        unit=1 / curves.fixed.scale,
        height=32,
        width=32,
    )
    return out
