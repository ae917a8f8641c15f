import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import gespi_torch as gt
from gespi_torch.core import random
from gespi_torch.kernels.permutation.bank import Bank

LEVELS = {"alpha": 0.05, "epsilon": 0.02}
NONE = ([], [])
ALTERNATIVES = ["greater", "less", "two-sided"]


def mean_difference(x, y):
    return sum(x) / len(x) - sum(y) / len(y)


def welch(x, y):
    """t |t|, which rises with t and needs no square root."""
    spread = sum(sum((v - sum(g) / len(g)) ** 2 for v in g) / (len(g) * (len(g) - 1)) for g in (x, y))
    gap = mean_difference(x, y)
    return gap * abs(gap) / spread if spread else gap * math.inf if gap else 0


def p_value(observed, others, alternative):
    greater, less = (
        Fraction(sum(sign * t >= sign * observed for t in others), len(others)) for sign in (1, -1)
    )
    return float({"greater": greater, "less": less, "two-sided": min(1, 2 * min(greater, less))}[alternative])


def splits(points, masks):
    return [
        (
            [p for p, m in zip(points, mask, strict=True) if m],
            [p for p, m in zip(points, mask, strict=True) if not m],
        )
        for mask in masks
    ]


def all_masks(n, m):
    return [[i in chosen for i in range(n + m)] for chosen in itertools.combinations(range(n + m), n)]


def tensors(device, *groups):
    return tuple(
        torch.tensor([float(v) for v in group], dtype=torch.float64, device=device) for group in groups
    )


GROUP = st.lists(st.integers(-3, 3) | st.integers(-500, 500), min_size=2, max_size=5)


@given(
    GROUP,
    GROUP,
    st.sampled_from([0, 1000]),
    st.sampled_from(ALTERNATIVES),
    st.sampled_from([welch, mean_difference]),
)
def test_all_splits_against_fractions(device, x, y, offset, alternative, statistic):
    x, y = ([Fraction(v, 10) + offset for v in group] for group in (x, y))
    others = [statistic(*split) for split in splits(x + y, all_masks(len(x), len(y)))]
    options = {"alternative": alternative, "statistic": statistic.__name__}
    decision = gt.permutation_test(tensors(device, x, y), NONE, **options, **LEVELS)
    assert decision.p_real == decision.p_pooled == p_value(statistic(x, y), others, alternative)


@pytest.mark.parametrize("sizes", [(9, 9), (5, 14), (14, 5)])
@pytest.mark.parametrize("values", [3, 10**6])
def test_random_splits_against_the_banks_rows_in_fractions(device, sizes, values):
    data = np.random.default_rng(0).integers(0, values, (18, sum(sizes)))
    groups = torch.tensor(data / 10, device=device).split(sizes, 1)
    found = gt.permutation_test(groups, NONE, permutations=49, seed=3, **LEVELS).p_real
    bank = Bank(sizes, False, 49, 3, device)
    masks = bank.masks(slice(None)).tolist()
    observed, orders = bank.arrange(random.batch_keys(3, "arrangement", (18,), device))
    for row, mask, order, p in zip(data, observed.tolist(), orders.tolist(), found, strict=True):
        assert mask in masks
        assert [point < sizes[0] for point in order] == mask
        points = [Fraction(int(v)) for v in row[order]]
        assert p == p_value(
            welch(*splits(points, [mask])[0]), [welch(*s) for s in splits(points, masks)], "greater"
        )


