"""A well-calibrated classifier's probabilities, with labels drawn from them."""

import numpy as np

import gespi_torch as gt

LEVELS = {"alpha": 0.1, "epsilon": 0.05}
CLASSES = ["owl", "ant", "cat"]


def classified(count, seed):
    rng = np.random.default_rng(seed)
    probabilities = rng.dirichlet([0.6] * 3, count)
    return probabilities, rng.multinomial(1, probabilities).argmax(1)


REAL, SYNTHETIC, (NEW, _) = classified(90, 0), classified(400, 1), classified(50, 2)


def named(sample):
    return sample[0], np.array(CLASSES)[sample[1]]


def classifier(estimator=None, **options):
    return gt.ConformalClassifier(estimator, **LEVELS | {"seed": 0} | options)


def expected(**options):
    """The sets from plain arrays and numbered labels."""
    return classifier(**options).calibrate(REAL, SYNTHETIC).predict_set(NEW)
