import html
from pathlib import Path

import pytest
import torch

import gespi_torch as gt
from gespi_torch.report.findings import Findings
from gespi_torch.report.tables import print_summary
from gespi_torch.report.variation import with_error
from gespi_torch.report.write import write_report
from gespi_torch.studies.results import Results
from tests.report.made_up import Given, binomial, given, uniform

PLUS_MINUS = "\N{PLUS-MINUS SIGN}"


def coverages(shrink, groups=()):
    guardrail = uniform(2000, *groups) ** (1 / 15)
    gespi = 0.95 + shrink * (uniform(2000, *groups, seed=1) ** (1 / 15) - 0.95)
    return {"coverage": {"only_real": torch.ones_like(gespi), "guardrail": guardrail, "gespi": gespi}}


def said(*points):
    return " ".join(Findings(points).paragraphs())


def shares(results, metric):
    (variation,) = Findings([({}, results)]).main[metric]
    return variation.shares["gespi"]


def test_the_terminal_and_the_page_state_the_ratio_and_the_shares(tmp_path, capsys):
    metrics = coverages(0.3)
    results, errors = given(metrics), 1 - metrics["coverage"]["gespi"]
    row = results.compare("gespi", "guardrail").iloc[0]
    ratio = f"{row.sd_ratio:.3f} {PLUS_MINUS} {row.sd_ratio_se:.3f}"
    print_summary([({}, results)])
    write_report(tmp_path, [({}, results)])
    for text in (capsys.readouterr().out, html.unescape((tmp_path / "report.html").read_text("utf-8"))):
        text = " ".join(text.split())
        assert f"GESPI's coverage varies {ratio} times as much as the guardrail's." in text
        assert f"passes alpha = 0.05 in {(errors > 0.05).double().mean():.2%}" in text
        assert f"alpha + epsilon = 0.07 in {(errors > 0.07).double().mean():.2%}" in text


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_error_equal_to_a_level_does_not_pass_it(dtype):
    missed = torch.tensor([4, 5, 5, 6, 7, 7, 7, 8], dtype=dtype)
    for metric, values in (("coverage", (100 - missed) / 100), ("risk", missed / 100)):
        found = shares(given({metric: {"gespi": values}}), metric)
        assert [x[:2] for x in found.values()] == [(5 / 8, 5 / 8), (1 / 8, 1 / 8)]


@pytest.mark.parametrize("metric", ["coverage", "risk"])
def test_a_share_of_binned_values_is_a_range_around_the_truth(metric):
    errors = uniform(20_000) / 10
    results = given({metric: {"gespi": errors if metric == "risk" else 1 - errors}})
    share = shares(results, metric)["alpha"]
    assert share.least <= (errors > 0.05).double().mean() <= share.most < share.least + 0.005
    assert share.least < share.most
    assert f"{share.least:.2%} to {share.most:.2%}" in said(({}, results))


def test_groups_are_averaged_where_the_guardrail_varies():
    metrics = coverages(0.5, [3])
    metrics["coverage"]["guardrail"][:, 1] = 1
    results = given(metrics)
    rows = results.compare("gespi", "guardrail").drop(1)
    ratio = with_error(rows.sd_ratio.mean(), rows.sd_ratio_se.mean())
    assert f"On average over 2 of the 3 groups, GESPI's coverage varies {ratio} times" in said(({}, results))
    metrics["coverage"]["guardrail"][:] = 1
    assert "There is no ratio" in said(({}, given(metrics)))


def test_a_sweep_gives_the_range_and_a_row_a_point():
    points = [({"shrink": x}, given(coverages(x))) for x in (0.5, 0.2, 0.9)]
    low, high = (with_error(*x.compare("gespi", "guardrail").iloc[0, 4:]) for _, x in points[1:])
    assert f"Over the 3 settings, GESPI's coverage varies between {low} and {high} times" in said(*points)
    ratios, passing = Findings(points).grids("coverage")
    assert [float(row[3]) for row in ratios.rows] == pytest.approx([0.5, 0.2, 0.9], rel=0.1)
    assert [row[0] for row in passing.rows] == ["0.5", "0.2", "0.9"]


def test_a_rate_gets_its_paired_difference():
    results = binomial()
    row = results.compare("gespi", "only_real").iloc[0]
    assert f"reject minus only_real's is {with_error(row.difference, row.se)}." in said(({}, results))


def as_version_1(results):
    arrays = {name: x for name, x in results._to_arrays().items() if not name.endswith(("powers", "places"))}
    fields = {name: getattr(results, name) for name in ("trials", "seed", "device", "alpha", "epsilon")}
    return Results._from_arrays(arrays, results.keys(), kept=False, **fields)


def test_version_1_says_what_it_lacks_unless_it_kept_its_trials():
    metrics = {"risk": {"guardrail": uniform(5000), "gespi": uniform(5000, seed=1)}}
    old = as_version_1(given(metrics))
    for text in (said(({}, old)), str(old)):
        assert "cannot give paired differences or ratios of spreads, nor sd_se for risk" in text
    assert "risk passes alpha" in said(({}, old))
    with pytest.raises(ValueError, match="version 1"):
        old.compare("gespi", "guardrail")
    kept = gt.simulate(Given(metrics), 5000, seed=0, device="cpu")
    assert said(({}, as_version_1(kept))) == said(({}, kept))


def test_a_released_run_reports(capsys):
    print_summary(gt.load_run(Path(__file__).parents[1] / "fixtures" / "version-1" / "coins").points)
    assert "blocks of version 1" in " ".join(capsys.readouterr().out.split())
