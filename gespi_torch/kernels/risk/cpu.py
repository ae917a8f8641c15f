"""The search of a risk study, summing the drawn curves at a point without gathering them."""

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels.backends.numba_kernel import inline, kernel
from gespi_torch.kernels.backends.numba_lanes import count_at_most, larger, prefetch, smaller
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.risk.curves import Curves

_GUESSES = 4
_STEP = 8  # items in a cache line


@inline
def _total(table: np.ndarray, point: int, start: int, items: np.ndarray, trial: int) -> int:
    """The next trial's items are fetched meanwhile."""
    total, count = 0, items.shape[1]
    for first in range(0, count & -_STEP, _STEP):
        prefetch(items, (trial + 1, first))
        for i in range(_STEP):
            total += table[point, start + items[trial, first + i]]
    for i in range(count & -_STEP, count):
        total += table[point, start + items[trial, i]]
    return total


@kernel
def _first_feasible(
    table: np.ndarray,
    rising: np.ndarray,
    start: int,
    real: np.ndarray,
    synthetic: np.ndarray,
    budgets: np.ndarray,
    out: np.ndarray,
) -> None:
    """A sample's curve is nearly a multiple of the pools', -`rising`. So each sum suggests the answer.

    After a few such guesses the search gallops from the last of them, and then bisects.
    """
    grid = len(table)
    probe = grid // 2
    for trial in range(len(out)):
        low, high, step, guesses = -1, grid, 1, 0  # low exceeds the budget; high does not
        budget = budgets[trial]
        while high - low > 1:
            total = _total(table, probe, 0, real, trial) + _total(table, probe, start, synthetic, trial)
            low, high = (probe, high) if total > budget else (low, probe)
            if guesses < _GUESSES and total > 0:
                probe = count_at_most(rising, 0, grid, rising[0, probe] * budget / total)
                probe, guesses = larger(smaller(probe, high - 1), low + 1), guesses + 1
            else:
                probe += step if total > budget else -step
                step = smaller(2 * step, grid)
                if not low < probe < high:
                    probe = (low + high) >> 1
        out[trial], probe = high, smaller(high, grid - 1)


def search(real: Tensor, synthetic: Tensor, budgets: Tensor, curves: Curves) -> Tensor:
    table, rising = curves.tables.on(real.device).losses.numpy(), -curves.shape[None]
    first, second, limits = (x.contiguous().numpy() for x in (real, synthetic, budgets))
    out = np.empty(len(real), np.int64)

    def find(part: slice) -> None:
        _first_feasible(table, rising, curves.real_size, first[part], second[part], limits[part], out[part])

    in_parallel(find, len(out))
    return torch.from_numpy(out)
