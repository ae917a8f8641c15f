"""Bounds on the statistics of sixteen tests at once, from tables of partial sums in float32.

Masks are binary, so the sums over every subset of six positions can be tabled, and a masked sum then
costs one look-up for six positions. Sixteen tests share each look-up, as the lanes of a vector. The tables
are made a few at a time, and serve many masks while they are in the first-level cache.

A sum whose terms each pass k roundings is within k u sum|term| of the truth, u = 2^-24 (Higham 2002,
section 4.2), and the bounds allow for twice that. Where they leave a comparison open, `exact` works the
statistic out in float64, by the very operations of the reference. So the counts are equal to its counts.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels.backends.numba_jit import inner, jit
from gespi_torch.kernels.backends.numba_lanes import (
    Lanes,
    convert,
    full,
    inline,
    larger,
    load,
    magnitude,
    smaller,
    store,
    where,
)
from gespi_torch.kernels.permutation.bank import MASK_BITS
from gespi_torch.kernels.permutation.statistics import MaskedSums

WIDTH = 16  # float32 lanes in a cache line
STRIDE = 1024  # the most masks that one set of tables serves
_SUBSETS = 2**MASK_BITS
_TABLES = 6  # of 4 KB each, at a time
_TINY = 2.0**-100  # covers underflow
# The rows of `constants`: first the terms, as in `MaskedSums`, then how far off d and v may be.
_SLOPE, _OFFSET, _BY_SQUARE, _BY_SUM_SQUARED, _BY_SUM, _CONSTANT, _IN_D, _IN_V = range(8)


class Screen(NamedTuple):
    """Some tests, in the order in which they fill the lanes. A lane of test -1 has the bounds NaN."""

    tests: np.ndarray  # [vectors, WIDTH]: rows of the next four
    values: np.ndarray
    squares: np.ndarray
    terms: np.ndarray  # two of a weighted sum, or six of a ratio
    is_whole: np.ndarray  # whether float32 adds the test's values, and any squares, without rounding
    columns: np.ndarray  # [vectors, values or squares, groups, MASK_BITS, WIDTH]
    constants: np.ndarray  # [vectors, 8, WIDTH]

    @classmethod
    def of(cls, statistic: MaskedSums, tests: np.ndarray, units: Tensor | None = None) -> Self:
        """The bounds on a weighted sum count in `units` `[trials, 1, 1]`, which keep it within float32."""
        values, squares = (
            x.flatten(0, 1).contiguous().numpy() for x in (statistic.values, statistic.squares)
        )
        plain = [torch.ones_like(statistic.floor), torch.zeros_like(statistic.floor)]
        terms = torch.cat(statistic.terms or plain, -1)
        scaled = (terms if units is None else terms / units).flatten(0, 1).numpy()
        tests, groups = tests.reshape(-1, WIDTH), -(-values.shape[1] // MASK_BITS)
        columns = np.zeros((len(tests), 1 + statistic.is_ratio, groups, MASK_BITS, WIDTH), np.float32)
        sizes, is_whole = np.zeros((2, len(values))), np.ones(len(values), np.bool_)
        for kind, numbers in enumerate((values, squares)[: columns.shape[1]]):
            _lay_out(numbers, tests, kind, columns, sizes[kind], is_whole)
        constants = _constants(scaled, sizes, groups)
        if not statistic.terms:  # small whole numbers tie often, and then need no second look
            constants[is_whole, _IN_D] = 0
        constants = np.where(tests[..., None] < 0, np.nan, constants[tests]).swapaxes(1, 2)
        constants = np.ascontiguousarray(constants, np.float32)
        return cls(tests, values, squares, terms.flatten(0, 1).numpy(), is_whole, columns, constants)


def _constants(terms: np.ndarray, sizes: np.ndarray, groups: int) -> np.ndarray:
    rounding = (groups // _TABLES + 24) * 2.0**-23  # with room for the tables and the statistic's own steps
    constants = np.zeros((len(terms), 8))
    constants[:, : terms.shape[1]] = terms
    slope, offset, by_square, by_sum_squared, by_sum, constant = np.abs(constants[:, :6].T)
    size, squares = sizes
    constants[:, _IN_D] = rounding * (slope * size + offset) + _TINY
    in_v = by_square * squares + (2 * by_sum_squared * size + by_sum) * size + constant
    constants[:, _IN_V] = rounding * in_v
    return constants


@jit
def _lay_out(
    numbers: np.ndarray,
    tests: np.ndarray,
    kind: int,
    columns: np.ndarray,
    sizes: np.ndarray,
    is_whole: np.ndarray,
) -> None:
    """Position p is bit p // groups of group p % groups."""
    groups = columns.shape[2]
    for slot in range(tests.size):
        vector, lane = slot // WIDTH, slot % WIDTH
        test = tests[vector, lane]
        if test < 0:
            continue
        size, used, bit, group = 0.0, 0, 0, 0
        for position in range(numbers.shape[1]):
            value = numbers[test, position]
            columns[vector, kind, group, bit, lane] = value
            size += abs(value)
            used |= np.int64(value * 2.0**52)
            group += 1
            if group == groups:
                bit, group = bit + 1, 0
        sizes[test] = size
        if size > (used & -used) * 2.0**-28:  # over 2^24 of the largest step that divides them all
            is_whole[test] = False


