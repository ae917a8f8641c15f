"""The counts by float64 matrix products, or by a user's statistic, a tile at a time."""

import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from gespi_torch.core.devices import tile_elements
from gespi_torch.kernels.permutation.bank import Bank
from gespi_torch.kernels.permutation.family import stepped_down, weakest_first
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
    return _count(_step_down if question.step_down else _maxima, x, y, keys, limits, bank, question)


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


def _tiles(
    statistic: Statistic, bank: Bank, order: Tensor | None = None
) -> Iterator[tuple[Part, slice, Tensor]]:
    """Some tests, some rows of the bank, and the statistics `[trials, features, rows]` of these.

    With an `order`, each trial's features are taken and counted in that order.
    """
    trials, features, _ = statistic.floor.shape
    tile = tile_elements(bank.device)
    rows = max(1, min(bank.rows, tile // max(256, bank.width)))
    tests = max(1, tile // (rows * statistic.cost))
    trial_step, feature_step = max(1, tests // features), min(tests, features)
    numbers = torch.arange(trials, device=bank.device)[:, None]
    for start in range(0, bank.rows, rows):
        statistics = statistic.under(bank.masks(slice(start, start + rows)))
        for trial, feature in itertools.product(
            range(0, trials, trial_step), range(0, features, feature_step)
        ):
            part = slice(trial, trial + trial_step), slice(feature, feature + feature_step)
            chosen: Part = part if order is None else (numbers[part[0]], order[part])
            yield part, slice(start, start + rows), statistics(chosen)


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


def _step_down(statistic: Statistic, bank: Bank) -> Tensor:
    order = weakest_first(statistic.floor[..., 0])
    floor = statistic.floor.gather(1, order[..., None])
    maxima = floor.new_full((len(floor), 1, bank.rows), -math.inf)  # over the features so far
    counts = torch.zeros_like(order)
    for part, rows, values in _tiles(statistic, bank, order):
        running = values.cummax(1).values.maximum(maxima[part[0], :, rows])
        counts[part] += (running >= floor[part]).sum(-1)
        maxima[part[0], :, rows] = running[:, -1:]
    return stepped_down(counts, order)
