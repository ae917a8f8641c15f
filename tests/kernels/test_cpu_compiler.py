"""The kernels' own way of compiling, against the same functions run by Python."""

import gc
import itertools

import numpy as np
import pytest

from gespi_torch.kernels.backends.numba_kernel import inline, kernel
from gespi_torch.kernels.backends.numba_lanes import count_at_most, load, load_where, store


@inline
def halved(number):
    return number / 2


def walk(start, stop, step, table, out):
    steps = 0
    for i in range(start, stop, step):
        for column in range(table.shape[2]):
            out[i, column] = halved(table[i, 1, column]) + halved(i)
        steps += 1
    return steps


def test_loops_and_elements_mean_what_they_do_in_python():
    compiled = kernel(walk)
    table = np.arange(9 * 2 * 6, dtype=np.int16).reshape(9, 2, 6)
    for start, stop, step, stride in itertools.product([0, 3, 8], [-1, 3, 9], [1, 4, -1, -2], [1, 2]):
        found, expected = np.zeros((2, 9, 6), np.float32)
        given = start, stop, step, table[..., ::stride]
        assert compiled(*given, found) == walk(*given, expected)
        assert np.array_equal(found, expected)
    assert gc.isenabled()


@kernel
def pick(values, flags, out):
    store(out, 0, load_where(values, 0, load(flags, 0, 8) > 0))


def test_lanes_left_out_of_a_load_are_zero():
    out = np.ones(8)
    pick(np.array([5.0, np.nan, 7.0]), np.array([1, 0, 1, 0, 0, 0, 0, 0]), out)
    assert out.tolist() == [5, 0, 7, 0, 0, 0, 0, 0]


@kernel
def search(table, size, value):
    return count_at_most(table, 0, size, value)


@pytest.mark.parametrize("size", [1, 2, 7, 8])
def test_a_search_counts_ties(size):
    row = np.array([-np.inf, 0, 0, 1, 2, 2, 2, np.inf])
    for value in [*row, -1, 1.5, 3]:
        assert search(row[None], size, value) == (row[:size] <= value).sum()