def rounded_up(floors: np.ndarray) -> np.ndarray:
    """A float32 reaches a floor just when it reaches this."""
    with np.errstate(over="ignore", under="ignore"):
        nearest = floors.astype(np.float32)
        return np.where(nearest < floors, np.nextafter(nearest, np.float32(np.inf)), nearest)


def workspace() -> tuple[np.ndarray, np.ndarray]:
    """The tables and the sums of one thread. torch aligns them to cache lines."""
    tables = torch.empty(_TABLES * _SUBSETS * WIDTH, dtype=torch.float32, device="cpu")
    sums = torch.empty(2, STRIDE, WIDTH, dtype=torch.float32, device="cpu")
    return tables.numpy(), sums.numpy()


@inner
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
    zero = full(0, np.float32, WIDTH)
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
                # Unsigned, or Numba would test each for a negative index.
                one, two = np.uint64(start + row), np.uint64(smaller(start + row + 1, last))
                three, four = (
                    np.uint64(smaller(start + row + 2, last)),
                    np.uint64(smaller(start + row + 3, last)),
                )
                a = b = c = d = zero
                for table in range(count):
                    base, group = table * _SUBSETS * WIDTH, np.uint64(first + table)
                    a += load(tables, base + bank[one, group] * WIDTH, WIDTH)
                    b += load(tables, base + bank[two, group] * WIDTH, WIDTH)
                    c += load(tables, base + bank[three, group] * WIDTH, WIDTH)
                    d += load(tables, base + bank[four, group] * WIDTH, WIDTH)
                if first:
                    a += load(sums, (kind, row, 0), WIDTH)
                    b += load(sums, (kind, row, WIDTH), WIDTH)
                    c += load(sums, (kind, row, 2 * WIDTH), WIDTH)
                    d += load(sums, (kind, row, 3 * WIDTH), WIDTH)
                store(sums, (kind, row, 0), a)
                store(sums, (kind, row, WIDTH), b)
                store(sums, (kind, row, 2 * WIDTH), c)
                store(sums, (kind, row, 3 * WIDTH), d)


@inline
def bounds(
    constants: np.ndarray, vector: int, is_ratio: bool, sums: np.ndarray, row: int
) -> tuple[Lanes, Lanes]:
    """The least and the most that each statistic can be, given its sums."""
    s = load(sums, (0, row, 0), WIDTH)
    d = s * load(constants, (vector, _SLOPE, 0), WIDTH) - load(constants, (vector, _OFFSET, 0), WIDTH)
    in_d = load(constants, (vector, _IN_D, 0), WIDTH)
    low, high = d - in_d, d + in_d
    if not is_ratio:
        return low, high
    v = s * load(constants, (vector, _BY_SUM_SQUARED, 0), WIDTH) + load(
        constants, (vector, _BY_SUM, 0), WIDTH
    )
    v = v * s + load(constants, (vector, _CONSTANT, 0), WIDTH)
    v += load(sums, (1, row, 0), WIDTH) * load(constants, (vector, _BY_SQUARE, 0), WIDTH)
    in_v = load(constants, (vector, _IN_V, 0), WIDTH)
    narrow, wide = larger(v - in_v, _TINY), v + in_v
    low = low * magnitude(low) / where(low > 0, wide, narrow)
    high = high * magnitude(high) / where(high > 0, narrow, wide)
    return low, high


@inline
def _exact_sum(numbers: np.ndarray, test: int, bank: np.ndarray, mask: int) -> float:
    """The numbers lie on a grid, so the order of adding does not matter."""
    groups, rest, lanes = bank.shape[1], 0.0, full(0, np.float64, 4)
    for bit in range(MASK_BITS):
        first = bit * groups
        count = larger(smaller(groups, numbers.shape[1] - first), 0)
        for group in range(0, count - 3, 4):
            is_in = convert(load(bank, (mask, group), 4), np.int64) & (1 << bit) > 0
            lanes += where(is_in, load(numbers, (test, first + group), 4), 0)
        for group in range(count & -4, count):
            rest += numbers[test, first + group] * ((bank[mask, group] >> bit) & 1)
    return lanes[0] + lanes[1] + lanes[2] + lanes[3] + rest


@inner
def exact(screen: Screen, test: int, bank: np.ndarray, mask: int, s: float, q: float) -> float:
    """The reference's statistic of one test under one mask. `s` and `q` are its sums in float32."""
    terms, is_ratio = screen.terms, screen.terms.shape[1] > 2
    if not screen.is_whole[test]:
        s = _exact_sum(screen.values, test, bank, mask)
        if is_ratio:
            q = _exact_sum(screen.squares, test, bank, mask)
    d = s * terms[test, _SLOPE] - terms[test, _OFFSET]
    if not is_ratio:
        return d
    v = (s * terms[test, _BY_SUM_SQUARED] + terms[test, _BY_SUM]) * s + terms[test, _CONSTANT]
    return d * abs(d) / (v + q * terms[test, _BY_SQUARE])
