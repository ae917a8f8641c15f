"""Score files, and the calibration file in both directions between Python and the commands."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gespi_torch as gt
from tests.cli import deciding
from tests.predictors.made_up import CLASSES, LEVELS, NEW, REAL, SYNTHETIC, classifier, expected, named

command = deciding.command
NEW_TABLE = pd.DataFrame(NEW, columns=CLASSES).iloc[:, ::-1]
TABLES = {
    role: pd.DataFrame(x[0], columns=CLASSES).assign(label=named(x)[1])
    for role, x in (("real", REAL), ("synthetic", SYNTHETIC))
}


def scored(p, labels=None, flip=False, model="m"):
    order = slice(None, None, -1 if flip else 1)
    labels = 2 - labels if flip and labels is not None else labels
    return gt.ScoreFile(1 - p[:, order], labels, classes=CLASSES[order], provenance={"model": model})


def test_score_files_are_matched_by_name_and_by_provenance(tmp_path):
    gt.save_scores(tmp_path / "real", scored(*REAL))
    model, wanted = (
        classifier().calibrate(tmp_path / "real", scored(*SYNTHETIC, flip=True)),
        expected(score="lac"),
    )
    model.save(tmp_path / "saved")
    for each in (model, gt.load_calibration(tmp_path / "saved")):
        assert (each.predict_set(scored(NEW, flip=True)).numpy() == wanted).all()
        assert (each.predict_set(1 - NEW, allow_different_provenance=True) == wanted).all()
        for other in (scored(NEW, model="other"), NEW):
            with pytest.raises(ValueError, match="'m' for calibration"):
                each.predict_set(other)
    with pytest.raises(ValueError, match="'m' for real and 'other' for synthetic"):
        model.calibrate(scored(*REAL), scored(*SYNTHETIC, model="other"))
    with pytest.raises(ValueError, match="allow_unmatched_classes=True"):
        model.calibrate(scored(*REAL), replace(scored(*SYNTHETIC), classes=["owl", "ant", "Cat"]))
    bare = replace(scored(*SYNTHETIC), classes=())
    model = classifier(classes=CLASSES).calibrate(scored(*REAL, flip=True), bare)
    assert (model.predict_set(replace(scored(NEW), classes=())).numpy() == wanted).all()


def test_scores_and_probabilities_are_not_mixed():
    with pytest.raises(ValueError, match="Only one of real and synthetic"):
        classifier().calibrate(scored(*REAL), SYNTHETIC)
    with pytest.raises(ValueError, match="a score file holds scores"):
        classifier().calibrate(REAL).predict_set(gt.ScoreFile(1 - NEW))
    with pytest.warns(UserWarning, match="rows sum to 1"):
        classifier().calibrate(gt.ScoreFile(*REAL))


@pytest.mark.parametrize("score", ["lac", "aps", "raps"])
def test_the_command_and_a_loaded_model_go_on_where_the_saved_one_was(command, score):
    model = classifier(score=score, classes=CLASSES, penalty=0.1).calibrate(REAL, SYNTHETIC)
    model.predict_set(NEW)
    model.save("saved.json")
    wanted, loaded = model.predict_set(NEW), gt.load_calibration("saved.json", np.asarray)
    assert (loaded.predict_set(NEW) == wanted).all()
    assert repr(loaded.decision_) == repr(model.decision_)
    sets = command.json("predict saved.json new.csv", new=NEW_TABLE)["set"]
    assert sets == [model.classes_[row].tolist() for row in wanted]
    assert json.loads(Path("saved.json").read_text())["version"] == (1 if score == "lac" else 2)


def test_each_load_draws_afresh_unless_a_seed_was_asked_for(command):
    alike = np.tile(NEW, (10, 1))
    classifier(seed=None, classes=CLASSES).calibrate(REAL, SYNTHETIC).save("fresh.json")
    classifier(classes=CLASSES).calibrate(REAL, SYNTHETIC).save("seeded.json")
    for path, options, repeats in (
        ("fresh.json", {}, False),
        ("fresh.json", {"seed": 5}, True),
        ("seeded.json", {"seed": None}, False),
    ):
        first, second = (gt.load_calibration(path, **options).predict_set(alike) for _ in range(2))
        assert (first == second).all() == repeats
    assert "another --seed" in command.run("predict seeded.json new.csv", new=NEW_TABLE)[2]
    sizes = gt.load_calibration("fresh.json", seed=5).predict_set(NEW).sum(1).tolist()
    assert command.json("predict fresh.json new.csv --seed 5")["size"] == sizes
    assert "a column for each" in command.error("predict fresh.json new.csv", new="score,label\n0.5,owl\n")


def test_a_calibration_made_with_an_estimator_takes_its_outputs(tmp_path):
    real, synthetic = ((pd.DataFrame(x, columns=list("abc")), y) for x, y in (REAL, SYNTHETIC))
    classifier(np.asarray, classes=CLASSES).calibrate(real, synthetic).save(tmp_path / "f")
    assert (gt.load_calibration(tmp_path / "f").predict_set(NEW_TABLE).to_numpy() == expected()).all()


def test_classes_keep_their_type(tmp_path):
    classifier(score="lac", classes=[7, 1, 2]).calibrate((REAL[0], np.array([7, 1, 2])[REAL[1]])).save(
        tmp_path / "f"
    )
    assert gt.load_calibration(tmp_path / "f").classes_.tolist() == [7, 1, 2]


def test_what_the_command_saved(command):
    command.text("calibrate real.csv synthetic.csv --probabilities --out saved.json", **TABLES)
    assert (
        gt.load_calibration("saved.json").predict_set(NEW_TABLE).to_numpy() == expected(score="lac")
    ).all()
    scores = {role: (1 - x[CLASSES]).assign(label=x["label"]) for role, x in TABLES.items()}
    command.text("calibrate real.csv synthetic.csv --out saved.json", **scores)
    with pytest.raises(ValueError, match="Give score='lac'"):
        gt.load_calibration("saved.json", np.asarray)
    with pytest.warns(UserWarning, match="rows sum to 1"):
        gt.load_calibration("saved.json").predict_set(NEW)
    assert (
        gt.load_calibration("saved.json", np.asarray, score="lac").predict_set(NEW) == expected(score="lac")
    ).all()


def test_intervals_in_both_directions(command):
    real = {"y": range(1, 20), "p": 0}
    command.text("calibrate real.csv real.csv --target y --prediction p --out saved.json", real=real)
    new = pd.DataFrame({"age": [3], "p": [100]})
    assert gt.load_calibration("saved.json").predict_interval(new).to_numpy().tolist() == [[82, 118]]
    gt.ConformalRegressor(**LEVELS).calibrate((pd.Series([0] * 19, name="p"), real["y"])).save("saved.json")
    assert command.json("predict saved.json new.csv", new=new)["upper"] == [118]
    command.text("calibrate real.csv real.csv --column y --out saved.json")
    assert gt.load_calibration("saved.json").predict_set([18, 18.5]).tolist() == [True, False]
    in_set = gt.load_calibration("saved.json").predict_set(pd.DataFrame({"y": [18, 18.5]}))["in_set"]
    assert in_set.tolist() == [True, False]
    assert gt.load_calibration("saved.json", intervals=True).predict_interval([0]).tolist() == [[-18, 18]]


def test_version_1_opens():
    model = gt.load_calibration(Path(__file__).parents[1] / "files" / "calibration_v1.json")
    assert (model.classes_.tolist(), model.decision_.gespi.tolist()) == (["cat", "dog"], [0.8, math.inf])
    sets = model.predict_set([[0.8, 5], [0.81, 5]], allow_different_provenance=True)
    assert sets.tolist() == [[True, True], [False, True]]
