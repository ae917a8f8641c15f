import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gespi_torch as gt

LEVELS = {"alpha": 0.05, "epsilon": 0.02}
SCORES = st.lists(st.sampled_from([-math.inf, *range(6), math.inf]), max_size=25)


def p_values(reference, test):
    return [(1 + sum(x >= score for x in reference)) / (len(reference) + 1) for score in test]


@given(real=SCORES, synthetic=SCORES, test=SCORES, percent=st.integers(0, 99))
def test_against_the_definition(device, real, synthetic, test, percent):
    scores = torch.tensor(real, dtype=torch.float64, device=device)
    decision = gt.outlier_test(scores, synthetic, test, trim=percent / 100, **LEVELS)
    kept = sorted(synthetic)[: len(synthetic) - percent * len(synthetic) // 100]
    assert decision.p_real.tolist() == p_values(real, test)
    assert decision.p_pooled.tolist() == p_values(real + kept, test)


def test_trimming_counts_in_decimals():
    assert gt.outlier_test([], range(100), [-1, 70, 71], trim=0.29, **LEVELS).p_pooled.tolist() == [
        1,
        2 / 72,
        1 / 72,
    ]


def test_a_p_value_equal_to_the_level_rejects():
    decision = gt.outlier_test(range(99), [], [92.5, 92], alpha=0.01, epsilon=0.06)
    assert decision.guardrail.tolist() == [True, False]


def test_a_tie_with_the_reference_scores_is_no_outlier():
    assert gt.outlier_test([1.0] * 99, [1.0] * 100, [1.0, 1.5], **LEVELS).gespi.tolist() == [False, True]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
@pytest.mark.parametrize("shapes", [((2, 1), (3,), ()), ((), (1, 1), (2, 3)), ((2, 3), (), (3,))], ids=str)
def test_batches_broadcast(device, shapes, dtype):
    rng = np.random.default_rng(0)
    arrays = [torch.tensor(rng.normal(size=(*shape, 30)), device=device).to(dtype) for shape in shapes]
    decision = gt.outlier_test(*arrays, **LEVELS)
    real, synthetic, test = (x.expand(2, 3, 30)[1, 2].tolist() for x in arrays)
    assert decision.gespi.shape == (2, 3, 30)
    assert decision.p_pooled[1, 2].tolist() == p_values(real + synthetic, test)


@pytest.mark.parametrize(("method", "k"), [("hochberg", 1), ("holm", 2), ("synthbh", 1)])
def test_a_family_is_multiple_test_on_the_conformal_p_values(method, k):
    rng, levels = np.random.default_rng(0), {"alpha": 0.15, "epsilon": 0.1}
    data = rng.normal(size=100), rng.normal(size=1000), rng.normal(1, 2, size=(50, 20))
    single, family = gt.outlier_test(*data, **levels), gt.outlier_test(*data, method=method, k=k, **levels)
    expected = gt.multiple_test(single.p_real, single.p_pooled, method, k, **levels).to_dict()
    del expected["question"]
    assert {name: family.to_dict()[name] for name in expected} == expected
    assert (family.gespi != family.only_real).any()


def test_too_few_inliers_are_reported_with_mends_that_work():
    def holm(n, epsilon):
        return gt.outlier_test(range(n), [0] * 500, [999, 0], method="holm", alpha=0.05, epsilon=epsilon)

    assert "39 inliers are needed" in str(holm(20, 0.02))
    assert "it needs 28, or an epsilon of 0.0453 or more" in str(holm(20, 0.02))
    assert [holm(*x).gespi[0] for x in ((27, 0.02), (28, 0.02), (20, 0.0452), (20, 0.0453))] == [0, 1, 0, 1]
    assert not holm(39, 0.02).notes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"test": [1, np.nan]}, "test has NaN at position 1"),
        ({"trim": 2.5}, "For 2.5%, write 0.025"),
        ({"trim": 1}, "drop all"),
        ({"k": 2}, "Give a method"),
        ({"method": "bh"}, "not a monotone loss"),
        ({"real": np.ones((2, 5)), "test": np.ones((3, 5))}, "do not broadcast"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        gt.outlier_test(**{"real": [1, 2], "synthetic": [1, 2], "test": [1, 2], **LEVELS} | changes)
