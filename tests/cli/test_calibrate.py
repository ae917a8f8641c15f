import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gespi_torch as gt
from tests.cli import deciding
from tests.cli.deciding import LEVELS, agrees

command = deciding.command
BOTH = "calibrate real.csv synthetic.csv"
RNG = np.random.default_rng(0)
REAL, SYNTHETIC = RNG.normal(size=40), RNG.normal(-0.2, size=400)
LABELS = np.arange(40) % 2, np.arange(1, 401) % 2
BY_CLASS = gt.conformal_threshold(
    REAL, SYNTHETIC, real_labels=LABELS[0], synthetic_labels=LABELS[1], **LEVELS
)


def test_by_hand(command):
    """Of the scores 1 to 19, the ranks are ceil(0.9 * 20) = 18 and ceil(0.85 * 20) = 17."""
    files = {"real": {"score": range(1, 20)}, "synthetic": {"score": [1] * 500}}
    printed = command.json(BOTH, **files)
    assert [printed[x] for x in ("only_real", "guardrail", "pooled", "gespi")] == [18, 17, 1, 17]
    assert (printed["decided_by"], printed["n"], printed["n_synthetic"]) == ("guardrail", 19, 500)
    text = command.text(BOTH)
    assert "The guardrail decided" in text
    assert "at most 0.15" in text


def test_too_few_points(command):
    printed = command.json(BOTH, real={"score": [1, 2, 3]}, synthetic={"score": SYNTHETIC})
    assert printed["gespi"] == "inf"
    assert "needs 6 points, or an epsilon of 0.15" in command.text(BOTH)


def test_columns_pipes_and_arrays(command, monkeypatch):
    np.save("synthetic.npy", SYNTHETIC)
    real = pd.DataFrame({"age": range(20, 60), "Error": REAL})
    assert "'age', 'Error'" in command.error("calibrate real.csv synthetic.npy", real=real)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(real.to_csv().encode())))
    printed = command.json("calibrate - synthetic.npy --column error")
    assert agrees(printed, gt.conformal_threshold(REAL, SYNTHETIC, **LEVELS))
    assert "only one file" in command.error("calibrate - -")


@pytest.mark.parametrize(
    ("first", "second"),
    [(["cat", "dog"],) * 2, ([9, 10], [9.0, 10.0]), (["no", "yes"], [False, True]), ([0, 1], ["No", "Yes"])],
)
def test_a_threshold_for_each_class(command, first, second):
    real = {"score": REAL, "label": np.array(first)[LABELS[0]]}
    printed = command.json(
        BOTH, real=real, synthetic={"Class": np.array(second)[LABELS[1]], "score": SYNTHETIC}
    )
    assert agrees(printed, BY_CLASS)
    assert printed["classes"] == list(map(str, first))
    assert agrees(command.json(f"{BOTH} --marginal"), gt.conformal_threshold(REAL, SYNTHETIC, **LEVELS))


def test_a_score_for_every_class(command):
    real, synthetic = (
        np.where(np.eye(2)[y], x[:, None], 99) for x, y in zip((REAL, SYNTHETIC), LABELS, strict=True)
    )
    names = np.array(["cat", "dog"])
    table = {"score_cat": real[:, 0], "score_dog": real[:, 1], "label": names[LABELS[0]]}
    gt.save_scores(
        "synthetic.safetensors", gt.ScoreFile(synthetic[:, ::-1], 1 - LABELS[1], classes=names[::-1])
    )
    assert agrees(command.json("calibrate real.csv synthetic.safetensors", real=table), BY_CLASS)
    np.savez("real.npz", scores=real, labels=LABELS[0], classes=names)
    assert agrees(command.json("calibrate real.npz synthetic.safetensors"), BY_CLASS)


