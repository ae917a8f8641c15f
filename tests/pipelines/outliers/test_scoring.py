import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KernelDensity, LocalOutlierFactor
from sklearn.pipeline import make_pipeline

import gespi_torch as gt
from gespi_pipelines.outliers import detectors, score_table
from gespi_torch.files.scores import require_same_provenance
from tests.pipelines.outliers.made_up import FirstFeature, sensors

QUICK = {"seed": 0, "detector": FirstFeature()}


def test_against_scikit_learn_on_the_rows_left_out(monkeypatch):
    monkeypatch.setattr(detectors, "_CELLS_AT_ONCE", 5000)  # several pieces
    table = sensors(300, 60)
    file = score_table(table, n_train=100, contamination=0.05, detector="KernelDensity", seed=0)
    held_out = table["id"].isin(file.ids).to_numpy()
    training = table[~held_out]
    assert (len(training), training["outlier"].sum()) == (100, 5)
    numbers = ["heat", "load"]
    scaled = (table[numbers] - training[numbers].mean()) / training[numbers].std(ddof=0)
    matrix = np.hstack([scaled, pd.get_dummies(table["site"])])
    direct = -KernelDensity().fit(matrix[~held_out]).score_samples(matrix[held_out])
    np.testing.assert_allclose(file.scores, direct, rtol=1e-9)
    assert file.labels.tolist() == table["outlier"][held_out].tolist()


@pytest.mark.parametrize(
    "detector",
    ["isolation-forest", "LocalOutlierFactor", "one_class_svm", make_pipeline(PCA(2), LocalOutlierFactor())],
)
def test_larger_is_stranger(detector):
    file = score_table(sensors(400, 40), n_train=200, contamination=0.02, detector=detector, seed=0)
    assert roc_auc_score(file.labels, file.scores) > 0.95


def test_the_seed_repeats_the_scores_and_the_users_detector_is_left_alone():
    table, forest, state = sensors(100, 10), IsolationForest(n_estimators=5), np.random.get_state()[1].copy()
    first = score_table(table, detector=forest)
    again = score_table(table, detector=forest, seed=first.provenance["seed"])
    assert torch.equal(first.scores, again.scores)
    assert first.ids == again.ids != score_table(table, detector=forest).ids
    assert forest.random_state is None
    assert not hasattr(forest, "estimators_")
    assert (np.random.get_state()[1] == state).all()


def test_files_scored_by_one_detector_are_comparable_and_others_are_not():
    train = sensors(100, 5, seed=1)
    first, second = (score_table(sensors(30, seed=x), train=train, **QUICK) for x in (2, 3))
    require_same_provenance(first, second, flag="")
    assert len(first.ids) == 30
    other = score_table(sensors(30, seed=3), train=sensors(100, 5, seed=4), **QUICK)
    with pytest.raises(ValueError, match="training rows"):
        require_same_provenance(first, other, flag="")
    with pytest.raises(ValueError, match="same rows"):
        score_table(train, train=train[::-1], **QUICK)


