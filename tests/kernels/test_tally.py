"""The tally's forms against its reference, and that against whole-number arithmetic."""

import collections
import contextlib
import math
from fractions import Fraction

import numpy as np
import pytest
import torch

import gespi_torch as gt
from gespi_torch.kernels import tally
from gespi_torch.kernels.dispatch import kernels_used
from gespi_torch.kernels.tally.layout import LIMIT, NO_TRIAL, POWERS, SCALES, UNIT, Bins
from gespi_torch.kernels.tally.sums import PowerSums
from tests.kernels.test_forms import within_bounds

CPU = torch.device("cpu")
EXTREMES = [0.0, -0.0, math.inf, -math.inf, 5e-324, -1.7e308, 0.1, -0.1]


def made(kind, rows, trials):
    rng = np.random.default_rng([rows, trials])
    values = {
        "ties": lambda: rng.integers(-3, 9, (rows, trials + 3)) / 7,
        "extremes": lambda: rng.choice(EXTREMES, (rows, trials + 3)),
        "distinct": lambda: rng.normal(5, 1, (rows, trials + 3)),
        "rates": lambda: rng.integers(0, 2, (rows, trials + 3)) * 1.0,
        "constant": lambda: np.full((rows, trials + 3), 0.95),
    }[kind]()
    return torch.from_numpy(values)[:, 1:-2]  # rows apart, as those that wait are


@contextlib.contextmanager
def running_in(form, has_work=True):
    with gt.use_kernels(form[0]), kernels_used() as used, within_bounds(form):
        yield
    assert not has_work or set.union(*used.values()) == {form[0]}


def counted(parts, device, dropped=0):
    bins, first = Bins.empty(len(parts[0]), device), 2**40
    bins = bins._replace(dropped=bins.dropped + dropped)
    for values in parts:
        bins = tally.count_values(values.to(device), bins, first)
        first += values.shape[1]
    return bins


def as_bits(bins):
    """The CPU's form keeps no more padding than it needs."""
    wide = [torch.nn.functional.pad(x, (0, LIMIT - x.shape[1])) for x in bins[:2]]
    return [x.cpu().view(torch.int64).tolist() for x in (*wide, *bins[2:])]


def assert_counts_as_reference(parts, form, dropped=0):
    with gt.use_kernels("reference"):
        expected = counted(parts, CPU, dropped)
    with running_in(form, any(x.numel() for x in parts)):
        found = counted(parts, form[1], dropped)
    assert as_bits(found) == as_bits(expected)
    return expected


@pytest.mark.parametrize(
    ("kind", "rows", "sizes"),
    [
        ("ties", 3, (1, 0, 1100)),
        ("extremes", 2, (37, 5)),
        ("distinct", 1, (130, 301)),
        ("constant", 1, (2049,)),
        ("ties", 2, (0,)),
        ("ties", 0, (4,)),
    ],
)
def test_counts_equal_the_reference_and_a_counter(fast_form, kind, rows, sizes):
    values = made(kind, rows, sum(sizes))
    bins = assert_counts_as_reference(values.split(sizes, 1), fast_form)
    for row, lowest, counts in zip(values.tolist(), bins.lowest.tolist(), bins.counts.tolist(), strict=True):
        found = [pair for pair in zip(lowest, counts, strict=True) if pair[1]]
        assert found == sorted(collections.Counter(row).items())


def test_bits_are_dropped_as_in_the_reference(fast_form):
    """Neighbouring floats of both signs, so that two bits are enough."""
    steps = torch.from_numpy(np.random.default_rng(0).permutation(4400))
    values = (1 + (steps // 2 * 2).double() * 2**-52) * (1 - steps % 2 * 2)
    bins = assert_counts_as_reference(values[None].split((300, 4100), 1), fast_form)
    assert (bins.dropped.item(), bins.counts.count_nonzero().item()) == (2, 2200)


def test_old_bins_join_when_they_were_counted_with_bits_dropped(fast_form):
    values = made("distinct", 2, 500) - 5
    assert_counts_as_reference(values.split((200, 300), 1), fast_form, dropped=50)


def test_the_first_nan_is_found(fast_form):
    values = made("ties", 2, 40)
    values[1, [13, 14, 30]] = torch.tensor([math.nan, -math.nan, math.nan], dtype=torch.float64)
    with gt.use_kernels("reference"):
        expected = counted(values.split(13, 1), CPU)
    with gt.use_kernels(fast_form[0]):
        assert as_bits(counted(values.split(13, 1), fast_form[1])) == as_bits(expected)
    assert expected.first_nan.tolist() == [NO_TRIAL, 2**40 + 13]


@pytest.mark.usefixtures("triton")
def test_a_table_serves_one_row_after_another(monkeypatch):
    monkeypatch.setattr("gespi_torch.kernels.tally.gpu._MOST_TABLES", 2)
    assert_counts_as_reference([made("ties", 5, 9)], ("gpu", CPU))


def exact_sums(row, partner):
    finite = [[Fraction(x) if math.isfinite(x) else 0 for x in xs] for xs in (row, partner)]
    pairs = collections.Counter(zip(*finite, strict=True)).items()
    return [sum(n * x**p * y**q for (x, y), n in pairs) * 2 ** (UNIT * (p + q)) for p, q in POWERS]


@pytest.mark.parametrize(
    ("kind", "rows", "trials"),
    [
        ("ties", 9, 1),
        ("extremes", 3, 20),
        ("distinct", 3, 131),
        ("rates", 3, 9),
        ("ties", 2, 2050),
        ("ties", 2, 0),
        ("ties", 0, 3),
    ],
)
def test_sums_equal_the_reference_and_fractions(fast_form, kind, rows, trials):
    values, partners = made(kind, rows, trials), torch.full((rows,), rows - 1)
    form, device = fast_form
    values[1:2, :1] *= 1e-9  # a second scale
    values[:1, 128:1920] *= 2.0**40  # the totals in hand must be put away, and others begun
    with gt.use_kernels("reference"):
        scales = SCALES if form == "gpu" else tally.scales_of(values)
        expected = tally.sum_powers(values, partners, scales)
    with running_in(fast_form, values.numel()):
        assert form == "gpu" or tally.scales_of(values) == scales
        found = tally.sum_powers(values.to(device), partners.to(device), scales).cpu()
    assert form == "cpu" or torch.equal(found, expected)
    for digits in (found, expected):
        sums = PowerSums.of(digits.numpy(), scales.start)
        for row in range(rows):
            assert sums.whole_numbers(row) == exact_sums(values[row].tolist(), values[-1].tolist())


@pytest.mark.usefixtures("triton")
def test_offsets_hold_beyond_2_to_the_31():
    """The memory between the rows is never touched, so the system never has to find it."""
    values, partners = made("ties", 3, 9), torch.tensor([2, 2, 2])
    try:
        memory = torch.empty(2**31 + 16, dtype=torch.float64)
    except RuntimeError:
        pytest.skip("the system will not promise 16 GB")
    apart = memory.as_strided(values.shape, (2**30 + 1, 1)).copy_(values)
    with gt.use_kernels("reference"):
        bins, sums = counted([values], CPU), tally.sum_powers(values, partners, SCALES)
    with gt.use_kernels("gpu"):
        assert as_bits(counted([apart], CPU)) == as_bits(bins)
        assert torch.equal(tally.sum_powers(apart, partners, SCALES), sums)
