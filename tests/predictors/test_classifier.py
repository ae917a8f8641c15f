import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.predictors.made_up import (
    CLASSES,
    NEW,
    REAL,
    SYNTHETIC,
    classified,
    classifier,
    expected,
    named,
)


@pytest.mark.parametrize("nothing", [None, ([], []), (NEW[:0], [])])
def test_without_synthetic_data_it_is_split_conformal_prediction(nothing):
    model = classifier(score="lac", class_conditional=False).calibrate(REAL, nothing)
    assert model.decision_.gespi == np.sort(1 - REAL[0][np.arange(90), REAL[1]])[82 - 1]  # ceil(0.9 * 91)


@pytest.mark.parametrize("score", ["aps", "raps"])
def test_randomised_sets_cover_exactly_although_all_items_are_alike(score):
    """Only a fresh U for each item tells them apart. The coverage's sd is 0.3/sqrt(4000) from each sample."""
    row = [0.7, 0.2, 0.1]
    labels = np.random.default_rng(0).choice(3, (2, 4000), p=row)
    model = classifier(score=score, class_conditional=False).calibrate((np.tile(row, (4000, 1)), labels[0]))
    sets = model.predict_set(np.tile(row, (4000, 1)))
    assert sets[np.arange(4000), labels[1]].mean() == pytest.approx(0.9, abs=4 * 0.3 * (2 / 4000) ** 0.5)


def test_the_draws_follow_the_items_and_not_the_calls_or_batches():
    model = classifier(batch_size=7).calibrate(REAL, SYNTHETIC)
    first = model.predict_set(NEW[:20])
    with pytest.raises(ValueError, match=r"from item 7: .*NaN at position \(2, 0\)"):
        model.predict_set(np.where(np.arange(50)[:, None] == 9, np.nan, NEW))
    assert (np.r_[first, model.predict_set(NEW[20:])] == expected()).all()
    assert (model.predict_set(NEW) != expected()).any()
    assert (model.calibrate(REAL, SYNTHETIC).predict_set(NEW) == expected()).all()
    assert (expected(seed=1) != expected()).any()
    assert model.predict_set(NEW[:0]).shape == (0, 3)


def test_a_model_without_a_seed_records_the_one_that_repeats_it():
    model = classifier(seed=None).calibrate(REAL, SYNTHETIC)
    assert (model.predict_set(NEW) == expected(seed=model.decision_.seed)).all()


@pytest.mark.parametrize(
    ("classes", "container"),
    [(CLASSES, list), (CLASSES, pd.Categorical), ([3, 1, 2], torch.tensor), ([0.5, -1, 7], pd.DataFrame)],
)
def test_labels_of_any_kind(classes, container):
    real, synthetic = ((p, container([classes[j] for j in y])) for p, y in (REAL, SYNTHETIC))
    model = classifier(classes=classes).calibrate(real, synthetic)
    assert list(model.classes_) == classes
    assert (model.predict_set(NEW) == expected()).all()


def test_frames_are_matched_by_column_and_by_index():
    def framed(sample, columns):
        frame = pd.DataFrame(sample[0], columns=CLASSES).rename(index="item {}".format)
        labels = pd.Series(named(sample)[1], frame.index)
        return frame[columns].sample(frac=1, random_state=0), labels[::-1]

    real = framed(REAL, CLASSES)
    model = classifier().calibrate(real, framed(SYNTHETIC, CLASSES[::-1]))
    new = pd.DataFrame(NEW, columns=CLASSES, index=np.arange(50) * 2)
    assert model.predict_set(new[sorted(CLASSES)]).equals(pd.DataFrame(expected(), new.index, CLASSES))
    with pytest.raises(ValueError, match="no column for the class 'cat'"):
        model.predict_set(new[CLASSES[:2]])
    with pytest.raises(ValueError, match="has the class 'id'"):
        model.predict_set(new.assign(id=0))
    with pytest.raises(ValueError, match="indexes that do not match"):
        model.calibrate((real[0], real[1].rename(index=str.upper)))
    with pytest.warns(UserWarning, match="matched to their items by index"):
        model.calibrate((real[0].reset_index(drop=True), real[1].reset_index(drop=True)[::-1]))


def test_polars_frames_and_labels():
    real = pl.DataFrame(REAL[0], CLASSES), pl.Series(named(REAL)[1], dtype=pl.Categorical)
    model = classifier().calibrate(real, (pl.DataFrame(SYNTHETIC[0]), pl.Series(named(SYNTHETIC)[1])))
    new = pl.DataFrame(NEW, [f"p_{name}" for name in CLASSES])[:, ::-1]
    assert model.predict_set(new).equals(pl.DataFrame(expected(), CLASSES))
    assert model.decision_.to_frame().index.tolist() == CLASSES


@pytest.mark.parametrize("score", ["lac", None])
@pytest.mark.parametrize(("before", "after"), [("f4", "f8"), ("f8", "f4"), ("f4", "f4"), ("f8", "f8")])
def test_a_number_ties_with_itself_in_another_type(score, before, after):
    numbers = np.arange(1, 21) / 300
    model = classifier(score=score).calibrate(
        (np.tile(numbers.astype(before), (180, 1)), np.arange(180) % 20)
    )
    worse = numbers + (-1e-6 if score else 1e-6)
    sets = model.predict_set(np.array([numbers, worse], after))
    assert sets.tolist() == [[True] * 20, [False] * 20]