def test_a_class_in_one_file_only(command):
    files = {"real": "score,label\n1,cat\n2,dog\n", "synthetic": "score,label\n1,cat\n2,Dog\n"}
    error = command.error(BOTH, **files)
    assert "only real.csv has the class 'dog'; only synthetic.csv has the class 'Dog'" in error
    printed = command.json(f"{BOTH} --allow-unmatched-classes")
    assert printed["class_sizes"] == {"real": [1, 1, 0], "synthetic": [1, 0, 1]}
    assert "the smallest class ('Dog')" in printed["notes"][0]
    assert "--marginal" in command.error(BOTH, synthetic="score\n1\n")


def test_dropping_is_explicit_and_counted(command):
    files = {"real": "id,score\na,1\nb,\nc,x\nd,4\n", "synthetic": {"score": SYNTHETIC}}
    assert "real.csv, row 3, column 'score'" in command.error(BOTH, **files)
    printed = command.json(f"{BOTH} --drop-missing")
    assert (printed["n"], printed["dropped"]) == (2, {"real": 2, "synthetic": 0})
    assert "dropped 2 of 4" in command.run(f"{BOTH} --drop-missing")[2]


def test_provenance(command):
    for name in "ab":
        gt.save_scores(name, gt.ScoreFile(REAL, provenance={"model": name}))
    assert "model is 'a' for real and 'b' for synthetic" in command.error("calibrate a b")
    assert command.json("calibrate a b --allow-different-provenance")["n"] == 40


def test_risk(command):
    grid = [0.0, 0.5, 1.0, 1.5, 2.0, 9.0]
    real, synthetic = ((x[:, None] > grid) * 2 for x in (REAL, SYNTHETIC))
    expected = gt.risk_threshold(real, synthetic, grid, 2, **LEVELS)
    named = pd.DataFrame(synthetic, columns=[f"loss_{x}" for x in grid]).iloc[:, ::-1]
    files = {"real": pd.DataFrame(real, columns=grid), "synthetic": named}
    assert agrees(command.json(f"{BOTH} --losses --bound 2", **files), expected)
    assert "is not between 0 and the bound 1" in command.error(f"{BOTH} --losses")
    np.save("real.npy", real)
    gt.save_scores("stored", gt.ScoreFile(synthetic, extras={"lambdas": grid}))
    assert agrees(command.json("calibrate real.npy stored --bound 2 --lambdas 0,.5,1,1.5,2,9"), expected)
    assert "does not give its lambdas" in command.error("calibrate real.npy stored --bound 2")
    assert "row 3, column '1': '1' is above" in command.error(f"{BOTH} --losses", real="0,1\n1,0\n0,1\n")
    assert "does not give its lambdas" in command.error(f"{BOTH} --losses", real="1,0\n1,0\n1,1\n")
    assert "lambdas of real.csv and of stored differ" in command.error(
        "calibrate real.csv stored --bound 2", real="0,1\n1,0\n"
    )


def test_an_ignored_option_is_refused(command):
    assert "--bound has no meaning" in command.error(f"{BOTH} --bound 2", real="1\n", synthetic="1\n")


def test_the_output_never_replaces_an_input(command):
    command.text(BOTH, real="1\n2\n", synthetic="1\n")
    Path("link").symlink_to("real.csv")
    assert "also an input" in command.error(f"{BOTH} --out link")
    assert Path("real.csv").read_text() == "1\n2\n"


def test_names_cannot_steer_the_terminal(command):
    table = "score,label\n1,\x1b[2Jcat\n2,dog\n"
    assert "\\x1b[2Jcat" in command.text(BOTH, real=table, synthetic=table)


@pytest.mark.parametrize("label", ["dgo", "CAT"])
def test_a_label_without_its_column_is_named(command, label):
    table = f"cat,dog,label\n0.1,0.9,cat\n0.8,0.2,{label}\n"
    message = command.error("calibrate real.csv synthetic.csv", real=table, synthetic=table)
    assert f"row 3, column 'label': '{label}' has no column of scores" in message
