"""The Monte Carlo errors of spreads and comparisons: against their formulas, and against many seeds."""

import math

import numpy as np
import pandas
import pytest
import torch

import gespi_torch as gt
from gespi_torch.report.variation import Variation, averaged
from tests.report.made_up import Given, given, uniform

SEEDS, CLASSES = 300, 3


@pytest.fixture(scope="module")
def runs():
    rng = np.random.default_rng(0)
    real, synthetic = ((rng.random(CLASSES * size), np.arange(CLASSES).repeat(size)) for size in (200, 400))
    study = gt.ConformalStudy(real, synthetic, n=15, n_synthetic=100, alpha=0.05, epsilon=0.02)
    return [gt.simulate(study, 500, seed=seed, device="cpu", keep_trials=False) for seed in range(SEEDS)]


def seen_over_stated(figures, errors):
    """The spread over the seeds, which are along the first axis, as a multiple of the stated error."""
    return math.sqrt(np.var(figures, 0, ddof=1).mean() / np.square(errors).mean())


def test_each_stated_error_is_the_spread_over_seeds(runs):
    own = [[x._tally(("gespi", "coverage")).moments(group) for group in range(CLASSES)] for x in runs]
    paired = [x._compared("gespi", "guardrail", "coverage") for x in runs]
    for rows, figure, error in (
        (own, "mean", "se"),
        (own, "sd", "sd_se"),
        (paired, "difference", "se"),
        (paired, "sd_ratio", "sd_ratio_se"),
    ):
        figures, errors = ([[getattr(x, name) for x in row] for row in rows] for name in (figure, error))
        assert seen_over_stated(figures, errors) == pytest.approx(1, abs=4 / math.sqrt(2 * SEEDS * CLASSES))


def test_an_error_over_groups_is_reached_if_they_are_copies_and_is_otherwise_a_bound():
    tolerance = 4 / math.sqrt(2 * 100)
    for copies, expected in ((True, 1), (False, 0.5**0.5)):
        figures = []
        for seed in range(100):
            coverage = uniform(400, 2, 2, seed=seed) ** (1 / 15)
            first, second = (coverage[:, [0, 0]] if copies else coverage).unbind(2)
            results = given({"coverage": {"guardrail": first, "gespi": first.maximum(second)}})
            variation = Variation.of({}, results._measures()["coverage"], results)
            spread, share = variation.measure.overall["gespi"], variation.shares["gespi"]["alpha"]
            paired = averaged(variation.against["guardrail"])
            figures.append([(spread.sd, spread.sd_se), (share.least, share.se), paired[:2], paired[2:]])
        for values, errors in np.array(figures).transpose(1, 2, 0):
            assert seen_over_stated(values, errors) == pytest.approx(expected, rel=tolerance)


def test_against_numpy_whatever_the_common_offset():
    a, noise = (uniform(2, 1000) * 1024).floor().double() ** 2
    b = (a / 3 + noise / 5).floor()
    results = given({"x": {"a": a + 2.0**50, "gespi": b + 2.0**50}})
    a, b, n = a.numpy(), b.numpy(), 1000
    variance_of_variance = (np.mean((a - a.mean()) ** 4) - (n - 3) / (n - 1) * a.var(ddof=1) ** 2) / n
    assert results.summary().sd_se[0] == pytest.approx(variance_of_variance**0.5 / 2 / a.std(ddof=1))
    for names, x, y in ((("a", "gespi"), a, b), (("gespi", "a"), b, a)):
        influence = ((x - x.mean()) ** 2 / x.var() - (y - y.mean()) ** 2 / y.var()) / 2
        ratio = x.std() / y.std()
        expected = (x - y).mean(), (x - y).std(ddof=1) / n**0.5, ratio, ratio * influence.std() / n**0.5
        assert tuple(results.compare(*names).iloc[0, 2:]) == pytest.approx(expected, rel=1e-12)


def test_any_two_methods_need_kept_trials_and_then_give_what_a_pairing_would():
    a, b, c = uniform(3, 50, 2)
    study = Given({"x": {"a": a, "b": b, "gespi": c}}, groups=["left", "right"])
    kept, tallied = (gt.simulate(study, 50, seed=0, device="cpu", keep_trials=x) for x in (True, False))
    paired = given({"x": {"a": a, "b": b}}, groups=study.groups).compare("a", "b")
    assert list(paired) == ["metric", "group", "difference", "se", "sd_ratio", "sd_ratio_se"]
    pandas.testing.assert_frame_equal(kept.compare("a", "b"), paired, check_exact=True)
    assert kept.compare("gespi", "b").equals(tallied.compare("gespi", "b"))
    with pytest.raises(ValueError, match=r"only with 'gespi'.*keep_trials=True"):
        tallied.compare("a", "b")
    with pytest.raises(ValueError, match="'d' is no method"):
        kept.compare("a", "d")


def test_what_does_not_vary_or_is_infinite_has_no_ratio():
    varying, flat = uniform(9), torch.ones(9)
    results = given({"x": {"flat": flat, "infinite": flat * math.inf, "gespi": varying}})
    assert tuple(results.compare("flat", "gespi").iloc[0, 4:]) == (0, 0)
    assert str(results.compare("gespi", "flat").iloc[0, 4:].astype(float).tolist()) == str(
        np.array([math.inf, math.nan]).tolist()
    )
    assert results.compare("gespi", "infinite").difference[0] == -math.inf
    assert results.summary().sd_se.isna().tolist() == [False, True, False]
