"""A study file gives the trials of the study built by hand."""

import html
import json
from dataclasses import replace

import numpy as np
import pandas
import pytest
import torch

import gespi_torch as gt
from tests.runs.examples import CLASSES, LEVELS, POOLS, class_scores, compute, save_pools, scores, write_study

SIZES = {"n": 10, "n_synthetic": 30, **LEVELS}
LAMBDAS = [0.0, 0.5, 1.0, 1.5]


def run(folder, kind, **settings):
    compute(write_study(folder, POOLS, kind=kind, trials=150, keep_trials=True, **settings), folder / "out")
    return gt.load_run(folder / "out")


def assert_same(results, study):
    expected = gt.simulate(study, 150, seed=0, device="cpu")
    assert (results.keys(), results.groups) == (expected.keys(), expected.groups)
    assert results._about == expected._about
    for key in expected:
        assert torch.equal(results[key], expected[key])


def pool(file):
    return file.scores, file.labels


def test_conformal_with_every_point_of_a_sweep(tmp_path):
    real, synthetic = save_pools(tmp_path)
    sweep = {"alpha": [0.1, 0.3], "n": [9, 12], "guardrails": ["two-sided", "one-sided"]}
    points = run(tmp_path, "conformal", spi=True, n_test=20, sweep=sweep).points
    assert len(points) == 8
    for point, results in points:
        options = SIZES | point | {"spi": True, "n_test": 20, "classes": CLASSES}
        assert_same(results, gt.ConformalStudy(pool(real), pool(synthetic), **options))


def test_classes_are_matched_by_name(tmp_path):
    real, synthetic = class_scores(0), class_scores(1, 300)
    save_pools(
        tmp_path, real, gt.ScoreFile(synthetic.scores.flip(1), 2 - synthetic.labels, classes=CLASSES[::-1])
    )
    study = gt.ConformalStudy(pool(real), pool(synthetic), classes=CLASSES, **SIZES)
    assert_same(run(tmp_path, "conformal").at(), study)


def test_inputs_can_be_swept_and_be_numpy_files(tmp_path):
    arrays = {name: scores(seed, 60).numpy() for seed, name in enumerate(("real", "good", "poor"))}
    np.save(tmp_path / "real.npy", arrays["real"])
    np.savez(tmp_path / "both.npz", scores=arrays["good"], poor=arrays["poor"])
    sources = [{"path": "both.npz", "scores": name} for name in ("scores", "poor")]
    swept = run(tmp_path, "conformal", real="real.npy", sweep={"synthetic": sources})
    for label, name in (("both.npz (scores)", "good"), ("both.npz (poor)", "poor")):
        assert_same(swept.at(synthetic=label), gt.ConformalStudy(arrays["real"], arrays[name], **SIZES))


@pytest.mark.parametrize("grouped", [True, False])
def test_risk_takes_lambdas_costs_and_groups_from_the_files(tmp_path, grouped):
    real, synthetic = (
        scores(seed, size, 4).sort(descending=True).values / 4 for seed, size in ((0, 40), (1, 200))
    )
    ids, owners, costs = [f"item {i}" for i in range(40)], torch.arange(200) % 40, scores(2, 40, 4)
    save_pools(
        tmp_path,
        gt.ScoreFile(real, ids=ids, extras={"lambdas": LAMBDAS, "costs": costs}),
        gt.ScoreFile(synthetic, extras={"lambdas": LAMBDAS}, details={"groups": [ids[i] for i in owners]}),
    )
    groups = owners if grouped else None
    study = gt.RiskStudy(real, synthetic, LAMBDAS, 0.25, costs, synthetic_groups=groups, **SIZES)
    assert_same(run(tmp_path, "risk", bound=0.25, synthetic_groups=None if grouped else False).at(), study)


def test_win_rate(tmp_path):
    real, synthetic = save_pools(tmp_path, gt.ScoreFile(scores(0, 30, 2)), gt.ScoreFile(scores(1, 90, 2)))
    options = {"inner": 3, "alternative": "less"}
    study = gt.WinRateStudy(real.scores.unbind(1), synthetic.scores.unbind(1), **options, **SIZES)
    assert_same(run(tmp_path, "win_rate", **options).at(), study)


@pytest.mark.parametrize("own_pool", [True, False])
def test_outlier_with_and_without_a_synthetic_file(tmp_path, own_pool):
    real, synthetic = save_pools(
        tmp_path, *(gt.ScoreFile(scores(i, 200), torch.arange(200) < 20) for i in (0, 1))
    )
    options = {"contamination": 0.1, "trim": 0.1}
    study = gt.OutlierStudy(pool(real), pool(synthetic) if own_pool else None, **options, **SIZES)
    assert_same(run(tmp_path, "outlier", **options, **{} if own_pool else {"synthetic": None}).at(), study)