@pytest.mark.parametrize("sizes", [(100, 100), (30, 170), (2, 300), (700, 500)])
@pytest.mark.parametrize("kind", ["normal", "cauchy", "binary", "tenths", "outlier", "offset", "constant"])
def test_the_float32_sieve_gives_the_float64_counts(sizes, kind):
    rng, shape = np.random.default_rng(1), (21, sum(sizes))
    data = {
        "normal": rng.normal(size=shape),
        "cauchy": rng.standard_cauchy(shape) * 1e-200,
        "binary": rng.random(shape) < 0.1,
        "tenths": rng.integers(0, 4, shape) / 10,
        "outlier": rng.normal(size=shape) + 1e7 * (np.arange(shape[1]) == 5),
        "offset": rng.normal(size=shape) + 1e12,
        "constant": np.full(shape, 1e300),
    }[kind]
    found = []
    for form in ("reference", "cpu"):
        with gt.use_kernels(form):
            groups = np.split(data, [sizes[0]], 1)
            found.append(gt.permutation_test(groups, NONE, permutations=998, seed=0, **LEVELS).p_real)
    assert torch.equal(*found)


@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_real_and_pooled_against_scipy(device, alternative):
    def t(x, y, axis):
        return scipy.stats.ttest_ind(x, y, axis=axis, equal_var=False).statistic

    x, y, extra_x, extra_y = (np.random.default_rng(size).normal(size=size) for size in (3, 5, 4, 2))
    decision = gt.permutation_test(
        tensors(device, x, y), (extra_x, extra_y), alternative=alternative, **LEVELS
    )
    for found, groups in (
        (decision.p_real, (x, y)),
        (decision.p_pooled, (np.r_[x, extra_x], np.r_[y, extra_y])),
    ):
        assert float(found) == pytest.approx(
            scipy.stats.permutation_test(groups, t, alternative=alternative).pvalue
        )


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_level_is_exact_given_the_bank(paired, seed):
    x, y = np.random.default_rng(seed).normal(size=(2, 60_000, 6))
    x.sort()  # the order in which the points are given must not matter
    y = np.random.default_rng(seed).permuted(y, axis=1)
    x = np.random.default_rng(seed + 9).permuted(x, axis=1) if paired else x
    options = {"permutations": 19, "paired": paired, "seed": seed, "alpha": 0.25, "epsilon": 0}
    rate = gt.permutation_test((x, y), NONE, **options).gespi.double().mean()
    # A mask that is in the bank twice ties with itself, and can only lower the level.
    repeats = 20 - len(Bank((6, 6), paired, 19, seed, torch.device("cpu")).digits.unique(dim=0))
    tolerance = 4 * math.sqrt(0.25 * 0.75 / 60_000)
    assert 0.25 - repeats / 20 - tolerance < rate < 0.25 + tolerance


def test_p_is_never_zero(device):
    groups = tensors(device, range(101, 121), range(1, 21))
    assert gt.permutation_test(groups, NONE, permutations=99, seed=0, **LEVELS).p_real == 0.01


def test_rounding_does_not_break_ties(device):
    assert (
        gt.permutation_test(tensors(device, [0.1, 0.2, 0.3], [0.3, 0.2, 0.1]), NONE, **LEVELS).p_real
        == 14 / 20
    )


def test_reduced_precision_changes_nothing(device):
    groups = torch.tensor([[1024.5, 1024.5], [1024.25, 1024.25]], device=device).unbind()
    with torch.autocast(device.type, torch.bfloat16):
        decision = gt.permutation_test(groups, NONE, **LEVELS)
    assert decision.p_real == 1 / 6
    assert "smallest possible real p-value is 0.167" in str(decision)


@given(
    st.lists(st.tuples(st.integers(-9, 9), st.integers(-9, 9)), min_size=1, max_size=7),
    st.sampled_from(ALTERNATIVES),
)
def test_pairs_against_all_sign_flips(device, pairs, alternative):
    gaps = [a - b for a, b in pairs]
    others = [np.dot(signs, gaps) for signs in itertools.product([1, -1], repeat=len(gaps))]
    groups = tensors(device, *(np.array(pairs).T / 10 + 50))
    for statistic in ("welch", lambda x, y: (x - y).mean(-1)):
        decision = gt.permutation_test(
            groups, NONE, paired=True, alternative=alternative, statistic=statistic, **LEVELS
        )
        assert decision.p_real == p_value(sum(gaps), others, alternative)


