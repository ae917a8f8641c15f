"""Counting, for each test alone, the masks under which its statistic reaches its floor."""

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels.backends.numba_kernel import kernel
from gespi_torch.kernels.backends.numba_lanes import bits, convert, full, larger, load, lowest_bit, smaller
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.permutation.bank import Bank
from gespi_torch.kernels.permutation.cpu_screen import (
    STRIDE,
    WIDTH,
    Screen,
    add_up,
    bounds,
    exact,
    rounded_up,
    workspace,
)
from gespi_torch.kernels.permutation.statistics import MaskedSums

_FEWEST = 256  # masks that repay the making of tables


@kernel
def _count(
    screen: Screen,
    first: int,
    last: int,
    bank: np.ndarray,
    floors: np.ndarray,
    bars: np.ndarray,
    limits: np.ndarray,
    tables: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Of the vectors from `first` up to `last`. `bars` are the floors in float32; all are by lane."""
    is_ratio, constants = screen.terms.shape[1] > 2, screen.constants
    for vector in range(first, last):
        start, bar = 0, load(bars, (vector, 0), WIDTH)
        while start < len(bank):
            missing, open_lanes = 0, 0
            for lane in range(WIDTH):
                short = limits[vector, lane] - counts[vector, lane]
                missing = larger(missing, short)
                open_lanes |= (short > 0) << lane
            if not open_lanes:
                break
            rows = smaller(smaller(larger(missing, _FEWEST), STRIDE), len(bank) - start)
            add_up(screen.columns, vector, bank, start, rows, tables, sums)
            sure = full(0, np.int32, WIDTH)
            for row in range(rows):
                low, high = bounds(constants, vector, is_ratio, sums, row)
                sure += convert(low >= bar, np.int32)
                unsure = bits((high >= bar) ^ (low >= bar)) & open_lanes
                while unsure:
                    lane = lowest_bit(unsure)
                    unsure &= unsure - 1
                    value = exact(screen, screen.tests[vector, lane], bank, start + row)
                    counts[vector, lane] += value >= floors[vector, lane]
            for lane in range(WIDTH):
                counts[vector, lane] += sure[lane]
            start += rows


def count(statistic: MaskedSums, bank: Bank, limits: Tensor) -> Tensor:
    """The counts `[trials, features]`, each exact if below its limit."""
    order = limits.flatten().nonzero()[:, 0]
    if (limits < bank.rows).any():  # tests that are about as extreme stop at about the same time
        extremity = (statistic.excess[..., 0] / statistic.values.norm(dim=-1)).nan_to_num_(0)
        order = order[extremity.flatten()[order].argsort()]
    screen = Screen.of(statistic, np.pad(order.numpy(), (0, -len(order) % WIDTH), constant_values=-1))
    floors = statistic.floor.flatten().numpy()[screen.tests]
    bars, masks = rounded_up(floors), bank.digits.numpy()
    wanted = np.where(screen.tests < 0, 0, limits.flatten().numpy()[screen.tests])
    found = np.zeros_like(wanted)

    def work(part: slice) -> None:
        tables, sums = workspace()
        _count(
            screen, part.start, min(part.stop, len(found)), masks, floors, bars, wanted, tables, sums, found
        )

    in_parallel(work, len(found), most=max(1, len(found) // (4 * torch.get_num_threads())))
    counts = limits.new_zeros(limits.numel())
    counts[order] = torch.from_numpy(found).flatten()[: len(order)]
    return counts.view(limits.shape)