def test_every_form_of_a_table_gives_the_same_scores(tmp_path):
    table = sensors(80, 20).drop(columns=["id", "site"])
    matrix, flags = table[["heat", "load"]].to_numpy(), table["outlier"].to_numpy()
    table.to_csv(tmp_path / "index.csv")
    table.to_csv(tmp_path / "german.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    table.to_parquet(tmp_path / "table.parquet")
    np.savez(
        tmp_path / "x.npz", X=matrix, y=flags[:, None], row=np.arange(100) ** 2, columns=["heat", "load"]
    )
    options = {"detector": "KernelDensity", "contamination": 0.1, "seed": 0}
    expected = score_table(table, **options)
    for form in [*tmp_path.iterdir(), (matrix, flags), (table[["heat", "load"]], flags.tolist())]:
        file = score_table(form, **options)
        assert torch.equal(file.scores, expected.scores), form
        assert torch.equal(file.labels, expected.labels), form


def test_labels_in_words_and_a_table_without_a_header(tmp_path):
    table = sensors(60, 20).drop(columns="id")
    words = table.assign(outlier=["normal."] * 60 + ["smurf.", "neptune."] * 10)
    words.to_csv(path := tmp_path / "kdd.gz", header=False, index=False)
    expected = score_table(table, **QUICK).labels
    assert torch.equal(score_table(path, label=4, inlier="normal.", **QUICK).labels, expected)
    assert torch.equal(score_table(path, label=4, outlier=["Smurf.", "neptune."], **QUICK).labels, expected)
    with pytest.raises(ValueError, match=r"kdd.gz, column '4', holds 'neptune.', .*--inlier"):
        score_table(path, label=4, **QUICK)
    with pytest.raises(ValueError, match="has no label 'normal'"):
        score_table(path, label=4, inlier="normal", **QUICK)


def test_ids_notes_and_labels_are_not_features():
    table = sensors(60, 20).assign(note=[f"seen {i}" for i in range(80)], empty=None, zone=[1, 2] * 40)
    features = score_table(table, **QUICK).provenance["features"]
    assert features == {"numbers": ["heat", "load", "zone"], "text": ["site"]}
    features = score_table(table, text="zone", drop=["Load"], **QUICK).provenance["features"]
    assert features == {"numbers": ["heat"], "text": ["site", "zone"]}


def test_a_gap_is_refused_dropped_or_filled_with_the_training_median():
    train, table = sensors(51, seed=1), sensors(3, seed=2)
    table.loc[1, "heat"] = np.nan
    with pytest.raises(ValueError, match=r"table, row 1, column 'heat': the cell is empty.*--impute"):
        score_table(table, train=train, **QUICK)
    assert score_table(table, train=train, missing="drop", **QUICK).ids == ("s0000", "s0002")
    filled, heat = score_table(table, train=train, missing="impute", **QUICK).scores[1], train["heat"]
    assert filled == pytest.approx((heat.median() - heat.mean()) / heat.std(ddof=0))


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        ("2O.5", {"missing": "impute"}, "row 7, column 'heat': '2O.5' is not a number"),
        ("inf", {}, "row 7, column 'heat': 'inf' is too large"),
        ("1", {"n_train": 100}, "100 rows, too few for n_train"),
        ("1", {"contamination": 0.5}, "20 outliers, and these sizes need 25"),
        ("1", {"contamination": 5}, "write 0.05"),
        ("1", {"detector": "IsolationForrest"}, "Did you mean 'IsolationForest'"),
        ("1", {"detector": IsolationForest}, "Give a name, or an estimator"),
        ("1", {"parameters": {"n_estimator": 5}}, "Did you mean 'n_estimators'"),
        ("1", {"parameters": {"n_estimators": -5}}, "cannot be fitted on 50 rows"),
        ("1", {"columns": ["heat", "outlier"]}, "holds the labels"),
        ("1", {"drop": "haet"}, "has no column 'haet'"),
    ],
)
def test_bad_input_is_named(cell, options, message):
    table = sensors(80, 20).astype({"heat": str})
    table.loc[7, "heat"] = cell
    with pytest.raises(ValueError, match=message):
        score_table(table, **options)


def test_minus_one_is_not_guessed_to_be_the_outliers():
    table = sensors(80, 20).replace({"outlier": {0: 1, 1: -1}})
    with pytest.raises(ValueError, match="holds '-1', '1'"):
        score_table(table, **QUICK)
    file = score_table(table, outlier=-1, contamination=0, **QUICK)
    assert file.labels.sum() == 20


def test_the_credit_card_file_has_its_own_names_and_no_row_number_among_its_features(shared_data, tmp_path):
    out = tmp_path / "scores.safetensors"
    score_table(shared_data / "outliers/creditcard.npz", out=out, n_train=2000, contamination=0.05, seed=0)
    file = gt.load_scores(out)
    names = np.load(shared_data / "outliers/creditcard.npz")["columns"].tolist()
    assert file.provenance["features"] == {"numbers": names, "text": []}
    assert (len(file.ids), file.labels.sum()) == (28_492, 392)
    assert roc_auc_score(file.labels, file.scores) > 0.9


@pytest.mark.parametrize("form", ["({})", "{}-", "${}", "{} %"])
def test_dressed_up_numbers_are_refused_rather_than_left_out(form):
    table = sensors(80, 20)
    with pytest.raises(ValueError, match=r"row 0, column 'heat': .* has .* Give bare numbers"):
        score_table(table.assign(heat=table["heat"].map(form.format)), **QUICK)


def test_rows_of_both_tables_are_not_fitted_on():
    train, table = sensors(100, seed=1, prefix="t"), sensors(30, seed=2)
    file = score_table(table, train=pd.concat([table[:10], train]), **QUICK)
    assert torch.equal(file.scores, score_table(table, train=train, **QUICK).scores)