@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_a_users_statistic_in_torch_numpy_or_scipy(device, alternative):
    groups = torch.tensor(np.random.default_rng(0).integers(0, 9, (5, 19)) / 10, device=device).split(
        [8, 11], 1
    )

    def p(statistic):
        options = {"statistic": statistic, "alternative": alternative, "permutations": 199, "seed": 0}
        return gt.permutation_test(groups, groups, **options, **LEVELS).p_pooled.tolist()

    assert p(lambda x, y: x.mean(-1) - y.mean(-1)) == p("mean_difference")
    assert p(lambda x, y, axis: x.mean(axis) - y.mean(axis)) == p("mean_difference")
    assert p(lambda x, y, axis: scipy.stats.ttest_ind(x, y, axis=axis, equal_var=False)) == p("welch")


@pytest.mark.parametrize("sizes", [(4, 4), (3, 5)])
@pytest.mark.parametrize("statistic", [welch, mean_difference])
def test_the_scan_against_max_t_in_fractions(device, sizes, statistic):
    data = np.random.default_rng(0).integers(0, 9, (6, 8)) * np.array([[1], [1], [1], [7], [100], [0]])
    data[:2, : sizes[0]] += 6
    table = [
        [statistic(*s) for s in splits([*map(Fraction, row)], all_masks(*sizes))] for row in data.tolist()
    ]
    maxima = [max(column) for column in zip(*table, strict=True)]
    groups = torch.tensor(data / 10, device=device).view(2, 3, 8).split(sizes, -1)
    decision = gt.permutation_scan(groups, NONE, statistic=statistic.__name__, **LEVELS)
    assert decision.p_real.shape == (2, 3)
    assert decision.p_real.flatten().tolist() == [p_value(row[0], maxima, "greater") for row in table]


@pytest.mark.parametrize(
    ("real", "options", "message"),
    [
        (([1], [2, 3]), {}, "at least 2 in each, or use statistic='mean_difference'"),
        (([1, math.inf], [2, 3]), {}, "real x is inf at position 1"),
        (([1, 2], [2, 3, 4]), {"paired": True}, "pairs need as many"),
        (([1, 2], [2, 3]), {"strata": ([0, 1], [0])}, r"shape \(1,\) for the 2 points of real y"),
        (([1, 2], [2, 3]), {"strata": ([0, None], [0, 1])}, "strata of real x has a missing value"),
        (([1, 2], [2, 3]), {"strata": ([0, 1], [0, 1]), "paired": True}, "Pairs are strata already"),
        (([1, 2], [2, 3]), {"permutations": 0}, "permutations must be a whole number"),
        (([1, 2], [2, 3]), {"alternative": "larger"}, "alternative must be one of"),
        (([1, 2], [2, 3]), {"statistic": lambda x, y: x.mean()}, "reduce the last axis only"),
        (([1, 2], [2, 3]), {"statistic": lambda x, y: x.mean(-1) * math.nan}, "statistic returned NaN"),
    ],
)
def test_bad_input_is_named(real, options, message):
    with pytest.raises(ValueError, match=message):
        gt.permutation_test(real, NONE, **options, **LEVELS)


def max_t(table, step_down):
    """A feature's row holds its statistic under each split, the observed one first."""

    def p(row):
        rivals = [other for other in table if not step_down or other[0] <= row[0]]
        return p_value(row[0], [max(column) for column in zip(*rivals, strict=True)], "greater")

    return [max(p(other) for other in table if other[0] >= row[0]) for row in table]


