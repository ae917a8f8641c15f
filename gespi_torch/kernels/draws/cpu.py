"""The Fisher-Yates shuffle, step by step, with its random numbers made a vector at a time."""

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import random
from gespi_torch.kernels.backends.numba_kernel import inline, kernel
from gespi_torch.kernels.backends.numba_lanes import Lanes, convert, full, larger, load, store, view
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.dispatch import OutOfReachError

_GAMMA, (_FIRST, _SECOND) = random.GAMMA, random.MULTIPLIERS
_WIDTH = 8
_STEPS = np.arange(_WIDTH, dtype=np.int32)
_FLOAT_STEPS = _STEPS.astype(np.float64)
_STATES = (_STEPS.astype(np.int64) + 1) * _GAMMA
_ONE = 1023 << 52  # the bits of 1.0


@inline
def outputs(key: int, first: int) -> Lanes:
    """A vector of the key's outputs, from position `first` on."""
    state = load(_STATES, 0, _WIDTH) + (key + first * _GAMMA)
    state = (state ^ (state >> 30)) * _FIRST
    state = (state ^ (state >> 27)) * _SECOND
    return state ^ (state >> 31)


@inline
def to_unit(bits: Lanes) -> Lanes:
    """`random.to_unit`. 52 bits make a float from 1 to 2, and the subtraction does not round."""
    return view((bits >> 12) ^ _ONE, np.float64) - (1 - 2.0**-53)


def new_deck(population: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """What `deal` works in, for samples up to these sizes: a deck, and room for the cards and their aims."""
    if max(population, count) >= 2**31 - _WIDTH:
        raise OutOfReachError("a population is too large for a deck")
    return np.zeros(max(population, count) + _WIDTH, np.uint32), np.empty((2, count + _WIDTH), np.uint32)


@inline
def deal(key: int, population: int, count: int, deck: np.ndarray, hand: np.ndarray) -> None:
    """Put the sample in hand[0]. deck[i] is (the card at place i) xor i, so a fresh deck is all zeros."""
    for i in range(0, count, _WIDTH):
        left = larger(load(_FLOAT_STEPS, 0, _WIDTH) * -1 + (population - i), 1)
        aims = convert(to_unit(outputs(key, i)) * left, np.int32) + load(_STEPS, 0, _WIDTH) + i
        store(hand, (1, i), view(aims, np.uint32))
    for i in range(count):
        aim = hand[1, i]
        hand[0, i] = deck[aim] ^ aim
        deck[aim] = deck[i] ^ i ^ aim
    if population < _WIDTH * count:  # fewer steps
        for i in range(0, larger(population, count), _WIDTH):
            store(deck, i, full(0, np.uint32, _WIDTH))
    else:
        for i in range(count):
            deck[hand[1, i]] = 0


@kernel
def _sample(
    keys: np.ndarray, populations: np.ndarray, deck: np.ndarray, hand: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(keys)):
        deal(keys[row], populations[row], out.shape[1], deck, hand)
        whole = out.shape[1] & -_WIDTH
        for i in range(0, whole, _WIDTH):
            store(out, (row, i), convert(load(hand, (0, i), _WIDTH), np.int64))
        for i in range(whole, out.shape[1]):
            out[row, i] = hand[0, i]


def sample(keys: Tensor, populations: Tensor, count: int, largest: int | None) -> Tensor:
    key_rows, sizes = keys.contiguous().numpy(), populations.contiguous().numpy()
    out = np.empty((len(key_rows), count), np.int64)
    largest = int(sizes.max())

    def draw(part: slice) -> None:
        deck, hand = new_deck(largest, count)
        _sample(key_rows[part], sizes[part], deck, hand, out[part])

    in_parallel(draw, len(out))
    return torch.from_numpy(out)


@kernel
def _subset(keys: np.ndarray, count: int, deck: np.ndarray, hand: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(keys)):
        deal(keys[row], out.shape[1], count, deck, hand)
        for i in range(count):
            out[row, hand[0, i]] = True


def subset(keys: Tensor, population: int, count: int) -> Tensor:
    key_rows = keys.contiguous().numpy()
    out = np.zeros((len(key_rows), population), np.bool_)

    def draw(part: slice) -> None:
        deck, hand = new_deck(population, count)
        _subset(key_rows[part], count, deck, hand, out[part])

    in_parallel(draw, len(out))
    return torch.from_numpy(out)
