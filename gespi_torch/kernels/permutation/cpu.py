"""The counts on the CPU, from tables of partial sums. A test stops at its limit."""

import torch
from torch import Tensor

from gespi_torch.core.devices import tile_elements
from gespi_torch.kernels.backends.threads import side_by_side, workers
from gespi_torch.kernels.dispatch import OutOfReachError
from gespi_torch.kernels.permutation.bank import Bank
from gespi_torch.kernels.permutation.cpu_sums import count_reaching
from gespi_torch.kernels.permutation.question import Question
from gespi_torch.kernels.permutation.reference import statistics
from gespi_torch.kernels.permutation.statistics import MaskedSums

_WIDEST = 2**14  # beyond this the tables leave the cache, and the matrix product is as quick


def count_extremes(
    x: Tensor, y: Tensor, keys: Tensor, limits: Tensor, bank: Bank, question: Question
) -> Tensor:
    if bank.width > _WIDEST:
        raise OutOfReachError(f"the groups have over {_WIDEST:,} points")
    most = max(1, tile_elements(x.device) // (x.shape[1] * (x.shape[2] + y.shape[2])))
    rounds = -(-len(x) // (most * workers()))
    step = -(-len(x) // (rounds * workers()))  # as many parts for each worker

    def count(start: int) -> Tensor:
        part = slice(start, start + step)
        counts = limits[part]  # the first tail's count is the second's limit
        for statistic in statistics(x[part], y[part], keys[part], bank, question):
            assert isinstance(statistic, MaskedSums)
            counts = _count(statistic, bank, counts.flatten()).view(counts.shape).minimum(counts)
        return counts

    return torch.cat(side_by_side(count, range(0, len(x), step)))


def _count(statistic: MaskedSums, bank: Bank, limits: Tensor) -> Tensor:
    values, squares = statistic.values.flatten(0, 1), statistic.squares.flatten(0, 1)
    order = limits.nonzero()[:, 0]
    if (limits < bank.rows).any():  # tests that are about as extreme stop at about the same time
        extremity = (statistic.excess.flatten() / values.norm(dim=1)).nan_to_num_(0)
        order = order[extremity[order].argsort()]
    terms = torch.cat([statistic.floor, *statistic.terms], -1).flatten(0, 1)
    return count_reaching(bank.digits, values, squares, terms, limits, order)
