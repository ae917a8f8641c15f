"""The counts by float64 matrix products, or by a user's statistic, a tile at a time."""

import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from gespi_torch.core.devices import tile_elements
from gespi_torch.kernels.permutation.bank import Bank
from gespi_torch.kernels.permutation.question import Question
from gespi_torch.kernels.permutation.statistics import MaskedSums, Part
from gespi_torch.kernels.permutation.user_statistic import UserStatistic

Statistic = MaskedSums | UserStatistic


def statistics(x: Tensor, y: Tensor, keys: Tensor, bank: Bank, question: Question) -> Iterator[Statistic]:
    """The statistic of each tail, on the data laid into each trial's observed row."""
    observed, points = bank.arrange(keys)
    data = torch.cat([x, y], -1).to(torch.float64)
    data = data.gather(-1, points[:, None].expand_as(data))
    for sign in question.signs:
        if callable(question.statistic):
            yield UserStatistic(data, observed, bank, question.statistic, sign)
        else:
            yield MaskedSums(
                data if sign > 0 else -data, observed, bank, question.statistic, question.familywise
            )


def count_extremes(
    x: Tensor, y: Tensor, keys: Tensor, limits: Tensor, bank: Bank, question: Question
) -> Tensor:
    return _count(_extremes, x, y, keys, limits, bank, question)


def count_maxima(
    x: Tensor, y: Tensor, keys: Tensor, limits: Tensor, bank: Bank, question: Question
) -> Tensor:
    return _count(_maxima, x, y, keys, limits, bank, question)


def _count(
    tail: Callable[[Statistic, Bank], Tensor],
    x: Tensor,
    y: Tensor,
    keys: Tensor,
    limits: Tensor,
    bank: Bank,
    question: Question,
) -> Tensor:
    per_trial = max(x.shape[1] * (x.shape[2] + y.shape[2]), bank.rows * question.familywise)
    step = max(1, tile_elements(x.device) // per_trial)
    counts = limits.clone()
    for start in range(0, len(x), step):
        part = slice(start, start + step)
        for statistic in statistics(x[part], y[part], keys[part], bank, question):
            counts[part] = counts[part].minimum(tail(statistic, bank))
    return counts


def _tiles(statistic: Statistic, bank: Bank) -> Iterator[tuple[Part, slice, Tensor]]:
    """Some tests, some rows of the bank, and the statistics `[trials, features, rows]` of these."""
    trials, features, _ = statistic.floor.shape
    tile = tile_elements(statistic.floor.device)
    rows = max(1, min(bank.rows, tile // max(256, bank.width)))
    tests = max(1, tile // (rows * statistic.cost))
    steps = max(1, tests // features), min(tests, features)
    for start in range(0, bank.rows, rows):
        statistics = statistic.under(bank.masks(slice(start, start + rows)))
        for trial, feature in itertools.product(range(0, trials, steps[0]), range(0, features, steps[1])):
            part = slice(trial, trial + steps[0]), slice(feature, feature + steps[1])
            yield part, slice(start, start + rows), statistics(part)


def _extremes(statistic: Statistic, bank: Bank) -> Tensor:
    counts = torch.zeros_like(statistic.floor[..., 0], dtype=torch.int64)
    for part, _, values in _tiles(statistic, bank):
        counts[part] += (values >= statistic.floor[part]).sum(-1)
    return counts


def _maxima(statistic: Statistic, bank: Bank) -> Tensor:
    floor = statistic.floor[..., 0].contiguous()
    maxima = floor.new_full((len(floor), bank.rows), -math.inf)
    for (trials, _), rows, values in _tiles(statistic, bank):
        maxima[trials, rows] = maxima[trials, rows].maximum(values.amax(1))
    return bank.rows - torch.searchsorted(maxima.sort().values, floor)
