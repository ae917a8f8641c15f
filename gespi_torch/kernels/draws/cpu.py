"""The Fisher-Yates shuffle, step by step."""

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import random
from gespi_torch.kernels.backends.numba_jit import inner, jit
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.dispatch import OutOfReachError

_GAMMA, _FIRST, _SECOND = (np.uint64(x % 2**64) for x in (random.GAMMA, *random.MULTIPLIERS))


@inner
def _unit(key: int, position: int) -> float:
    state = np.uint64(key) + np.uint64(position + 1) * _GAMMA
    state = (state ^ (state >> np.uint64(30))) * _FIRST
    state = (state ^ (state >> np.uint64(27))) * _SECOND
    return (np.int64((state ^ (state >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@jit
def _shuffle(keys: np.ndarray, populations: np.ndarray, deck: np.ndarray, out: np.ndarray) -> None:
    """deck[i] holds (the card at place i) xor i, so a fresh deck is all zeros and costs nothing."""
    count = out.shape[1]
    aims = np.empty(count, np.uint32)
    for row in range(len(keys)):
        key, population, cards = keys[row], populations[row], out[row]
        for i in range(count):
            aims[i] = i + np.int64(_unit(key, i) * max(population - i, 1))
        for i in range(count):
            aim = aims[i]
            cards[i] = deck[aim] ^ aim
            deck[aim] = deck[i] ^ i ^ aim
        for i in range(count):
            deck[aims[i]] = 0


def sample(keys: Tensor, populations: Tensor, count: int, largest: int | None) -> Tensor:
    key_rows, sizes = keys.contiguous().numpy(), populations.contiguous().numpy()
    out = np.empty((len(key_rows), count), np.int64)
    places = max(int(sizes.max()), count)
    if places >= 2**32:
        raise OutOfReachError("a population is too large for a deck")

    def shuffle(part: slice) -> None:
        _shuffle(key_rows[part], sizes[part], np.zeros(places, np.uint32), out[part])

    in_parallel(shuffle, len(out))
    return torch.from_numpy(out)
