import json

import pandas as pd
import pytest

from gespi_pipelines.outliers import flag_outliers
from tests.pipelines.outliers.made_up import sensors, three_tables

FLAG = ("outliers", "flag", "clean.csv", "reference.csv", "new.csv", "--alpha", 0.02, "--epsilon", 0.01)
FOREST = ("--seed", 0, "--parameter", "n_estimators=20")


@pytest.fixture(autouse=True)
def _tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in zip(("clean", "reference", "new"), three_tables(), strict=True):
        table.to_csv(f"{name}.csv", index=False)
    sensors(600, 60).to_csv("labelled.csv", index=False)


def test_flag_gives_the_functions_answer_in_words_json_and_csv(gespi):
    options = {"alpha": 0.02, "epsilon": 0.01, "trim": 0.05, "seed": 0, "parameters": {"n_estimators": 20}}
    expected = flag_outliers(*three_tables(), **options)
    code, out, _ = gespi(*FLAG, *FOREST, "--trim", 0.05, "--out", "flags.csv")
    assert code == 0
    assert "row 26 ('n0024')" in out
    assert "at most 0.03" in out
    assert "Read 25 rows of new.csv: columns 'heat', 'load', 'site'." in out
    written = pd.read_csv("flags.csv")
    assert written["gespi"].tolist() == expected.decision.gespi.tolist()
    assert written[["id", "heat", "load", "site"]].equals(pd.read_csv("new.csv"))
    record = json.loads(gespi(*FLAG, *FOREST, "--trim", 0.05, "--json")[1])
    assert (record["ids"], record["p_pooled"]) == (list(expected.ids), expected.decision.p_pooled.tolist())
    assert record["read"]["new"] == {"file": "new.csv", "rows": 25, "columns": ["heat", "load", "site"]}


def test_users_text_stays_text(gespi):
    new = pd.read_csv("new.csv")
    new.loc[[23, 24], "id"] = "=1+1", "a\x1b[2Jb"
    new.assign(**{"@note": "x"}).to_csv("new.csv", index=False)
    _, out, _ = gespi(*FLAG, *FOREST, "--trim", 0.05, "--out", "flags.csv")
    written = pd.read_csv("flags.csv")
    assert "a\\x1b[2Jb" in out
    assert written["id"][23:].tolist() == ["'=1+1", "a\\x1b[2Jb"]
    assert written.columns[-1] == "'@note"


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (("--out", "new.csv"), "also an input"),
        (("--out", "flags.xlsx"), "End its name with .csv"),
        (("--method", "bh"), "false discovery rate"),
        (("--parameter", "trees"), "NAME=VALUE"),
        (("--parameter", "n_estimators=2*50"), "'2*50'"),
        (("--impute", "--drop-missing"), "not both"),
        (("--train", "absent.csv"), "absent.csv"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(gespi, tmp_path, more, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, out, err = gespi(*FLAG, *more)
    assert (code, out) == (2, "")
    assert message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_from_a_table_through_a_study_file_to_curves(gespi, tmp_path):
    _, out, _ = gespi(
        "outliers", "scores", "labelled.csv", "--contamination", 0.1, "--out", "scores", *FOREST
    )
    assert "Read 660 rows of labelled.csv: columns 'heat', 'load', 'outlier', 'site'." in out
    assert "330 rows, 27 of them outliers" in out
    (tmp_path / "study.toml").write_text(
        'kind = "outlier"\nreal = "scores"\nn = 19\nn_synthetic = 100\ncontamination = 0.05\n'
        "epsilon = 0.05\ntrials = 50\nseed = 0\n[sweep]\nalpha = [0.02, 0.05, 0.1]\n"
    )
    assert gespi("run", "study.toml", "--out", "run", "--device", "cpu")[0] == 0
    code, out, _ = gespi("outliers", "roc", "run", "--at", 0.04)
    assert code == 0
    assert "error is 0.04" in out
    summary = pd.read_csv("run/summary.csv").query("metric == 'power'")
    assert pd.read_csv("run/roc.csv")["power"].tolist() == summary["mean"].tolist()
    study = ("outliers", "study", "labelled.csv", "--n", 19, "--alpha", 0.05, "--epsilon", 0.05)
    assert "holds a run" in gespi(*study, "--out", "run")[2]


def test_study_reports_at_its_alpha_and_draws_curves_around_it(gespi, tmp_path):
    sizes = ("--n", 19, "--n-train", 100, "--n-synthetic", 100, "--n-test", 100, "--trials", 3)
    code, out, _ = gespi(
        "outliers",
        "study",
        "labelled.csv",
        "--alpha",
        0.05,
        "--epsilon",
        0.05,
        "--out",
        "out",
        *sizes,
        *FOREST,
    )
    assert code == 0
    assert "oracle" in out
    summary, curves = pd.read_csv("out/summary.csv"), pd.read_csv("out/roc.csv")
    assert curves["alpha"].nunique() == 20
    assert (
        curves.query("alpha == 0.05")["error"].tolist() == summary.query("metric == 'error'")["mean"].tolist()
    )
    assert "n_estimators=20" in (tmp_path / "out/report.html").read_text("utf-8")
    assert (tmp_path / "out/roc.pdf").read_bytes().startswith(b"%PDF")
