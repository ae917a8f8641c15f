"""The search of a risk study, summing the drawn curves at a point without gathering them."""

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels.backends.numba_jit import inner, jit
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.risk.curves import Curves


@inner
def _total(losses: np.ndarray, rows: np.ndarray) -> int:
    total = 0
    for row in rows:
        total += losses[np.uint64(row)]  # unsigned, or Numba would test each for a negative index
    return total


@jit
def _first_feasible(
    table: np.ndarray,
    start: int,
    real: np.ndarray,
    synthetic: np.ndarray,
    budgets: np.ndarray,
    out: np.ndarray,
) -> None:
    """Trials have similar answers, so each search gallops out from a running mean of them, then bisects."""
    typical = len(table) / 2
    for trial in range(len(out)):
        low, high, step = -1, len(table), 2  # low exceeds the budget; high does not
        probe = min(int(typical), high - 1)
        while high - low > 1:
            losses = table[probe]
            if _total(losses, real[trial]) + _total(losses[start:], synthetic[trial]) > budgets[trial]:
                low, probe = probe, probe + step
            else:
                high, probe = probe, probe - step
            step = min(2 * step, len(table))
            if not low < probe < high:
                probe = (low + high) // 2
        out[trial] = high
        typical += (high - typical) / min(trial + 1, 16)


def search(real: Tensor, synthetic: Tensor, budgets: Tensor, curves: Curves) -> Tensor:
    table = curves.tables.on(real.device).losses.numpy()
    first, second, limits = (x.contiguous().numpy() for x in (real, synthetic, budgets))
    out = np.empty(len(real), np.int64)

    def find(part: slice) -> None:
        _first_feasible(table, curves.real_size, first[part], second[part], limits[part], out[part])

    in_parallel(find, len(out))
    return torch.from_numpy(out)
