"""Bounds on the statistics of 32 tests at once, from tables of partial sums in 16 bits.

Masks are binary, so the sums over every subset of six positions can be tabled, and a masked sum then
costs one look-up for six positions. 32 tests share each look-up, as the lanes of a vector. The tables are
made a few at a time, and serve many masks while they are in the nearest caches.

Each test's numbers are rounded to whole units, so large that no sum over those few tables overflows. A
masked sum is then off by at most the total that was rounded up, or that rounded down. The bounds allow for
that, and for their own few steps in float32. Where they leave a comparison open, `exact` works the
statistic out in float64, by the very operations of the reference. So the counts are equal to its counts.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels.backends.numba_kernel import inline, kernel
from gespi_torch.kernels.backends.numba_lanes import (
    Lanes,
    convert,
    full,
    larger,
    load,
    load_where,
    magnitude,
    smaller,
    store,
    where,
)
from gespi_torch.kernels.permutation.bank import MASK_BITS, SPARE
from gespi_torch.kernels.permutation.statistics import MaskedSums

WIDTH = 32  # int16 lanes in a cache line
STRIDE = 1024  # the most masks that one set of tables serves
_SUBSETS = 2**MASK_BITS
_TABLES = 13  # of 4 KB each, at a time
_ROOM = 2**15 - _TABLES * MASK_BITS  # in int16, once every number has been rounded up
_ROUNDING = 2.0**-20  # sixteen times float32's, relative to the size of the terms
_TO_WHOLE = 1.5 * 2.0**52  # adding this rounds to a whole number
_TINY = 2.0**-100  # covers underflow
_STEPS = np.arange(SPARE)
# The rows of `constants`: first the terms, as in `MaskedSums`, then how far off d and v may be.
_SLOPE, _OFFSET, _BY_SQUARE, _BY_SUM_SQUARED, _BY_SUM, _CONSTANT, _IN_D, _IN_V = range(8)


class Screen(NamedTuple):
    """Some tests, in the order in which they fill the lanes. A lane of test -1 has the bounds NaN."""

    tests: np.ndarray  # [vectors, WIDTH]: rows of the next four
    values: np.ndarray
    squares: np.ndarray
    terms: np.ndarray  # two of a weighted sum, or six of a ratio
    columns: np.ndarray  # [vectors, values or squares, groups, MASK_BITS, WIDTH]
    constants: np.ndarray  # [vectors, 8, WIDTH]

    @classmethod
    def of(cls, statistic: MaskedSums, tests: np.ndarray, divisors: Tensor | None = None) -> Self:
        """The bounds on a weighted sum are over `divisors` `[trials, 1, 1]`, to keep it within float32."""
        values = statistic.values.flatten(0, 1).contiguous().numpy()
        squares = statistic.squares.flatten(0, 1).contiguous().numpy()
        plain = [torch.ones_like(statistic.floor), torch.zeros_like(statistic.floor)]
        terms = torch.cat(statistic.terms or plain, -1)
        divided = terms if divisors is None else terms / divisors

        tests, groups = tests.reshape(-1, WIDTH), -(-values.shape[1] // MASK_BITS)
        columns = np.zeros((len(tests), 1 + statistic.is_ratio, groups, MASK_BITS, WIDTH), np.int16)
        scales = np.zeros((2, 3, len(values)))
        for kind, numbers in enumerate((values, squares)[: columns.shape[1]]):
            _lay_out(numbers, tests, kind, columns, scales[kind])

        constants = _constants(divided.flatten(0, 1).numpy(), scales, is_plain=not statistic.terms)
        constants = np.where(tests[..., None] < 0, np.nan, constants[tests]).swapaxes(1, 2)
        constants = np.ascontiguousarray(constants, np.float32)
        return cls(tests, values, squares, terms.flatten(0, 1).numpy(), columns, constants)


def _constants(terms: np.ndarray, scales: np.ndarray, is_plain: bool) -> np.ndarray:
    """The terms for sums that count in units, and how far off d and v may be."""
    (unit, size, error), (square_unit, square_size, square_error) = scales
    constants = np.zeros((len(terms), 8))
    constants[:, : terms.shape[1]] = terms
    slope, offset, by_square, by_sum_squared, by_sum, constant = np.abs(constants[:, :6].T)
    constants[:, _IN_D] = slope * error + _ROUNDING * (slope * size + offset) + _TINY
    if is_plain:  # small whole numbers tie often, and then need no second look
        constants[(error == 0) & (np.frexp(unit)[0] == 0.5) & (size < 2**24 * unit), _IN_D] = 0
    v_size = by_square * square_size + (by_sum_squared * size + by_sum) * size + constant
    v_error = by_square * square_error + (2 * by_sum_squared * size + by_sum) * error
    constants[:, _IN_V] = v_error + _ROUNDING * v_size
    constants[:, _SLOPE] *= unit
    constants[:, _BY_SUM] *= unit
    constants[:, _BY_SUM_SQUARED] *= unit * unit
    constants[:, _BY_SQUARE] *= square_unit
    return constants


@kernel
def _lay_out(
    numbers: np.ndarray, tests: np.ndarray, kind: int, columns: np.ndarray, scales: np.ndarray
) -> None:
    """Position p is bit p // groups of group p % groups.

    `scales` gets each test's unit, the most that a sum can be in size, and the most that it can be off.
    The positive terms of a sum, or its negative ones, add up to at most (sum|term| + |sum term|)/2.
    """
    groups, width = columns.shape[2], numbers.shape[1]
    for slot in range(tests.size):
        vector, lane = slot // WIDTH, slot % WIDTH
        if tests[vector, lane] < 0:
            continue
        test, size, peak, used = tests[vector, lane], 0.0, 0.0, np.int64(1 << 52)
        for first in range(0, groups, _TABLES):
            gross, net = 0.0, 0.0
            for start in range(first, width, groups):
                for position in range(start, smaller(start + smaller(_TABLES, groups - first), width)):
                    value = numbers[test, position]
                    gross, net = gross + abs(value), net + value
                    used |= np.int64(value * 2.0**52)
            size, peak = size + (gross + abs(net)) / 2, larger(peak, (gross + abs(net)) / 2)
        unit: float = (used & -used) * 2.0**-52  # the largest power of two that divides them all
        if peak > unit * _ROOM:
            unit = peak / _ROOM
        gross, net, per_unit = 0.0, 0.0, 1 / unit
        for bit in range(MASK_BITS):
            for group in range(smaller(groups, width - bit * groups)):
                value = numbers[test, bit * groups + group]
                units = (value * per_unit + _TO_WHOLE) - _TO_WHOLE
                columns[vector, kind, group, bit, lane] = units
                gross, net = gross + abs(units * unit - value), net + (units * unit - value)
        error = (gross + abs(net)) / 2
        scales[0, test], scales[1, test], scales[2, test] = unit, size + error, error


def rounded_up(floors: np.ndarray) -> np.ndarray:
    """A float32 reaches a floor just when it reaches this."""
    with np.errstate(over="ignore", under="ignore"):
        nearest = floors.astype(np.float32)
        return np.where(nearest < floors, np.nextafter(nearest, np.float32(np.inf)), nearest)


def workspace() -> tuple[np.ndarray, np.ndarray]:
    """The tables and the sums of one thread. torch aligns them to cache lines."""
    tables = torch.empty(_TABLES * _SUBSETS * WIDTH, dtype=torch.int16, device="cpu")
    sums = torch.empty(2, STRIDE, WIDTH, dtype=torch.int32, device="cpu")
    return tables.numpy(), sums.numpy()


@inline
def add_up(
    columns: np.ndarray,
    vector: int,
    bank: np.ndarray,
    start: int,
    rows: int,
    tables: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The sums of one vector of tests under `rows` masks from `start` on.

    Four masks go together, so that no addition waits for the one before.
    """
    groups, last = bank.shape[1], len(bank) - 1
    zero = full(0, np.int16, WIDTH)
    for kind in range(columns.shape[1]):
        for first in range(0, groups, _TABLES):
            count = smaller(_TABLES, groups - first)
            for table in range(count):
                base = table * _SUBSETS * WIDTH
                store(tables, base, zero)
                for bit in range(MASK_BITS):
                    column = load(columns, (vector, kind, first + table, bit, 0), WIDTH)
                    for place in range(base, base + (WIDTH << bit), WIDTH):
                        store(tables, place + (WIDTH << bit), load(tables, place, WIDTH) + column)
            for row in range(0, rows, 4):
                one, two = start + row, smaller(start + row + 1, last)
                three, four = (
                    smaller(start + row + 2, last),
                    smaller(start + row + 3, last),
                )
                a = b = c = d = zero
                for table in range(count):
                    base, group = table * _SUBSETS * WIDTH, first + table
                    a += load(tables, base + bank[one, group] * WIDTH, WIDTH)
                    b += load(tables, base + bank[two, group] * WIDTH, WIDTH)
                    c += load(tables, base + bank[three, group] * WIDTH, WIDTH)
                    d += load(tables, base + bank[four, group] * WIDTH, WIDTH)
                _add_to(sums, kind, row, a, first > 0)
                _add_to(sums, kind, row + 1, b, first > 0)
                _add_to(sums, kind, row + 2, c, first > 0)
                _add_to(sums, kind, row + 3, d, first > 0)


