"""The studies read their pools as the procedures read their data."""

import numpy as np
import pandas as pd
import pytest
import torch

import gespi_torch as gt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SIZES = {"n": 4, "n_synthetic": 5, "alpha": 0.2, "epsilon": 0.1}
TENTHS = np.random.default_rng(0).integers(0, 10, (40, 3)) / 10
FRAME = pd.DataFrame(TENTHS, columns=["owl", "ant", "cat"], index=[f"item {i}" for i in range(40)])
NUMBERS = np.arange(40) % 3


def assert_same(first, second):
    ours, theirs = (gt.simulate(study, 100, seed=0, device="cpu") for study in (first, second))
    for key in theirs:
        assert torch.equal(ours[key], theirs[key]), key


def backwards(values):
    return pd.Series(values, index=FRAME.index)[::-1]


@pytest.mark.parametrize("setting", ["n", "n_synthetic", "alpha", "randomized", "real"])
def test_a_built_study_refuses_a_new_setting(setting):
    with pytest.raises(AttributeError, match=f"Build another with {setting}="):
        setattr(gt.BinomialStudy(0.6, 0.6, **SIZES), setting, 1)


def test_conformal_pools_by_name_and_index():
    labels = backwards(FRAME.columns[NUMBERS])
    expected = gt.ConformalStudy((TENTHS, NUMBERS), (TENTHS, NUMBERS), **SIZES)
    by_columns = gt.ConformalStudy((FRAME, labels), (FRAME.iloc[:, ::-1], labels), **SIZES)
    assert by_columns.groups == ("owl", "ant", "cat")
    assert_same(by_columns, expected)
    from_one = TENTHS, NUMBERS + 1
    assert_same(gt.ConformalStudy(from_one, from_one, classes=[1, 2, 3], **SIZES), expected)
    assert_same(gt.ConformalStudy((TENTHS, NUMBERS), (TENTHS.astype("f"), NUMBERS), **SIZES), expected)


def test_permutation_pools_as_float32_frames():
    def study(x, y, **more):
        return gt.PermutationStudy((x, y), (x, None), permutations=99, **SIZES, **more)

    framed = study(FRAME.astype("f"), FRAME.iloc[:20, ::-1].astype("f"))
    assert framed.groups == ("owl", "ant", "cat")
    assert_same(framed, study(TENTHS.T, TENTHS[:20].T))


def test_win_rate_pools_by_index():
    pool, plain = (FRAME[["owl"]].astype("f"), FRAME.ant[::-1]), (TENTHS[:, 0], TENTHS[:, 1])
    assert_same(gt.WinRateStudy(pool, pool, **SIZES), gt.WinRateStudy(plain, plain, **SIZES))


def test_outlier_flags_by_index():
    flags = NUMBERS == 0
    plain = TENTHS[:, 0], flags
    study = gt.OutlierStudy((FRAME[["owl"]], backwards(flags)), (FRAME.owl.astype("f"), flags), **SIZES)
    assert_same(study, gt.OutlierStudy(plain, plain, **SIZES))


def test_costs_and_owners_by_index():
    losses = np.sort(TENTHS)[:, ::-1] / 4
    curves, owners = pd.DataFrame(losses, index=FRAME.index), np.arange(40) // 2
    options = {"lambdas": [0, 1, 2], "bound": 0.25, **SIZES}
    costs = pd.DataFrame(TENTHS, index=FRAME.index).iloc[::-1, ::-1]
    study = gt.RiskStudy(
        curves, curves, costs=costs, synthetic_groups=backwards(FRAME.index[owners]), **options
    )
    assert_same(study, gt.RiskStudy(losses, losses, costs=TENTHS, synthetic_groups=owners, **options))


def test_a_subclass_may_store_its_own_settings():
    class Mine(gt.BinomialStudy):
        def __init__(self, real, n):
            super().__init__(real, real, **SIZES | {"n": n})
            self.real, self.n = real, n

    study = Mine(0.6, 7)
    with pytest.raises(AttributeError, match="Build another with n="):
        study.n = 8


def test_a_study_asks_the_question_of_its_procedure():
    pool, levels = (TENTHS.T, TENTHS.T), {"alpha": 0.2, "epsilon": 0.1, "alternative": "less"}
    scan = gt.PermutationStudy(pool, pool, familywise=True, **SIZES | levels)
    assert scan.question.startswith(gt.permutation_scan(pool, pool, permutations=9, **levels).question)
    assert scan.family_size == 3
    counts = gt.binomial_test((1, 2), (1, 2), **levels)
    assert gt.BinomialStudy(0.6, 0.6, **SIZES | levels).question == counts.question
