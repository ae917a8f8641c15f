from pathlib import Path

import numpy as np
import pytest

import gespi_torch as gt
from tests.cli import deciding
from tests.cli.deciding import LEVELS

command = deciding.command
pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # their advice is for Python's users
CALIBRATE, PREDICT = "calibrate real.csv real.csv --out saved.json", "predict saved.json new.csv"
POINTS = np.arange(1, 20)  # calibrated against themselves, these give the threshold 18


@pytest.fixture
def two_classes(command):
    command.text(CALIBRATE, real={"score": [*POINTS, *POINTS * 10], "label": ["=cat"] * 19 + ["dog"] * 19})


def test_sets_match_classes_by_name(command, two_classes):
    new = "id,DOG,=cat\n@a,180,18\nb,180,18.1\nc,181,19\n"
    assert command.text(PREDICT, new=new) == "id,size,set\n'@a,2,'=cat|dog\nb,1,dog\nc,0,\n"
    assert command.json(PREDICT)["set"] == [["=cat", "dog"], ["dog"], []]
    assert command.text(f"{PREDICT} --out sets.csv") == ""
    assert Path("sets.csv").read_text() == command.text(PREDICT)
    assert "also an input" in command.error(f"{PREDICT} --out new.csv")


def test_a_score_and_a_label_a_row(command, two_classes):
    assert command.json(PREDICT, new="score,label\n100,dog\n100,=cat\n")["in_set"] == [True, False]
    assert "has the class 'bird'" in command.error(PREDICT, new="score,label\n1,bird\n")
    assert "a threshold for each class" in command.error(PREDICT, new="score\n1\n")


def test_one_threshold(command):
    command.text(CALIBRATE, real={"score": POINTS})
    assert command.text(PREDICT, new="score,age\n18,99\n19,1\n") == "id,in_set\n2,true\n3,false\n"
    assert "--sets" in command.error(PREDICT, new="a,b\n18,19\n")
    assert command.json(f"{PREDICT} --sets")["set"] == [["a"]]
    assert command.json(f"{PREDICT} --prediction b")["upper"] == [37]


def test_probabilities(command):
    p = POINTS / 32
    command.text(f"{CALIBRATE} --probabilities --marginal", real={"p_a": p, "p_b": 1 - p, "label": "a"})
    assert command.json(PREDICT, new={"b": [30 / 32, 31 / 32], "a": [2 / 32, 1 / 32]})["set"] == [
        ["a", "b"],
        ["b"],
    ]
    assert "row 2, column 'a': '3' is not a probability" in command.error(PREDICT, new="a,b\n3,0\n")


def test_a_table_ties_with_the_float32_that_it_was_written_from(command):
    p = np.tile(np.float32([0.3, 0.7]), (20, 1))
    model = gt.ConformalClassifier(**LEVELS, score="lac", classes=["a", "b"])
    model.calibrate((p, np.arange(20) % 2)).save("saved.json")
    assert command.json(PREDICT, new="a,b\n0.3,0.7\n")["set"] == [["a", "b"]]


def test_provenance_and_classes_of_score_files(command):
    def save(name, classes, model="m"):
        scores = np.stack([POINTS * (10 if x == "dog" else 1) for x in classes], 1).repeat(2, 0)
        labels = np.arange(38) % len(classes)
        gt.save_scores(name, gt.ScoreFile(scores, labels, classes=classes, provenance={"model": model}))

    save("real", ["cat", "dog"])
    command.text("calibrate real real --out saved.json")
    save("new", ["dog", "cat"])
    assert command.json("predict saved.json new")["set"] == [["cat", "dog"]] * 36 + [[]] * 2
    save("new", ["dog", "cat"], "other")
    assert "'m' for calibration and 'other' for new" in command.error("predict saved.json new")
    assert len(command.json("predict saved.json new --allow-different-provenance")["set"]) == 38
    save("new", ["dog", "bird"])
    assert "has the class 'bird'" in command.error("predict saved.json new")
    save("new", ["dog"])
    assert "no scores for the class 'cat'" in command.error("predict saved.json new")


@pytest.mark.parametrize("flags", ["--prediction low", "--lower low --upper high"])
def test_intervals_are_the_library_s(command, flags):
    y, low = np.random.default_rng(0).normal(size=(2, 30))
    real = {"y": y, "low": low, "high": low + 1}
    command.text(f"{CALIBRATE} --target y {flags}", real=real)
    columns = (y, low) if "prediction" in flags else (y, low, low + 1)
    ends = gt.conformal_interval(columns, columns, low if len(columns) == 2 else columns[1:], **LEVELS).gespi
    printed = command.json(PREDICT, new=real)
    assert (printed["lower"], printed["upper"]) == (ends.low.tolist(), ends.high.tolist())


def test_an_infinite_threshold_survives_saving(command):
    command.text(f"{CALIBRATE} --target y --prediction p", real="y,p\n1,2\n")
    assert command.text(PREDICT, new="p\n5\n") == "id,lower,upper\n2,-inf,inf\n"
    assert command.json(PREDICT)["upper"] == ["inf"]


def test_a_risk_threshold_says_what_it_assumes(command):
    command.text(f"{CALIBRATE} --losses", real="1,2,3\n" + "1,0,0\n" * 19)
    _, out, err = command.run(PREDICT, new="id,score\na,2\nb,2.5\n")
    assert out == "id,in_set\na,true\nb,false\n"
    assert "at most lambda" in err
