"""The CPU's two ways of counting sets, and its ranks, at sizes that fill no whole vector."""

import math

import numpy as np
import pytest
import torch

import gespi_torch as gt
from gespi_torch.kernels.dispatch import kernels_used


def pool(classes, fewest, seed, dtype):
    """Classes of unequal sizes, with ties and infinite scores. Most labels are far-fetched."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(range(classes), rng.integers(fewest, fewest + 9, classes)))
    scores = rng.random((len(labels), classes)).round(3)
    scores[range(len(labels)), labels] = rng.random(len(labels)).round(2) / 4
    scores[rng.random(scores.shape) < 0.01] = math.inf
    scores[rng.random(scores.shape) < 0.01] = -math.inf
    return scores.astype(dtype), labels


@pytest.mark.parametrize(
    ("classes", "fewest", "options"),
    [
        (67, 12, {}),
        (67, 12, {"n_test": 3, "alpha": 0.7}),
        (67, 12, {"replace": True, "n_test": 20}),
        (33, 70, {"spi": True}),
        (2, 1500, {"n_test": 140}),
        (33, 70, {"n_test": 5, "n_synthetic": 0, "dtype": "float64"}),
        (33, 70, {"class_conditional": False, "alpha": 0.002}),
    ],
)
def test_studies_equal_the_reference(classes, fewest, options):
    options = {"n": 7, "n_synthetic": 20, "alpha": 0.2, "epsilon": 0.1, "dtype": "float32", **options}
    dtype = options.pop("dtype")
    pools = pool(classes, fewest, 0, dtype), pool(classes, 70, 1, dtype)
    results = {}
    for form in ("reference", "cpu"):
        with gt.use_kernels(form), kernels_used() as used:
            results[form] = gt.simulate(gt.ConformalStudy(*pools, **options), 131, seed=0, device="cpu")
        assert used["conformal.set_sizes"] == used["conformal.rank_labels"] == {form}
    for key in results["cpu"]:
        assert torch.equal(results["cpu"][key], results["reference"][key]), key
