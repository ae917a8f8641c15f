import base64
import re
from xml.etree import ElementTree

import matplotlib
import pytest

from gespi_torch.plots.style import finish, looks_of
from gespi_torch.report.charts import charts_of
from gespi_torch.report.points import by_metric
from gespi_torch.report.write import write_report
from tests.report.made_up import AWKWARD, assert_legible, binomial, given, uniform


def contents(folder):
    return {x.relative_to(folder).as_posix(): x.read_bytes() for x in folder.rglob("*") if x.is_file()}


def plot_texts(page):
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return [set(ElementTree.fromstring(base64.b64decode(image)).itertext()) for image in images]


def main_charts(points):
    measured = next(iter(by_metric(points).values()))
    return list(charts_of(measured, looks_of(points[0][1].methods), is_main=True))


def test_the_same_results_give_the_same_files_whatever_the_users_style(tmp_path):
    write_report(tmp_path / "first", [({}, binomial())])
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30, "savefig.bbox": "tight"}):
        write_report(tmp_path / "second", [({}, binomial())])
        assert matplotlib.rcParams["font.size"] == 30
    files = contents(tmp_path / "first")
    assert files == contents(tmp_path / "second")
    assert files.keys() == {"summary.csv", "report.html", "plots/reject.pdf"}
    assert files["plots/reject.pdf"].startswith(b"%PDF")
    assert b"Partial" not in files["report.html"]


def test_users_text_stays_text_and_the_page_needs_no_other_file(tmp_path):
    tag = AWKWARD[1]
    results = given({f"../{tag}": {tag: uniform(9, 5)}}, groups=AWKWARD)
    write_report(tmp_path, [({}, results)], title=tag, settings={tag: {"inner": tag}}, notice=f"{tag} $\\x$")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert "\x1b" not in page
    assert "<strong>&lt;script&gt;" in page
    assert set(re.findall(r'src="(\w+)', page)) == {"data"}
    assert {*AWKWARD[:3], f"{tag} $\\x$"} <= plot_texts(page)[1]
    assert len(list((tmp_path / "plots").glob("script-*.pdf"))) == 2


def test_a_new_report_removes_only_its_own_stale_plots(tmp_path):
    write_report(tmp_path, [({}, binomial())])
    (tmp_path / "plots" / "mine.pdf").write_text("mine")
    write_report(tmp_path, [({}, given({"a b": {"x": uniform(3)}, "A-B": {"x": uniform(3)}}))])
    assert {x.name for x in (tmp_path / "plots").iterdir()} == {"mine.pdf", "a-b.pdf", "a-b-2.pdf"}


def test_no_results_is_an_error(tmp_path):
    with pytest.raises(ValueError, match="no results"):
        write_report(tmp_path, [])


def test_the_levels_follow_a_sweep_over_them():
    sweep = [{"epsilon": e, "guardrails": g} for g in ("two-sided", "one-sided") for e in (0.1, 0.01, 0.05)]
    points = [(settings, binomial(**settings)) for settings in sweep]
    (chart,) = main_charts(points)
    assert [axes.get_title() for axes in chart.figure.axes] == [
        f"guardrails = {g}-sided" for g in ("two", "one")
    ]
    *_, gespi, alpha, relaxed = chart.figure.axes[1].lines
    assert list(gespi.get_ydata()) == [points[i][1].summary()["mean"].iloc[-1] for i in (4, 5, 3)]
    assert list(alpha.get_ydata()) == [0.05, 0.05]
    assert list(relaxed.get_ydata()) == pytest.approx([0.06, 0.1, 0.15])


@pytest.mark.parametrize(
    "values",
    [
        AWKWARD,
        [f"model number {i}" for i in range(25)],
        [True, False],
        [1, 10, 10**6],
        range(40),
        [0.1, "all", None],
    ],
)
def test_sweeps_of_any_values_are_legible(values):
    results = given({"reject": {"only_real": uniform(20) < 0.3, "gespi": uniform(20) < 0.5}})
    (chart,) = main_charts([({"$x": value}, results) for value in values])
    assert_legible(finish(chart.figure))


def test_many_features_show_the_ranking_and_name_the_top():
    reject = uniform(200, 144) < 0.05
    reject[:, 77] = True
    results = given({"reject": {"gespi": reject}}, groups=[f"head {i}" for i in range(144)])
    charts = main_charts([({}, results)])
    assert [chart.name for chart in charts] == ["reject", "reject-ranked", "reject-by-group"]
    labels = charts[2].figure.axes[0].get_yticklabels()
    assert (len(labels), labels[0].get_text()) == (20, "head 77")
