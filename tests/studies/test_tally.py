import functools
import math
import statistics
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gespi_torch.kernels.tally.layout import LIMIT
from gespi_torch.studies.collect import tallies_of
from gespi_torch.studies.tally import Tally

SHARES = [Fraction(k, 100) for k in (0, 1, 50, 95, 100)]


def tally_of(values):
    return tallies_of({("method", "metric"): torch.as_tensor(values, dtype=torch.float64)})[
        "method", "metric"
    ]


def as_version_1(tally):
    return Tally.from_arrays({k: x for k, x in tally.to_arrays().items() if k not in ("powers", "places")})


@pytest.fixture(scope="module")
def values():
    """Far over the limit, far under it, and just over it."""
    rng = np.random.default_rng(0)
    return np.stack(
        [rng.normal(size=20_000), rng.integers(0, 9, 20_000), rng.integers(0, 4200, 20_000) / 7], 1
    )


@settings(max_examples=30)
@given(st.lists(st.floats(-1e150, 1e150) | st.sampled_from([0.0, -0.0, 0.1]), min_size=2, max_size=40))
def test_against_the_standard_library(values):
    tally = tally_of(values)
    assert tally.moments(0).mean == statistics.mean(values)
    assert tally.moments(0).sd == pytest.approx(statistics.stdev(values), rel=1e-15, abs=1e-320)
    quantiles = np.quantile(values, [*map(float, SHARES)], method="inverted_cdf")
    assert tally.quantiles(0, SHARES).tolist() == quantiles.tolist()


def test_any_split_and_order_give_the_same_tally(values):
    whole, rng = tally_of(values), np.random.default_rng(1)
    for pieces in (2, 13):
        parts = [
            Tally.from_arrays(tally_of(x).to_arrays())
            for x in np.array_split(rng.permutation(values), pieces)
        ]
        merged = functools.reduce(Tally.merge, parts).to_arrays()
        for name, array in whole.to_arrays().items():
            np.testing.assert_array_equal(merged[name], array, name, strict=True)
    for group, column in enumerate(values.T):
        assert len(whole.distribution(group)[0]) <= LIMIT
        assert whole.moments(group).mean == statistics.mean(column)
        assert whole.moments(group).sd == pytest.approx(statistics.stdev(column), rel=1e-15)
        exact = np.quantile(column, [*map(float, SHARES)], method="inverted_cdf")
        np.testing.assert_allclose(whole.quantiles(group, SHARES), exact, rtol=2**-7)


def test_a_version_1_tally_merges_and_lacks_only_the_fourth_moment_of_binned_values(values):
    whole = tally_of(values)
    old, new = as_version_1(tally_of(values[:6000])), tally_of(values[6000:])
    for merged in (old.merge(new), new.merge(old), as_version_1(old.merge(new))):
        assert [merged.moments(group).sd for group in range(3)] == [whole.moments(g).sd for g in range(3)]
        assert merged.moments(1).sd_se == whole.moments(1).sd_se
        assert math.isnan(merged.moments(0).sd_se)
        assert "powers" not in merged.to_arrays()


def test_a_count_above_a_bound_is_exact_or_brackets_the_truth(values):
    assert tally_of(values[:, 1]).above(4.0) == ((values[:, 1] > 4).sum(),) * 2
    binned = tally_of(values[:, 0])
    for bound in (-1.3, 0.7):
        least, most = binned.above(bound)
        assert least <= (values[:, 0] > bound).sum() <= most < least + 100


def test_infinite_values_have_quantiles_but_no_spread():
    tally = tally_of([[1.0, -math.inf], [2.0, 0.0], [math.inf, 5.0]])
    assert [tally.mean(group) for group in (0, 1)] == [math.inf, -math.inf]
    assert tally.moments(0) is None
    assert tally.quantiles(0, SHARES).tolist() == [1, 1, 2, math.inf, math.inf]
