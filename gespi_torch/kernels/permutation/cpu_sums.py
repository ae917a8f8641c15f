"""Counting the masks under which a statistic of the masked sums reaches a floor.

Masks are binary, so the sums over every subset of six positions can be tabled, and a masked sum then
costs one look-up for six positions. Sixteen tests share each look-up, as the float32 lanes of a vector.

float32 only sorts the masks into three kinds: surely at the floor, surely below it, and too near to
tell. A sum of k rounded terms is within k u sum|term| of the truth, u = 2^-24 (Higham 2002, section 4.2),
and the band allows for that. Masks in the band are worked out again in float64, by the very operations
of the reference, so the counts are equal to its counts.
"""

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels.backends.numba_jit import inner, jit
from gespi_torch.kernels.backends.numba_lanes import WIDTH, at_least, load, magnitude, store, zeros
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.permutation.bank import MASK_BITS

_BITS, _SUBSETS = MASK_BITS, 2**MASK_BITS
_STRIDE = 128  # masks between two looks at whether every lane has reached its limit


@inner
def _fill_table(values: np.ndarray, tests: np.ndarray, groups: int, table: np.ndarray) -> None:
    """Position p is bit p // groups of group p % groups."""
    for bit in range(_BITS):
        for group in range(groups):
            first, position = group * _SUBSETS, bit * groups + group
            single = first + 2**bit
            for lane in range(len(tests)):
                table[single, lane] = values[tests[lane], position] if position < values.shape[1] else 0.0
            for subset in range(1, 2**bit):
                store(table, single + subset, load(table, single) + load(table, first + subset))


@inner
def _exact_sum(values: np.ndarray, digits: np.ndarray) -> float:
    total, groups = 0.0, len(digits)
    for bit in range(_BITS):
        some = values[bit * groups : (bit + 1) * groups]
        for group in range(len(some)):
            total += some[group] * ((digits[group] >> bit) & 1)
    return total


@inner
def _sum_band(values: np.ndarray, floor: float, rounding: float) -> tuple[float, float]:
    """Sums from the second number up are surely at the floor, and those below the first surely not."""
    size, bits = 0.0, np.int64(0)
    for value in values:
        size += abs(value)
        bits |= np.int64(value * 2.0**52)
    step = (bits & -bits) * 2.0**-52
    if size + abs(floor) < 2**23 * step:  # small whole numbers tie often, and float32 adds them exactly
        return np.ceil(floor / step) * step, np.ceil(floor / step) * step
    error = rounding * (size + abs(floor))
    return floor - error, floor + error


@inner
def _ratio_band(
    values: np.ndarray, squares: np.ndarray, terms: np.ndarray, rounding: float
) -> tuple[float, float]:
    """d|d| - floor * v is off by at most the first number times |d|, plus the second."""
    floor, slope, offset, by_square, by_sum_squared, by_sum, constant = terms
    size, total = 0.0, 0.0
    for i in range(len(values)):
        size += abs(values[i])
        total += squares[i]
    in_d = rounding * (slope * size + abs(offset))
    in_v = abs(by_square) * total + (2 * abs(by_sum_squared) * size + abs(by_sum)) * size + abs(constant)
    return 2 * in_d, 2 * in_d**2 + rounding * abs(floor) * in_v + 2.0**-100  # the last, for underflow


@inner
def _reaches(values: np.ndarray, squares: np.ndarray, terms: np.ndarray, digits: np.ndarray) -> bool:
    s = _exact_sum(values, digits)
    if len(terms) == 1:
        return s >= terms[0]
    floor, slope, offset, by_square, by_sum_squared, by_sum, constant = terms
    d = s * slope - offset
    v = _exact_sum(squares, digits) * by_square + ((s * by_sum_squared + by_sum) * s + constant)
    return d * abs(d) / v >= floor


