"""The counts on the CPU, screened in low precision. A test stops at its limit."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from gespi_torch.core.devices import tile_elements
from gespi_torch.kernels.backends.threads import side_by_side, workers
from gespi_torch.kernels.dispatch import OutOfReachError
from gespi_torch.kernels.permutation import cpu_extremes, cpu_maxima
from gespi_torch.kernels.permutation.bank import Bank
from gespi_torch.kernels.permutation.question import Question
from gespi_torch.kernels.permutation.reference import statistics
from gespi_torch.kernels.permutation.statistics import MaskedSums

_WIDEST = 2**16  # beyond this the screen settles too few masks


def count_extremes(
    x: Tensor, y: Tensor, keys: Tensor, limits: Tensor, bank: Bank, question: Question
) -> Tensor:
    return _count(cpu_extremes.count, x, y, keys, limits, bank, question)


def count_maxima(
    x: Tensor, y: Tensor, keys: Tensor, limits: Tensor, bank: Bank, question: Question
) -> Tensor:
    tail = functools.partial(cpu_maxima.count, step_down=question.step_down)
    return _count(tail, x, y, keys, limits, bank, question)


def _count(
    tail: Callable[[MaskedSums, Bank, Tensor], Tensor],
    x: Tensor,
    y: Tensor,
    keys: Tensor,
    limits: Tensor,
    bank: Bank,
    question: Question,
) -> Tensor:
    if bank.width > _WIDEST:
        raise OutOfReachError(f"the groups have over {_WIDEST:,} points")
    most = max(1, tile_elements(x.device) // (2 * x.shape[1] * (x.shape[2] + y.shape[2])))
    rounds = -(-len(x) // (most * workers()))
    step = -(-len(x) // (rounds * workers()))  # as many parts for each worker

    def count(start: int) -> Tensor:
        part = slice(start, start + step)
        counts = limits[part]  # the first tail's count is the second's limit
        for statistic in statistics(x[part], y[part], keys[part], bank, question):
            assert isinstance(statistic, MaskedSums)
            counts = tail(statistic, bank, counts).minimum(counts)
        return counts

    return torch.cat(side_by_side(count, range(0, len(x), step)))