@inline
def _add_to(sums: np.ndarray, kind: int, row: int, part: Lanes, has_begun: bool) -> None:
    total = convert(part, np.int32)
    if has_begun:
        total += load(sums, (kind, row, 0), WIDTH)
    store(sums, (kind, row, 0), total)


@inline
def bounds(
    constants: np.ndarray, vector: int, is_ratio: bool, sums: np.ndarray, row: int
) -> tuple[Lanes, Lanes]:
    """The least and the most that each statistic can be, given its sums."""
    s = convert(load(sums, (0, row, 0), WIDTH), np.float32)
    d = s * load(constants, (vector, _SLOPE, 0), WIDTH) - load(constants, (vector, _OFFSET, 0), WIDTH)
    in_d = load(constants, (vector, _IN_D, 0), WIDTH)
    low, high = d - in_d, d + in_d
    if not is_ratio:
        return low, high
    v = s * load(constants, (vector, _BY_SUM_SQUARED, 0), WIDTH) + load(
        constants, (vector, _BY_SUM, 0), WIDTH
    )
    v = v * s + load(constants, (vector, _CONSTANT, 0), WIDTH)
    q = convert(load(sums, (1, row, 0), WIDTH), np.float32)
    v += q * load(constants, (vector, _BY_SQUARE, 0), WIDTH)
    in_v = load(constants, (vector, _IN_V, 0), WIDTH)
    narrow, wide = larger(v - in_v, _TINY), v + in_v
    low = low * magnitude(low) / where(low > 0, wide, narrow)
    high = high * magnitude(high) / where(high > 0, narrow, wide)
    return low, high


