"""The risk search by bisection, every trial in step."""

from collections.abc import Callable

import torch
from torch import Tensor

from gespi_torch.core.tensors import ratio
from gespi_torch.kernels.risk.curves import Curves
from gespi_torch.kernels.risk.fixed_point import FixedPoint


def _bisect(total_at: Callable[[Tensor], Tensor], budgets: Tensor, grid: int) -> Tensor:
    index = torch.zeros_like(budgets)
    for power in reversed(range(grid.bit_length())):
        ahead = (index + 2**power).clamp_(max=grid)
        index = torch.where(total_at(ahead - 1) > budgets, ahead, index)
    return index


def _sum_at(table: Tensor, items: Tensor, points: Tensor) -> Tensor:
    """The sum of each trial's curves at its own point of the grid."""
    return table.take(items + points[..., None] * table.shape[1]).sum(-1)


def first_feasible(
    first_rows: Tensor, second_rows: Tensor, first: Tensor, second: Tensor, fixed: FixedPoint, budget: int
) -> Tensor:
    def total_at(points: Tensor) -> Tensor:
        losses = torch.cat([first[first_rows, :, points], second[second_rows, :, points]], 1)
        return fixed.encode(losses).sum(1)

    return _bisect(total_at, torch.full_like(first_rows, budget), first.shape[-1])


def search(real: Tensor, synthetic: Tensor, budgets: Tensor, curves: Curves) -> Tensor:
    table = curves.tables.on(real.device).losses
    items = torch.cat([real, synthetic + curves.real_size], 1)
    return _bisect(lambda points: _sum_at(table, items, points), budgets, curves.grid)


def judge(points: Tensor, items: Tensor, curves: Curves, rest: bool) -> Tensor:
    tables = curves.tables.on(points.device)
    total, count = _sum_at(tables.losses, items[:, None], points), items.shape[1]
    if rest:
        total, count = tables.totals[points] - total, curves.real_size - count
    return ratio(total, count) * (1 / curves.fixed.scale)
