import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LinearRegression
from torch.utils.data import DataLoader, TensorDataset

import gespi_torch as gt
from tests.predictors.made_up import LEVELS

RNG = np.random.default_rng(0)
X, X_SYNTHETIC, NEW = (RNG.normal(size=(count, 1)) for count in (30, 200, 5))
Y, Y_SYNTHETIC = (x[:, 0] + RNG.normal(size=len(x)) for x in (X, X_SYNTHETIC))


def ends(*outputs):
    """Those of `conformal_interval`, for a function of x a column."""
    real, synthetic, new = ([f(x)[:, 0] for f in outputs] for x in (X, X_SYNTHETIC, NEW))
    test = new[0] if len(outputs) == 1 else tuple(new)
    decision = gt.conformal_interval((Y, *real), (Y_SYNTHETIC, *synthetic), test, **LEVELS)
    return torch.stack(decision.gespi.hull, 1).numpy()


def calibrated(estimator, give=lambda x: x):
    return gt.ConformalRegressor(estimator, **LEVELS).calibrate(
        (give(X), Y), (give(X_SYNTHETIC), Y_SYNTHETIC)
    )


def test_every_kind_of_estimator_gives_the_procedure_s_intervals():
    wanted = ends(np.asarray)
    for estimator in (None, np.ravel, torch.nn.Dropout(), LinearRegression().fit(X, X[:, 0])):
        assert calibrated(estimator).predict_interval(NEW) == pytest.approx(wanted)
    loader = DataLoader(TensorDataset(torch.tensor(X), torch.tensor(Y)[:, None]), 7, shuffle=True)
    model = gt.ConformalRegressor(torch.nn.Identity(), **LEVELS).calibrate(loader, (X_SYNTHETIC, Y_SYNTHETIC))
    assert model.predict_interval(torch.tensor(NEW)).equal(torch.tensor(wanted))


def test_quantiles_in_every_form():
    def low(x):
        return x - 1

    def high(x):
        return x + np.abs(x)

    def framed(x):
        return pd.DataFrame({"upper": high(x)[:, 0], "lower": low(x)[:, 0]})

    wanted = ends(low, high)
    assert (calibrated((low, high)).predict_interval(NEW) == wanted).all()
    assert (calibrated(lambda x: (low(x), high(x))).predict_interval(NEW[:2]) == wanted[:2]).all()
    for give in (lambda x: np.c_[low(x), high(x)], lambda x: (low(x), high(x)), framed):
        assert (np.asarray(calibrated(None, give).predict_interval(give(NEW))) == wanted).all()
    with pytest.raises(ValueError, match="Give the lower first"):
        calibrated((high, low))
    with pytest.raises(ValueError, match="Give the two quantiles"):
        calibrated(None, framed).predict_interval(NEW)


def test_series_are_matched_by_index():
    index = np.arange(30) + 100
    real = pd.Series(X[:, 0], index), pd.Series(Y, index)[::-1]
    model = gt.ConformalRegressor(**LEVELS).calibrate(real, (X_SYNTHETIC, Y_SYNTHETIC))
    answer = model.predict_interval(pd.Series(NEW[:, 0], list("abcde")))
    assert answer.equals(pd.DataFrame(ends(np.asarray), list("abcde"), ["lower", "upper"]))


def test_score_files_of_residuals():
    made = {"model": "m"}
    real, synthetic = (
        gt.ScoreFile(abs(y - x[:, 0]), provenance=made) for x, y in ((X, Y), (X_SYNTHETIC, Y_SYNTHETIC))
    )
    model = gt.ConformalRegressor(**LEVELS).calibrate(real, synthetic)
    assert model.predict_interval(gt.ScoreFile(NEW, provenance=made)).numpy() == pytest.approx(
        ends(np.asarray)
    )
    with pytest.raises(ValueError, match="'m' for calibration and None for new"):
        model.predict_interval(NEW)
    with pytest.raises(ValueError, match="negative scores"):
        model.calibrate(gt.ScoreFile(Y))


def test_its_study():
    coverage = calibrated(None).simulate(1000, n=19, seed=0, device="cpu")["only_real", "coverage"]
    assert coverage.mean() == pytest.approx(0.9, abs=4 * (0.09 / 21 / 1000) ** 0.5)