@inline
def _exact_sum(numbers: np.ndarray, test: int, bank: np.ndarray, mask: int) -> float:
    """The numbers lie on a grid, so the order of adding does not matter."""
    groups, sums = bank.shape[1], full(0, np.float64, SPARE)
    for first in range(0, groups, SPARE):
        digits = convert(load(bank, (mask, first), SPARE), np.int64)
        digits = where(load(_STEPS, 0, SPARE) >= groups - first, digits * 0, digits)
        some = full(0, np.float64, SPARE)
        for bit in range(MASK_BITS):  # a mask has no bit beyond its width
            some += load_where(numbers, (test, bit * groups + first), digits & (1 << bit) > 0)
        sums += some
    return sums[0] + sums[1] + (sums[2] + sums[3]) + (sums[4] + sums[5] + (sums[6] + sums[7]))


@inline
def exact(screen: Screen, test: int, bank: np.ndarray, mask: int) -> float:
    """The reference's statistic of one test under one mask."""
    terms, s = screen.terms, _exact_sum(screen.values, test, bank, mask)
    d = s * terms[test, _SLOPE] - terms[test, _OFFSET]
    if terms.shape[1] == 2:
        return d
    q = _exact_sum(screen.squares, test, bank, mask)
    v = (s * terms[test, _BY_SUM_SQUARED] + terms[test, _BY_SUM]) * s + terms[test, _CONSTANT]
    return d * abs(d) / (v + q * terms[test, _BY_SQUARE])