def head_files(folder):
    real = class_scores(0, shape=(2, 2, 3), details={"concepts": ["fur", "wings"]})
    synthetic = class_scores(
        1, 300, shape=(2, 2, 3), details={"concepts": ["wings", "fur"]}, classes=CLASSES[::-1]
    )
    return save_pools(folder, real, synthetic)


def test_permutation_on_one_head(tmp_path):
    real, synthetic = head_files(tmp_path)
    first, second = real.scores[:, 1, 1, 2:].T, synthetic.scores[:, 0, 1, 2:].T
    pools = (first[:, real.labels == 2], first[:, real.labels < 2])
    extra = (second[:, synthetic.labels == 0], second[:, synthetic.labels > 0])
    results = run(
        tmp_path, "permutation", x="owl", y=["cat", "dog"], concept="wings", head="L1H2", permutations=99
    )
    assert_same(results.at(), gt.PermutationStudy(pools, extra, features=["L1H2"], permutations=99, **SIZES))


def test_layers_that_an_ablation_left_out_are_not_tested(tmp_path):
    made = {"details": {"concepts": ["fur"]}, "provenance": {"measure": "ablation", "layers": [1]}}
    save_pools(tmp_path, *(class_scores(seed, shape=(1, 2, 2), **made) for seed in (0, 1)))
    options = {"x": "cat", "y": "dog", "permutations": 19}
    with pytest.raises(ValueError, match=r"L0H1 was not ablated.*\[1\]"):
        run(tmp_path, "permutation", head="L0H1", **options)
    assert run(tmp_path, "permutation", **options).at().groups == ("L1H0", "L1H1")


def test_permutation_under_the_null_on_all_heads(tmp_path):
    real, synthetic = head_files(tmp_path)
    pools = real.scores[real.labels == 1, 0].movedim(0, -1), None
    extra = synthetic.scores[synthetic.labels == 1, 1].movedim(0, -1), None
    names, options = (
        ["L0H0", "L0H1", "L0H2", "L1H0", "L1H1", "L1H2"],
        {"permutations": 99, "familywise": True},
    )
    results = run(tmp_path, "permutation", x=["dog"], y=["dog"], concept="fur", **options)
    assert_same(results.at(), gt.PermutationStudy(pools, extra, features=names, **options, **SIZES))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": "owls"}, "real.safetensors has no class 'owls'. Did you mean 'owl'"),
        ({"x": ["owl", "cat"]}, "'cat' is in both x and y"),
        ({"concept": None}, "several concepts.*fur, wings"),
        ({"concept": "wing"}, "Did you mean 'wings'"),
        ({"head": "L2H0"}, "run from L0H0 to L1H2"),
        ({"n": 51}, "fewer than n = 51.*replace = true"),
    ],
)
def test_a_bad_selection_is_named(tmp_path, changes, message):
    head_files(tmp_path)
    with pytest.raises(ValueError, match=message):
        run(tmp_path, "permutation", **{"x": "owl", "y": "cat", "concept": "fur"} | changes)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("kind", "real", "synthetic", "message"),
    [
        ("conformal", {}, {"classes": ("cat", "Dog", "owl")}, "the class 'Dog'.*Did you mean 'dog'"),
        (
            "conformal",
            {"provenance": {"model": "a"}},
            {"provenance": {"model": "b"}},
            "model is 'a' for real",
        ),
        ("conformal", {"labels": None}, {}, r"real.safetensors has scores of shape \(150, 3\)"),
        ("win_rate", {}, {}, "Give two a question"),
        ("risk", {}, {}, "does not give its lambdas"),
        (
            "risk",
            {"extras": {"lambdas": [1, 2, 3]}},
            {"extras": {"lambdas": [1, 2, 4]}},
            "lambdas of .* differ",
        ),
        ("risk", {"extras": {"lambdas": [1, 2, 3]}}, {"details": {"groups": ["x"] * 150}}, "made from 'x'"),
    ],
)
def test_files_that_do_not_belong_together_are_refused(tmp_path, kind, real, synthetic, message):
    save_pools(tmp_path, replace(class_scores(0), **real), replace(class_scores(1), **synthetic))
    with pytest.raises(ValueError, match=message):
        run(tmp_path, kind)


