"""The sets and intervals against their definition, written without the library, and against the guarantee."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch

import gespi_torch as gt
from gespi_torch.predictors.scoring import Draws
from tests.predictors.made_up import LEVELS, NEW, REAL, SYNTHETIC, classified, classifier

ALPHA, RELAXED = Fraction(10, 100), Fraction(15, 100)


def quantile(scores, level):
    return sorted([*scores, math.inf])[math.ceil((1 - level) * (len(scores) + 1)) - 1]


def threshold(real, synthetic, guardrails):
    one_sided = max(quantile(real, RELAXED), quantile([*real, *synthetic], ALPHA))
    return one_sided if guardrails == "one-sided" else min(one_sided, quantile(real, ALPHA))


def score_of(name, row, label, u):
    if name == "lac":
        return 1 - row[label]
    above = row[row > row[label]]
    penalty = 0.1 * len(above) if name == "raps" else 0
    return above.sum() + (1 - u) * row[label] + penalty


def uniforms(stream, count):
    return Draws(0, stream).take(count, torch.device("cpu")).tolist()


def own_scores(name, role, sample):
    """Pairs (label, score). The U are dealt out by label and then by probability."""
    items = sorted(zip(*sample, strict=True), key=lambda item: (item[1], item[0][item[1]]))
    draws = uniforms(role, len(items))
    return [(y, score_of(name, row, y, u)) for (row, y), u in zip(items, draws, strict=True)]


@pytest.mark.parametrize("guardrails", ["one-sided", "two-sided"])
@pytest.mark.parametrize("by_class", [True, False])
@pytest.mark.parametrize("name", ["lac", "aps", "raps"])
def test_sets_against_the_definition(name, by_class, guardrails):
    samples = own_scores(name, "real", REAL), own_scores(name, "synthetic", SYNTHETIC)
    thresholds = []
    for label in range(3):
        real, synthetic = ([x for y, x in sample if y == label or not by_class] for sample in samples)
        thresholds.append(threshold(real, synthetic, guardrails))
    wanted = [
        [score_of(name, row, label, u) <= thresholds[label] for label in range(3)]
        for row, u in zip(NEW, uniforms("new items", len(NEW)), strict=True)
    ]
    model = classifier(score=name, class_conditional=by_class, guardrails=guardrails, penalty=0.1)
    assert model.calibrate(REAL, SYNTHETIC).predict_set(NEW).tolist() == wanted
    assert model.decision_.gespi.expand(3).tolist() == pytest.approx(thresholds)


@pytest.mark.parametrize("guardrails", ["one-sided", "two-sided"])
@pytest.mark.parametrize("spread", [0.1, 1, 10])
def test_intervals_against_the_definition(spread, guardrails):
    rng = np.random.default_rng(0)
    real, synthetic = rng.normal(size=(2, 40)), spread * rng.normal(size=(2, 300))
    margin = threshold(*(abs(y - x) for x, y in (real, synthetic)), guardrails)
    model = gt.ConformalRegressor(**LEVELS, guardrails=guardrails).calibrate(tuple(real), tuple(synthetic))
    assert model.predict_interval([5])[0] == pytest.approx([5 - margin, 5 + margin])


def is_the_guardrail_s_error(misses):
    """Of 19 real points the guardrail takes the 17th, and so misses 3 in 20: the bound, with no slack."""
    error = np.std(misses, axis=0) / len(misses) ** 0.5
    return (abs(np.mean(misses, axis=0) - 0.15) < 4 * error).all() and (error < 0.008).all()


@pytest.mark.parametrize("name", ["lac", "aps"])
def test_each_class_keeps_the_guarantee_with_misleading_synthetic_data(name):
    labels = np.arange(1500) % 3
    synthetic = np.eye(3)[labels] * (1 if name == "lac" else 0.01), labels  # all scores are near 0
    misses = []
    for trial in range(150):
        p, y = classified(600, trial)
        real = np.concatenate([np.flatnonzero(y[:150] == label)[:19] for label in range(3)])
        model = classifier(score=name, seed=trial).calibrate((p[real], y[real]), synthetic)
        sets = model.predict_set(p[150:])
        misses.append([1 - sets[y[150:] == label, label].mean() for label in range(3)])
    assert is_the_guardrail_s_error(misses)


def test_intervals_keep_the_guarantee_with_misleading_synthetic_data():
    misses = []
    for x, y in np.random.default_rng(0).standard_t(2, (200, 2, 219)):
        model = gt.ConformalRegressor(**LEVELS).calibrate((x[:19], y[:19]), (np.zeros(500), np.zeros(500)))
        lower, upper = model.predict_interval(x[19:]).T
        misses.append(((y[19:] < lower) | (y[19:] > upper)).mean())
    assert is_the_guardrail_s_error(misses)
