"""Max-T counts, without finding any mask's maximum.

Put the features in the order of their floors. A statistic reaches a run of floors from the first on, and
a mask counts for every feature in the union of its statistics' runs. When stepping down, a feature's run
begins at its own place instead. So each mask keeps only where its runs have ended so far, and a statistic
matters only if it may reach the next floor: about log(features) of them do. Its bounds then nearly always
agree on where its run ends, and otherwise it is worked out exactly.
"""

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels.backends.numba_kernel import inline, kernel
from gespi_torch.kernels.backends.numba_lanes import (
    bits,
    count_at_most,
    larger,
    load,
    lowest_bit,
    smaller,
)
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
from gespi_torch.kernels.permutation.family import stepped_down, weakest_first
from gespi_torch.kernels.permutation.statistics import MaskedSums


@inline
def _settled(changes: np.ndarray, limits: np.ndarray, trial: int) -> int:
    """How many of the weakest features have all reached their limits, or have a stronger one that has."""
    settled, count, most = limits.shape[1], 0, 0
    for place in range(limits.shape[1] - 1, -1, -1):
        count -= changes[trial, place + 1]
        most = larger(most, count)
        if most < limits[trial, place]:
            settled = place
    return settled


@kernel
def _count(
    screen: Screen,
    first_trial: int,
    last_trial: int,
    bank: np.ndarray,
    step_down: bool,
    floors: np.ndarray,
    bars: np.ndarray,
    limits: np.ndarray,
    tables: np.ndarray,
    sums: np.ndarray,
    ends: np.ndarray,
    changes: np.ndarray,
) -> None:
    """`changes` gains 1 where a run begins and loses 1 where it ends. `bars` end in NaN, which none reach."""
    is_ratio, constants, features = screen.terms.shape[1] > 2, screen.constants, floors.shape[1]
    vectors = len(screen.tests) // len(floors)
    for trial in range(first_trial, last_trial):
        for start in range(0, len(bank), STRIDE):
            rows, settled = smaller(STRIDE, len(bank) - start), _settled(changes, limits, trial)
            if settled == features:
                break
            for row in range(rows):
                ends[row] = settled
            for place in range(0, features, WIDTH):
                vector = trial * vectors + place // WIDTH
                add_up(screen.columns, vector, bank, start, rows, tables, sums)
                own = load(bars, (trial, place), WIDTH)
                for row in range(rows):
                    low, high = bounds(constants, vector, is_ratio, sums, row)
                    hopeful = bits(high >= bars[trial, ends[row]])
                    if step_down:
                        hopeful &= bits(high >= own)
                    while hopeful:
                        lane = lowest_bit(hopeful)
                        begin = larger(np.int64(ends[row]), (place + lane) * step_down)
                        end = larger(begin, count_at_most(bars, trial, features, low[lane]))
                        if high[lane] >= bars[trial, end]:
                            value = exact(screen, screen.tests[vector, lane], bank, start + row)
                            end = larger(begin, count_at_most(floors, trial, features, value))
                        changes[trial, begin] += 1
                        changes[trial, end] -= 1
                        ends[row] = end
                        hopeful &= (hopeful - 1) & bits(high >= bars[trial, end])


def count(statistic: MaskedSums, bank: Bank, limits: Tensor, step_down: bool) -> Tensor:
    """The counts `[trials, features]`, each exact if below its limit."""
    (trials, features), order = limits.shape, weakest_first(statistic.floor[..., 0])
    tests = order.numpy() + np.arange(trials)[:, None] * features
    tests = np.pad(tests, ((0, 0), (0, -features % WIDTH)), constant_values=-1)
    divisors = torch.ones_like(statistic.floor[:, :1])
    if not statistic.is_ratio:
        divisors = statistic.terms[0].amax(1, keepdim=True).clamp_(min=2.0**-1000)
    screen = Screen.of(statistic, tests, divisors)
    floors = statistic.floor[..., 0].gather(1, order)
    bars = np.pad(
        rounded_up((floors / divisors[..., 0]).numpy()), ((0, 0), (0, WIDTH)), constant_values=np.nan
    )
    wanted = limits.gather(1, order).numpy()

    # With few trials, threads share out the masks.
    shares = np.array_split(bank.digits.numpy(), -(-torch.get_num_threads() // trials))
    changes = np.zeros((len(shares), trials, features + 1), np.int64)

    def work(part: slice) -> None:
        (tables, sums), ends = workspace(), np.empty(STRIDE, np.uint32)
        for share in range(part.start // trials, min(-(-part.stop // trials), len(shares))):
            first, last = max(part.start - share * trials, 0), min(part.stop - share * trials, trials)
            given = shares[share], step_down, floors.numpy(), bars, wanted
            _count(screen, first, last, *given, tables, sums, ends, changes[share])

    in_parallel(work, len(shares) * trials, most=max(1, trials // (4 * torch.get_num_threads())))
    counts = torch.from_numpy(changes.sum(0).cumsum(1)[:, :-1])
    return stepped_down(counts, order)  # after a single step they are in that order already