def write_tables(folder, **tables):
    for name, columns in tables.items():
        pandas.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
    return {name: f"{name}.csv" for name in tables}


def by_class(file, order):
    columns = {f"score_{CLASSES[j]}": file.scores[:, j] for j in order}
    return columns | {"label": [CLASSES[label] for label in file.labels]}


def test_tables_with_a_column_a_class_in_any_order(tmp_path):
    real, synthetic = class_scores(0), class_scores(1, 300)
    paths = write_tables(tmp_path, real=by_class(real, [0, 1, 2]), synthetic=by_class(synthetic, [2, 0, 1]))
    study = gt.ConformalStudy(pool(real), pool(synthetic), classes=CLASSES, **SIZES)
    assert_same(run(tmp_path, "conformal", **paths).at(), study)


def test_other_columns_are_not_taken_for_classes_and_numbered_labels_keep_their_numbers(tmp_path):
    real, synthetic, labels = scores(0, 100), scores(1, 100), torch.arange(100) % 2
    paths = write_tables(tmp_path, real={"age": scores(2, 100), "score": real, "label": labels})
    np.savez(tmp_path / "s.npz", scores=synthetic.numpy(), labels=labels.numpy())
    study = gt.ConformalStudy((real, labels), (synthetic, labels), classes=["no", "yes"], **SIZES)
    options = {"synthetic": "s.npz", "classes": ["no", "yes"]}
    with pytest.raises(ValueError, match="several columns of numbers: 'age', 'score'"):
        run(tmp_path, "conformal", **paths, **options)
    assert_same(
        run(tmp_path, "conformal", real={"path": "real.csv", "scores": "score"}, **options).at(), study
    )


def test_a_row_of_totals_is_dropped_on_request_and_the_run_says_what_it_read(gespi, tmp_path):
    real, synthetic = scores(0, 40).round(decimals=2), scores(1, 60)
    with_total = torch.cat([real, real.sum(0, keepdim=True).round(decimals=2)])
    paths = write_tables(tmp_path, real={"error": with_total}, synthetic={"error": synthetic})
    with pytest.raises(ValueError, match='summary_rows = "drop"'):
        run(tmp_path, "conformal", **paths)
    paths["real"] = {"path": "real.csv", "summary_rows": "drop"}
    assert_same(run(tmp_path, "conformal", **paths).at(), gt.ConformalStudy(real, synthetic, **SIZES))

    out = tmp_path / "out"
    read = json.loads((out / "run.json").read_text())["read"]
    assert read["real"] == [{"file": "real.csv", "rows": 40, "columns": ["error"], "left_out": 1}]
    for text in (gespi("report", out)[1], html.unescape((out / "report.html").read_text())):
        assert "Read 40 rows of real.csv, leaving out 1 more: column 'error'." in text
        assert "Read 60 rows of synthetic.csv: column 'error'." in text


def test_a_table_of_loss_curves_has_its_lambdas_for_a_header(tmp_path):
    curves = scores(0, 50, 4).sort(descending=True).values / 40
    write_tables(tmp_path, real=dict(zip(LAMBDAS, curves.T, strict=True)))
    source = {"path": "real.csv", "header": True}
    assert_same(
        run(tmp_path, "risk", real=source, synthetic=source).at(),
        gt.RiskStudy(curves, curves, LAMBDAS, **SIZES),
    )


@pytest.mark.parametrize("spell", [str, str.upper, " {} ".format])
def test_two_models_are_matched_by_their_columns(tmp_path, spell):
    new, old = scores(0, 50) + 0.3, scores(1, 50)
    synthetic = {spell("old"): old, spell("new"): new}
    paths = write_tables(tmp_path, real={"new": new, "old": old}, synthetic=synthetic)
    assert_same(run(tmp_path, "win_rate", **paths).at(), gt.WinRateStudy((new, old), (new, old), **SIZES))


def test_models_of_other_names_must_be_chosen(tmp_path):
    new, old = scores(0, 50) + 0.3, scores(1, 50)
    paths = write_tables(tmp_path, real={"new": new, "old": old}, synthetic={"old": old, "v2": new})
    with pytest.raises(ValueError, match=r"'new', 'old'.*'old', 'v2'"):
        run(tmp_path, "win_rate", **paths)
    paths["synthetic"] = {"path": "synthetic.csv", "scores": ["v2", "old"]}
    assert_same(run(tmp_path, "win_rate", **paths).at(), gt.WinRateStudy((new, old), (new, old), **SIZES))


