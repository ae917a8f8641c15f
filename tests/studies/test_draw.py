import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions

import gespi_torch as gt


def trials(first=0, count=4000):
    return gt.Trials(0, first, count, torch.device("cpu"))


@pytest.mark.parametrize(
    ("distribution", "twin"),
    [
        (stats.t(3), stats.t(3)),
        (stats.norm, stats.norm()),
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (distributions.Laplace(1, 2), stats.laplace(1, 2)),
        (distributions.LogNormal(0, 0.5), stats.lognorm(0.5)),
    ],
)
def test_a_draw_is_the_quantile_of_the_stream_s_uniform_in_any_chunk(distribution, twin):
    values = trials().draw("x", distribution, 2)
    assert (values.dtype, values.shape) == (torch.float64, (4000, 2))
    np.testing.assert_allclose(twin.cdf(values.numpy()), trials().uniform("x", 2), atol=1e-9)
    torch.testing.assert_close(trials(7, 3).draw("x", distribution, 2), values[7:10], rtol=1e-14, atol=0)


def test_a_discrete_distribution():
    counts = trials().draw("x", stats.poisson(4))
    assert torch.equal(counts, counts.round())
    assert abs(counts.mean() - 4) < 4 * (4 / 4000) ** 0.5


@pytest.mark.parametrize("family", [stats.norm, distributions.Normal])
def test_parameters_may_differ_by_column_or_by_trial_and_the_draws_stay_independent(family):
    noise = trials().normal("x", 3)
    for means in (torch.tensor([0.0, 10, 20]), trials().normal("means", 1)):
        torch.testing.assert_close(trials().draw("x", family(means, 1.0), 3) - means, noise)
    with pytest.raises(ValueError, match="Give one trial's whole shape"):
        trials().draw("x", family(torch.zeros(3), 1.0))


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (distributions.Gamma(2, 1), "Gamma has no quantile function.*SciPy"),
        (stats.multivariate_normal([0, 0]), "a single variable"),
        (distributions.Normal, "with its parameters"),
        (stats.norm(0, -1), "Check its parameters"),
    ],
)
def test_what_has_no_quantiles_is_refused(distribution, message):
    with pytest.raises(ValueError, match=message):
        trials().draw("x", distribution)
