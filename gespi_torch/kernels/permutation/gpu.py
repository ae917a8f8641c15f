"""The permutation counts on tensor cores, in whole numbers. No matrix of tests by rows is ever written."""

from collections.abc import Callable

import torch
from torch import Tensor

from gespi_torch.kernels.permutation import gpu_extremes, gpu_maxima
from gespi_torch.kernels.permutation.bank import Bank
from gespi_torch.kernels.permutation.gpu_limbs import Limbs, prepare, require_reach
from gespi_torch.kernels.permutation.gpu_shuffle import shuffle
from gespi_torch.kernels.permutation.question import Question

_MOST_POINTS = 2**25  # in one go. Each takes up to 40 bytes, as limbs and in its trial's order
Tail = Callable[[Limbs, Tensor, Bank, Question], Tensor]


def count_extremes(
    x: Tensor, y: Tensor, keys: Tensor, limits: Tensor, bank: Bank, question: Question
) -> Tensor:
    return _count(gpu_extremes.count_tail, x, y, keys, limits, bank, question)


def count_maxima(
    x: Tensor, y: Tensor, keys: Tensor, limits: Tensor, bank: Bank, question: Question
) -> Tensor:
    return _count(gpu_maxima.count_tail, x, y, keys, limits, bank, question)


def _count(
    tail: Tail, x: Tensor, y: Tensor, keys: Tensor, limits: Tensor, bank: Bank, question: Question
) -> Tensor:
    require_reach(bank)
    step, parts = max(1, _MOST_POINTS // (x.shape[1] * max(bank.width, 32))), []
    for start in range(0, len(x), step):
        part = slice(start, start + step)
        shuffled, counts = shuffle(keys[part], bank), limits[part].contiguous()
        for sign in question.signs:  # the first tail's count is the second's limit
            made = prepare(x[part], y[part], shuffled, bank, question, sign)
            counts = tail(made, counts, bank, question).minimum(counts)
        parts.append(counts)
    return parts[0] if len(parts) == 1 else torch.cat(parts)