@given(
    st.sampled_from([(2, 3), (3, 3), (4, 2)]),
    st.lists(st.lists(st.integers(0, 3), min_size=6, max_size=6), min_size=1, max_size=5),
    st.sampled_from([welch, mean_difference]),
    st.booleans(),
)
def test_ties_between_features_against_fractions(device, sizes, rows, statistic, step_down):
    rows = [[Fraction(v, 10) + 100 * (i % 2) for v in row[: sum(sizes)]] for i, row in enumerate(rows)]
    table = [[statistic(*split) for split in splits(row, all_masks(*sizes))] for row in rows]
    groups = torch.stack(tensors(device, *rows)).split(sizes, 1)
    decision = gt.permutation_scan(groups, NONE, statistic=statistic.__name__, step_down=step_down, **LEVELS)
    assert decision.p_real.tolist() == max_t(table, step_down)


def test_features_with_equal_statistics_tie():
    decision = gt.permutation_scan(([[0, 1], [0, 3]], [[1, 1, 1], [0, 0, 0]]), NONE, **LEVELS)
    assert decision.p_real.tolist() == [1, 0.7]


@pytest.mark.parametrize("statistic", ["welch", lambda x, y: x.mean(-1) - y.mean(-1)])
@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_stepping_down_finds_all_that_the_single_step_finds(statistic, alternative):
    x, y = np.random.default_rng(0).normal(size=(2, 40, 12))
    options = {"statistic": statistic, "alternative": alternative, "permutations": 199, "seed": 0, **LEVELS}
    real = x + np.linspace(-2.5, 2.5, 40)[:, None], y
    single, stepped = (gt.permutation_scan(real, real, step_down=x, **options) for x in (False, True))
    assert (stepped.p_real <= single.p_real).all()
    assert (stepped.p_real < single.p_real).any()
    assert stepped.p_real.min() == single.p_real.min()


def test_strata_against_all_their_splits(device):
    points = [Fraction(v) for v in (3, 9, 4, 20, 1, 8, 2, 7, 5, 6)]
    strata = ["a", "b", "a", "alone", "a", "b", "a", "b", "a", "b"]

    def expected(x, y):
        own = [strata[i] for i in x + y]
        masks = [
            mask
            for mask in all_masks(len(x), len(y))
            if sorted(splits(own, [mask])[0][0]) == sorted(own[: len(x)])
        ]
        others = [welch(*split) for split in splits([points[i] for i in x + y], masks)]
        return p_value(others[0], others, "greater")

    real, synthetic = tensors(device, points[:4], points[4:7]), tensors(device, points[7:8], points[8:])
    nested = (strata[:4], strata[4:7]), (strata[7:8], strata[8:])
    for given_strata in (nested, (strata[:7], strata[7:])):
        decision = gt.permutation_test(real, synthetic, strata=given_strata, **LEVELS)
        assert decision.p_real == expected([0, 1, 2, 3], [4, 5, 6])
        assert decision.p_pooled == expected([0, 1, 2, 3, 7], [4, 5, 6, 8, 9])
    assert gt.permutation_scan(real, NONE, strata=nested[0], **LEVELS).p_real == decision.p_real


def test_strata_hold_the_level_where_a_confounder_breaks_the_plain_test():
    strata = np.array([0, 1, 1] * 8), np.array([0, 0, 1] * 7)
    real = [np.random.default_rng(len(own)).normal(size=(8000, len(own))) + 4 * own for own in strata]
    options = {"permutations": 39, "seed": 0, "alpha": 0.25, "epsilon": 0}
    assert gt.permutation_test(real, NONE, **options).gespi.double().mean() > 0.8
    rate = gt.permutation_test(real, NONE, strata=strata, **options).gespi.double().mean()
    assert float(rate) == pytest.approx(0.25, abs=4 * math.sqrt(0.25 * 0.75 / 8000))


def test_the_largest_numbers_give_the_p_values_of_small_ones(device):
    x, y = tensors(device, [7, -7, 5, 3], [-6, 2, -7])
    small, large = ((x * scale, y * scale) for scale in (1, 2.0**1021))
    for test, statistic in itertools.product(
        [gt.permutation_test, gt.permutation_scan], ["welch", "mean_difference"]
    ):
        assert len({float(test(x, NONE, statistic=statistic, **LEVELS).p_real) for x in (small, large)}) == 1