def test_a_pipeline_s_classes_and_features_are_matched_by_name():
    def framed(sample):
        return pd.DataFrame(sample[0], columns=list("abc")), named(sample)[1]

    pipeline = make_pipeline(StandardScaler(), LogisticRegression()).fit(*framed(classified(200, 3)))
    real, synthetic, new = framed(REAL), framed(SYNTHETIC), pd.DataFrame(NEW, columns=list("abc"))
    ready = classifier(score="lac", classes=sorted(CLASSES))
    ready.calibrate(*((pipeline.predict_proba(x), y) for x, y in (real, synthetic)))
    wanted = pd.DataFrame(ready.predict_set(pipeline.predict_proba(new)), columns=sorted(CLASSES))
    for estimator, classes in ((pipeline, None), (pipeline, CLASSES), (pipeline.predict_proba, CLASSES)):
        model = classifier(estimator, score="lac", classes=classes).calibrate(real, synthetic)
        assert model.predict_set(new.iloc[:, ::-1]).equals(wanted[classes or sorted(CLASSES)])
    model = classifier(pipeline, classes=["bee", *CLASSES]).calibrate(real, synthetic)
    assert model.predict_set(new)["bee"].all()


def test_a_function_is_given_the_columns_in_the_calibration_s_order():
    real, synthetic, new = (pd.DataFrame(x, columns=list("abc")) for x in (REAL[0], SYNTHETIC[0], NEW))
    model = classifier(np.asarray).calibrate((real, REAL[1]), (synthetic.iloc[:, ::-1], SYNTHETIC[1]))
    assert (model.predict_set(new.iloc[:, ::-1]).to_numpy() == expected()).all()
    with pytest.raises(ValueError, match="lacks the column 'a'"):
        model.predict_set(new.rename(columns={"a": "z"}))


def test_a_class_with_no_real_points_is_always_in_the_set():
    seen = REAL[1] < 2
    model = classifier(classes=CLASSES).calibrate((REAL[0][seen], REAL[1][seen]), named(SYNTHETIC))
    assert model.predict_set(NEW)[:, 2].all()
    assert "No real point has the class 'cat', so it is always in the set" in repr(model)


@pytest.mark.parametrize(
    ("options", "real", "message"),
    [
        ({}, named(REAL), "To name the columns, give classes="),
        ({}, (REAL[0], REAL[1] + 1), "has '3'.*give classes="),
        ({}, (pd.DataFrame(REAL[0], columns=CLASSES), REAL[1]), "give classes="),
        ({"classes": CLASSES[:2]}, REAL, "3 columns for the 2 classes"),
        ({}, (np.log(REAL[0]), REAL[1]), "give logits=True"),
        ({"score": "lac"}, (1 - REAL[0], REAL[1]), "sum to 2.*score=None"),
        ({}, (REAL[0][:, 0], REAL[1]), "a column a class"),
        ({}, (REAL[0], np.eye(3)[REAL[1]]), "one label or target an item"),
        ({}, (REAL[0], REAL[1][1:]), "90 items and 89 labels"),
        ({}, REAL[0], "must be a pair"),
        ({"estimator": LogisticRegression()}, REAL, "not fitted"),
        ({"estimator": StandardScaler()}, REAL, "with predict_proba"),
        ({"estimator": lambda _: NEW}, REAL, "50 rows for 90 items"),
    ],
)
def test_what_would_be_a_guess_is_refused(options, real, message):
    with pytest.raises(ValueError, match=message):
        classifier(**options).calibrate(real)


def test_classes_in_the_wrong_order_are_noticed(caplog):
    classifier(classes=CLASSES).calibrate(named(REAL))
    assert not caplog.text
    classifier(classes=sorted(CLASSES)).calibrate(named(REAL))
    assert "order of the model's outputs" in caplog.text


def test_settings_cannot_be_half_applied():
    model = classifier()
    assert not hasattr(model, "classes_")
    with pytest.raises(ValueError, match="not calibrated"):
        model.predict_set(NEW)
    with pytest.raises(AttributeError, match="Make a new"):
        model.alpha = 0.5


def test_the_study_has_the_spread_that_theory_gives():
    """With n real points, coverage is Beta(k, n + 1 - k), k = ceil(0.9 (n + 1)), whatever the scores."""
    labels = np.repeat([0, 1], [9, 19])
    model = classifier(classes=CLASSES).calibrate((REAL[0][:28], labels), (REAL[0][28:], REAL[1][28:]))
    results = model.simulate(2000, seed=0, device="cpu")
    assert results.groups == ("owl", "ant")
    coverage, sd = results["only_real", "coverage"].numpy(), np.sqrt(0.09 / np.array([11, 21]))
    assert (abs(coverage.mean(0) - 0.9) < 4 * sd / 2000**0.5).all()
    assert coverage.std(0) == pytest.approx(sd, rel=0.1)
    assert abs(np.corrcoef(coverage.T)[0, 1]) < 4 / 2000**0.5
    assert (model.simulate(5, n=3, device="cpu")["gespi", "size"] == 3).all()


def test_the_study_s_size_is_that_of_the_real_items_sets():
    results = classifier(score="lac").calibrate(REAL, SYNTHETIC).simulate(3, seed=0, device="cpu")
    sets = results["gespi", "threshold"][:, None].numpy() >= 1 - REAL[0]
    assert results["gespi", "size"].tolist() == pytest.approx(sets.sum(2).mean(1))
