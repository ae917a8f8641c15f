"""The k-th largest of each row, in a few vector passes and without moving a value.

A row is folded into about 2.5 k running maxima. k of them reach their own k-th largest, so that is a floor
for the answer, and little more than k values lie above it. Among so few, the answer is found by bisection.

Floats are compared as whole numbers of the same order, called keys. Each step of a bisection halves the range
of keys, and shrinks it to keys that occur. So ties cost nothing, and no row takes more steps than a key
has bits.
"""

import numpy as np

from gespi_torch.kernels.backends.numba_kernel import inline, kernel
from gespi_torch.kernels.backends.numba_lanes import (
    bit_count,
    bits,
    convert,
    full,
    highest,
    larger,
    load,
    load_where,
    lowest,
    lowest_bit,
    prefetch,
    smaller,
    store,
    total,
    where,
)

_WIDTH = 16
_STEPS = np.arange(_WIDTH)
_COPIES = 6
_FILTER = 64  # keys that are compared with the floor at once


@inline
def _bisect(keys: np.ndarray, start: int, size: int, k: int, slack: int, least: int) -> int | np.int64:
    """The k-th largest of `size` keys from `start` on, or a later one that at most k + slack reach."""
    stop, most = start + size, ~least
    store(keys, stop, full(least, keys.dtype, _WIDTH))
    lows, highs = full(most, keys.dtype, _WIDTH), full(least, keys.dtype, _WIDTH)
    for i in range(start, stop, _WIDTH):
        some = load(keys, i, _WIDTH)
        lows, highs = smaller(lows, where(some > least, some, most)), larger(highs, some)
    low, high = np.int64(lowest(lows)), np.int64(highest(highs))
    while low < high and k > 1:
        pivot = (low | high) - ((low ^ high) >> 1)  # their mean, rounded up, without overflow
        counts = full(0, keys.dtype, _WIDTH)
        lows, highs = full(most, keys.dtype, _WIDTH), full(least, keys.dtype, _WIDTH)
        for i in range(start, stop, _WIDTH):
            some = load(keys, i, _WIDTH)
            counts += convert(some >= pivot, keys.dtype)
            turned = some - (pivot + least)  # it wraps, so that the pivot is least and the key before it most
            lows, highs = smaller(lows, turned), larger(highs, turned)
        count = total(counts)
        above, below = pivot + (lowest(lows) - least), pivot - 1 - (most - highest(highs))
        low, high = (above, high) if count >= k else (low, below)
        if k - 1 <= count <= k + slack:
            return above if count >= k else below
    return high


@inline
def _to_keys(sample: np.ndarray, row: int, flip: int, least: int, keys: np.ndarray, start: int) -> None:
    size = sample.shape[1]
    for i in range(0, size, _WIDTH):
        if row * size + i + _WIDTH <= sample.size:
            some = load(sample, (row, i), _WIDTH)
        else:
            some = load_where(sample, (row, i), full(size - i, np.int64, _WIDTH) > load(_STEPS, 0, _WIDTH))
        store(keys, start + i, where(some >= 0, some, some ^ ~least) ^ flip)


@kernel
def _select(
    first: np.ndarray, second: np.ndarray, k: int, flip: int, least: int, keys: np.ndarray, out: np.ndarray
) -> None:
    """The samples are floats' bits. `keys` has room for a row's keys, then for its maxima or its best."""
    size = first.shape[1] + second.shape[1]
    maxima, room = (5 * k // 2 + _WIDTH - 1) & -_WIDTH, (size + 2 * _FILTER) & -_FILTER
    for row in range(len(out)):
        _to_keys(second, row, flip, least, keys, 0)
        _to_keys(first, row, flip, least, keys, second.shape[1])
        if 2 * maxima > size:
            out[row] = _bisect(keys, 0, size, k, 0, least)
            continue
        store(keys, size, full(least, keys.dtype, _FILTER))
        for lane in range(0, maxima, _WIDTH):
            best = load(keys, lane, _WIDTH)
            for i in range(lane + maxima, size, maxima):
                best = larger(best, load(keys, i, _WIDTH))
            store(keys, room + lane, best)
        floor = _bisect(keys, room, maxima, k, k >> 2, least)
        found = 0
        for i in range(0, size, _FILTER):
            above = bits(load(keys, i, _FILTER) > floor)
            for line in range(0, _FILTER, _WIDTH):
                prefetch(second, (row + 1, i + line))
            place, found = room + found, found + bit_count(above)
            while True:  # more are copied than there are, since a branch on each would be mispredicted
                for _ in range(_COPIES):
                    keys[place] = keys[i + lowest_bit(above)]
                    above &= above - 1
                    place += 1
                if not above:
                    break
        out[row] = floor if found < k else _bisect(keys, room, found, k, 0, least)


def kth_smallest(first: np.ndarray, second: np.ndarray, rank: int) -> np.ndarray:
    """Of the rows of two float32 or float64 samples together."""
    size, whole = first.shape[1] + second.shape[1], np.dtype(f"i{first.itemsize}")
    k, flip = (rank, -1) if 2 * rank <= size else (size + 1 - rank, 0)
    least = int(np.iinfo(whole).min)  # the key of no number, so it pads
    keys, out = np.empty(2 * size + 4 * _FILTER, whole), np.empty(len(first), whole)
    samples = [np.ascontiguousarray(x).view(whole) for x in (first, second)]
    _select(samples[0], samples[1], k, flip, least, keys, out)
    out ^= flip
    return np.where(out < 0, out ^ ~least, out).view(first.dtype)
