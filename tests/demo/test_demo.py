import pandas
import pytest
import torch

from gespi_torch.demo.findings import findings
from tests.report.made_up import given


def test_the_guardrail_holds_where_pooling_fails_and_the_sentences_say_what_was_measured(gespi, tmp_path):
    code, out, _ = gespi("demo", "--out", tmp_path, "--trials", 1000, "--device", "cpu")
    assert code == 0
    summary = pandas.read_csv(tmp_path / "summary.csv", keep_default_na=False, na_values=[""])
    means = summary.groupby(["study", "metric", "generator", "method"])[["mean", "se"]].mean()
    for study, metric in (("conformal", "coverage"), ("risk", "risk"), ("null", "reject")):
        rows = means.loc[study, metric]
        error = 1 - rows["mean"] if metric == "coverage" else rows["mean"]
        assert (error - 4 * rows["se"])[:, "gespi"].max() <= 0.07
        assert (error - 4 * rows["se"])["poor", "pooled"] > 0.07
    good = means.xs("good", level="generator")["mean"]
    assert good["conformal", "size", "gespi"] < good["conformal", "size", "only_real"]
    assert good["risk", "cost", "gespi"] < good["risk", "cost", "only_real"]
    assert good["power", "reject", "gespi"] > good["power", "reject", "only_real"]

    assert max(len(line) for line in out.splitlines() if str(tmp_path) not in line) <= 80
    for text in (" ".join(out.split()), (tmp_path / "report.html").read_text("utf-8")):
        assert f"generator it holds {good['conformal', 'size', 'gespi']:.1f}," in text
        assert "times as much as the guardrail" in text
        assert f"declines on {good['risk', 'cost', 'gespi']:.0%}," in text
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("errors", "verdict"),
    [
        (60, "none is above the bound of 7%."),
        (75, "none is above the bound of 7% by more than chance could explain in this many trials."),
        (200, "all three are above the bound of 7%."),
    ],
)
def test_the_verdict_follows_the_numbers(errors, verdict):
    wrong = torch.arange(1000) < errors
    values = {"coverage": ~wrong, **dict.fromkeys(("size", "risk", "cost", "reject"), wrong)}
    methods = ("only_real", "guardrail", "pooled", "gespi")
    measured = given({metric: dict.fromkeys(methods, x) for metric, x in values.items()})._measures()
    measures = {
        (study, generator, metric): measure
        for study in ("conformal", "risk", "power", "null")
        for generator in ("good", "poor")
        for metric, measure in measured.items()
    }
    assert findings(measures)[-1].endswith(f"{errors / 1000:.1%} false findings: {verdict}")


@pytest.mark.parametrize("name", ["run.json", "summary.csv", "report.html"])
def test_other_results_are_not_replaced(gespi, tmp_path, name):
    (tmp_path / name).write_text("mine")
    code, _, error = gespi("demo", "--out", tmp_path)
    assert code == 2
    assert "another folder" in error
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [(name, "mine")]
