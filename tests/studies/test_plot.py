import math

import matplotlib
import numpy as np
import pytest
import torch

from gespi_torch.plots.style import looks_of
from tests.report.made_up import AWKWARD, assert_legible, binomial, given, uniform


def upright_lines(axes):
    return sorted(line.get_xdata()[0] for line in axes.lines if list(line.get_ydata()) == [0, 1])


def markers(axes):
    return [x for line in axes.lines if line.get_marker() != "None" for x in line.get_xdata()]


def test_coverage_is_drawn_as_its_error_against_both_levels():
    coverage = 0.8 + 0.2 * uniform(200)
    error, size = given({"coverage": {"gespi": coverage}, "size": {"gespi": 3 * coverage}}).plot().axes
    assert markers(error) == pytest.approx([1 - coverage.mean().item()])
    assert upright_lines(error) == pytest.approx([0.05, 0.07])
    assert markers(size) == pytest.approx([3 * coverage.mean().item()])
    assert upright_lines(size) == []


def test_a_rate_has_whiskers_of_two_standard_errors():
    reject = uniform(400) < 0.3
    (axes,) = given({"reject": {"gespi": reject}}).plot().axes
    mean, se = reject.numpy().mean(), reject.numpy().std(ddof=1) / 20
    assert axes.collections[0].get_segments()[0][:, 0] == pytest.approx([mean - 2 * se, mean + 2 * se])


def test_the_spread_over_groups_is_that_of_all_the_values():
    values = uniform(101, 7) * torch.arange(1, 8)
    spread = given({"size": {"gespi": values}})._measures()["size"].overall["gespi"]
    quantiles = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], method="inverted_cdf")
    assert (spread.mean, spread.sd) == pytest.approx((values.mean().item(), values.std().item()))
    assert list(spread[4:]) == quantiles.tolist()
    assert spread.se >= values.mean(1).std() / math.sqrt(101)


def test_infinite_values_have_a_place_of_their_own():
    some = torch.where(uniform(50) < 0.5, math.inf, uniform(50, seed=1))
    (axes,) = given({"threshold": {"only_real": some + math.inf, "gespi": some}}).plot().axes
    ticks = dict(zip((label.get_text() for label in axes.get_xticklabels()), axes.get_xticks(), strict=True))
    assert markers(axes) == [ticks["\N{INFINITY}"]] * 2
    assert some[some.isfinite()].max() < ticks["\N{INFINITY}"] < axes.get_xlim()[1]


@pytest.mark.parametrize(
    "values",
    [[0.3], [0.0, 0.0], [math.inf], [-math.inf, math.inf], [1e-300, 2e-300], [1e9, 1e9 + 1], [-1e150, 1e150]],
)
@pytest.mark.filterwarnings("error")
def test_degenerate_values_can_be_drawn(values):
    results = given({"mine": {"mine": torch.tensor(values, dtype=torch.float64)}}, alpha=None, epsilon=None)
    assert_legible(results.plot())


def test_thirty_awkward_class_names_stay_legible_text():
    names = [*AWKWARD, *(f"class {i}" for i in range(25))]
    methods = ("only_real", "guardrail", "only_synthetic", "pooled", "gespi", "$\\mine$")
    figure = given({"coverage": dict.fromkeys(methods, uniform(40, 30))}, groups=names).plot("coverage")
    assert_legible(figure)
    labels = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert labels[:4] == [*AWKWARD[:3], "red\\x1b[31m"]
    assert len(labels) == 30


def test_many_features_are_ranked():
    reject = uniform(50, 12, 12) < uniform(12, 12, seed=1)
    (axes,) = given({"reject": {"gespi": reject}}).plot("reject").axes
    assert axes.lines[0].get_ydata() == pytest.approx(
        reject.double().mean(0).flatten().sort(descending=True)[0]
    )


def test_a_method_keeps_its_colour_whatever_its_company():
    many = looks_of(["mine", "only_real", "guardrail", "only_synthetic", "pooled", "spi", "oracle", "gespi"])
    assert many["gespi"] == looks_of(["gespi"])["gespi"]
    assert len({look.colour for look in many.values()}) == len(many)


def test_a_notebook_can_show_it_and_matplotlib_is_left_alone():
    from matplotlib import pyplot

    before, open_figures = dict(matplotlib.rcParams.copy()), pyplot.get_fignums()
    assert binomial().plot()._repr_png_().startswith(b"\x89PNG")
    assert dict(matplotlib.rcParams.copy()) == before
    assert pyplot.get_fignums() == open_figures


def test_an_unknown_metric_is_named():
    with pytest.raises(ValueError, match=r"metric is 'size'.*'reject'"):
        binomial().plot("size")