def test_class_columns_in_another_letter_case(tmp_path):
    real, synthetic = class_scores(0), class_scores(1, 300)
    shouted = {name.upper(): column for name, column in by_class(synthetic, [2, 0, 1]).items()}
    paths = write_tables(tmp_path, real=by_class(real, [0, 1, 2]), synthetic=shouted)
    study = gt.ConformalStudy(pool(real), pool(synthetic), classes=CLASSES, **SIZES)
    assert_same(run(tmp_path, "conformal", **paths).at(), study)


@pytest.mark.parametrize("kind", ["conformal", "permutation"])
def test_yes_and_no_are_the_classes_true_and_false(tmp_path, kind):
    real, synthetic, labels = scores(0, 100), scores(1, 100), torch.arange(100) % 2
    paths = write_tables(
        tmp_path,
        real={"score": real, "label": np.array(["no", "yes"])[labels]},
        synthetic={"score": synthetic, "label": np.array(["FALSE", "TRUE"])[labels]},
    )
    if kind == "conformal":
        study = gt.ConformalStudy((real, labels), (synthetic, labels), classes=["no", "yes"], **SIZES)
    else:
        paths |= {"x": ["yes"], "y": ["no"]}
        study = gt.PermutationStudy((real[1::2], real[::2]), (synthetic[1::2], synthetic[::2]), **SIZES)
    assert_same(run(tmp_path, kind, **paths).at(), study)


def test_one_class_spelt_twice_is_not_two_groups(tmp_path):
    table = {"score": scores(0, 200), "label": ["yes", "no"] * 100}
    paths = write_tables(tmp_path, real=table, synthetic=table)
    with pytest.raises(ValueError, match="'yes' is in both x and y"):
        run(tmp_path, "permutation", x=["yes", "no"], y=["TRUE"], **paths)


def test_outlier_study_takes_neither_scores_nor_another_flag_for_its_marks(tmp_path):
    values, flags = scores(0, 200), torch.arange(200) < 20
    paths = write_tables(tmp_path, real={"anomaly": values, "flag": ["yes", "no"] * 100, "label": flags})
    paths["real"] = {"path": "real.csv", "scores": "anomaly"}
    study = gt.OutlierStudy((values, flags), None, contamination=0.1, **SIZES)
    assert_same(run(tmp_path, "outlier", synthetic=None, contamination=0.1, **paths).at(), study)


@pytest.mark.parametrize(
    ("column", "words"), [("is_outlier", (False, True)), ("label", ("normal", "anomaly"))]
)
def test_outliers_are_known_by_name_and_not_by_sorted_order(tmp_path, column, words):
    values, flags = scores(0, 200), torch.arange(200) < 20
    paths = write_tables(tmp_path, real={"score": values, column: [words[flag] for flag in flags.tolist()]})
    study = gt.OutlierStudy((values, flags), None, contamination=0.1, **SIZES)
    assert_same(run(tmp_path, "outlier", synthetic=None, contamination=0.1, **paths).at(), study)


@pytest.mark.parametrize(
    ("kind", "columns", "source", "message"),
    [
        ("outlier", {"score": [1, 2], "label": [1, -1]}, {}, "the label '-1'"),
        ("conformal", {"score": [1, "x", 3, 4]}, {}, "real.csv, row 3, column 'score': 'x' is not a number"),
        ("conformal", {"a": [0.5, 0.2], "b": [0.1, 0.3]}, {}, 'scores = "NAME"'),
        ("conformal", {"a": [1, 2], "b": [3, 4], "label": ["a", "c"]}, {}, "with each of 'a', 'c'"),
        (
            "conformal",
            {"a": [1, 2], "b": [3, 4], "label": ["x", "y"]},
            {"scores": ["a", "b"]},
            "it is unclear",
        ),
        ("conformal", {"score": [1, 2], "label": ["x", "y"]}, {}, "only numbers them. Add classes ="),
        ("conformal", {}, {"path": "real.safetensors", "scores": "a"}, "is a score file"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, kind, columns, source, message):
    save_pools(tmp_path, synthetic=class_scores(1, shape=(), classes=()))
    write_tables(tmp_path, real=columns)
    with pytest.raises(ValueError, match=message):
        run(tmp_path, kind, real={"path": "real.csv"} | source)


def test_a_summary_too_long_to_hold_is_refused(tmp_path):
    save_pools(tmp_path, *(gt.ScoreFile(scores(0, 1000), torch.arange(1000) % 100),) * 2)
    with pytest.raises(ValueError, match="over 500,000 rows"):
        run(tmp_path, "conformal", n=2, n_synthetic=2, sweep={"epsilon": [i / 2000 for i in range(1000)]})
