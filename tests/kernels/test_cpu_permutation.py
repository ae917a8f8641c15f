"""The low-precision screen, on data made to defeat it, against the reference's counts."""

import numpy as np
import pytest
import torch

import gespi_torch as gt
from gespi_torch.kernels import permutation
from gespi_torch.kernels.dispatch import kernels_used
from gespi_torch.kernels.permutation.banks import Banks
from gespi_torch.kernels.permutation.question import Question

CELLS = {
    "equal": ((7, 7),),
    "unequal": ((31, 50),),
    "enumerated": ((2, 5),),
    "pairs": ((13, 13),),
    "strata": ((3, 4), (6, 2), (0, 3)),
}


def awkward(trials, points):
    """37 features: smooth, tied, skewed, constant, repeated, of any scale, and some with an effect."""
    rng = np.random.default_rng(points)
    normal = rng.normal(size=(trials, 7, points))
    effect = np.linspace(2, 0, points)
    kinds = [
        normal + effect * rng.random((trials, 7, 1)),
        np.round(normal),
        np.round(normal + effect, 1),
        np.exp(6 * normal),
        normal[:, :4] * np.array([1e-150, 1e-20, 1e20, 1e150])[:, None],
        normal[:, :2] + 1e9,
        np.ones((trials, 1, points)),
        np.broadcast_to(np.arange(points) < 7, (trials, 1, points)),
        normal[:, :1],
    ]
    return torch.from_numpy(np.concatenate(kinds, 1))


@pytest.mark.parametrize("layout", CELLS)
@pytest.mark.parametrize("statistic", ["welch", "mean_difference"])
@pytest.mark.parametrize("family", [(False, False), (True, False), (True, True)])
def test_counts_equal_the_reference(layout, statistic, family):
    bank = Banks(layout == "pairs", 1301).get(0, CELLS[layout], torch.device("cpu"))
    x, y = awkward(3, sum(bank.sizes)).split(list(bank.sizes), -1)
    everything = torch.full(x.shape[:2], bank.rows)
    ragged = torch.from_numpy(np.random.default_rng(0).choice([0, 9, 400], x.shape[:2]))
    for trials, signs, limits in [(3, (1,), everything), (1, (1, -1), everything), (3, (-1,), ragged)]:
        question = Question(statistic, signs, *family, stops_early=limits is ragged)
        arguments = x[:trials], y[:trials], torch.arange(trials), limits[:trials], bank, question
        with gt.use_kernels("reference"):
            expected = permutation.count(*arguments)
        with gt.use_kernels("cpu"), kernels_used() as used:
            assert torch.equal(permutation.count(*arguments), expected)
        assert used["permutation.count_maxima" if family[0] else "permutation.count_extremes"] == {"cpu"}


@pytest.mark.parametrize("sizes", [(130, 130), (3, 257), (8500, 8500)])
@pytest.mark.parametrize("familywise", [False, True])
def test_no_sum_overflows_sixteen_bits(sizes, familywise):
    """Two values, laid out so that some mask takes every large one of a set of tables."""
    bank = Banks(False, 40).get(0, (sizes,), torch.device("cpu"))
    masks = bank.masks(slice(0, 33))
    _, points = bank.arrange(torch.arange(1))
    laid_out = torch.where(masks, torch.linspace(1.1, 2.3, 33)[:, None], -1.0).double()
    x, y = laid_out[None, :, points[0].argsort()].split(list(sizes), -1)
    question = Question("welch", (1, -1), familywise)
    arguments = x, y, torch.arange(1), torch.full((1, 33), bank.rows), bank, question
    with gt.use_kernels("reference"):
        expected = permutation.count(*arguments)
    with gt.use_kernels("cpu"):
        assert torch.equal(permutation.count(*arguments), expected)