@inner
def _sift(
    bank: np.ndarray,
    tables: np.ndarray,
    constants: np.ndarray,
    partial: np.ndarray,
    unsure: np.ndarray,
    sure: np.ndarray,
) -> None:
    """Count, in each lane, the masks surely at the floor, and mark the lanes where each is too near to tell.

    `constants` holds the band's two numbers, then the coefficients of a ratio. Four masks go together, so
    that no addition waits for the one before.
    """
    last, groups = len(bank) - 1, bank.shape[1]
    is_ratio, found = len(tables) > groups * _SUBSETS, zeros()
    for first in range(0, len(bank), 4):
        rows = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        for kind in range(1 + is_ratio):
            a, b, c, d = zeros(), zeros(), zeros(), zeros()
            for group in range(groups):
                table = (kind * groups + group) * _SUBSETS
                a += load(tables, table + bank[np.uint64(rows[0]), group])
                b += load(tables, table + bank[np.uint64(rows[1]), group])
                c += load(tables, table + bank[np.uint64(rows[2]), group])
                d += load(tables, table + bank[np.uint64(rows[3]), group])
            store(partial, 4 * kind, a)
            store(partial, 4 * kind + 1, b)
            store(partial, 4 * kind + 2, c)
            store(partial, 4 * kind + 3, d)
        for i in range(min(4, len(bank) - first)):
            value, low, high = load(partial, i), load(constants, 0), load(constants, 1)
            if is_ratio:
                gap = value * load(constants, 2) - load(constants, 3)
                scaled = (value * load(constants, 5) + load(constants, 6)) * value + load(constants, 7)
                value = gap * magnitude(gap) - (load(partial, 4 + i) * load(constants, 4) + scaled)
                high = low * magnitude(gap) + high
                low = zeros() - high
            found += value >= high
            unsure[first + i] = at_least(value, low) & ~at_least(value, high)
    store(sure, 0, found)


@jit
def _count(
    bank: np.ndarray,
    values: np.ndarray,
    squares: np.ndarray,
    terms: np.ndarray,
    limits: np.ndarray,
    order: np.ndarray,
    tables: np.ndarray,
    counts: np.ndarray,
) -> None:
    groups, is_ratio = bank.shape[1], terms.shape[1] > 1
    rounding = (groups + 24) * 2.0**-23  # twice u, with room for the tables and the statistic's own steps
    constants, partial = np.zeros((8, WIDTH), np.float32), np.zeros((8, WIDTH), np.float32)
    unsure, sure = np.empty(_STRIDE, np.int64), np.zeros((1, WIDTH), np.float32)
    for first in range(0, len(order), WIDTH):
        tests = order[first : first + WIDTH]
        _fill_table(values, tests, groups, tables)
        if is_ratio:
            _fill_table(squares, tests, groups, tables[groups * _SUBSETS :])
        for lane, test in enumerate(tests):
            if is_ratio:
                band = _ratio_band(values[test], squares[test], terms[test], rounding)
                for k in range(1, 7):
                    constants[k + 1, lane] = terms[test, k] * (terms[test, 0] if k > 2 else 1.0)
            else:
                band = _sum_band(values[test], terms[test, 0], rounding)
            constants[0, lane], constants[1, lane] = band
        open_lanes = 2 ** len(tests) - 1
        for start in range(0, len(bank), _STRIDE):
            masks = bank[start : start + _STRIDE]
            _sift(masks, tables, constants, partial, unsure, sure)
            for row in range(len(masks)):
                if unsure[row] & open_lanes:
                    for lane, test in enumerate(tests):
                        if (unsure[row] & open_lanes) >> lane & 1:
                            counts[test] += _reaches(values[test], squares[test], terms[test], masks[row])
            for lane, test in enumerate(tests):
                counts[test] += np.int64(sure[0, lane])
                if counts[test] >= limits[test]:
                    open_lanes &= ~(1 << lane)
            if not open_lanes:
                break


def count_reaching(
    bank: Tensor, values: Tensor, squares: Tensor, terms: Tensor, limits: Tensor, order: Tensor
) -> Tensor:
    """The counts of the tests in `order`, each exact if below its limit. Neighbours there stop together.

    `terms` holds a floor for the sum, or a floor and the six coefficients of Welch's statistic.
    """
    arrays = [x.contiguous().numpy() for x in (bank, values, squares, terms, limits)]
    tests, counts = order.numpy(), np.zeros(len(values), np.int64)
    shape = ((1 + (terms.shape[1] > 1)) * bank.shape[1] * _SUBSETS, WIDTH)

    def count(part: slice) -> None:
        tables = torch.zeros(shape, dtype=torch.float32, device="cpu").numpy()  # torch aligns to cache lines
        _count(*arrays, tests[part.start * WIDTH : part.stop * WIDTH], tables, counts)  # type: ignore[call-arg]

    vectors = -(-len(tests) // WIDTH)
    in_parallel(count, vectors, most=max(1, vectors // (8 * torch.get_num_threads())))
    return torch.from_numpy(counts)
