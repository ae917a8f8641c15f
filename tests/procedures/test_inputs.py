"""Users' data in every container, layout, order and precision."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import gespi_torch as gt
from gespi_torch.core.precision import restored

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LEVELS = {"alpha": 0.05, "epsilon": 0.02}
WIDE = {"alpha": 0.2, "epsilon": 0.1}
NONE = ([], [])


def series(values, rng):
    """Under text labels, in an order of its own."""
    return pd.Series(values, index=[f"item {i}" for i in range(len(values))]).iloc[
        rng.permutation(len(values))
    ]


FORMS = {
    "list": lambda values, rng: values.tolist(),
    "float32 array": lambda values, rng: values.astype("f"),
    "tensor": lambda values, rng: torch.tensor(values),
    "float32 tensor": lambda values, rng: torch.tensor(values, dtype=torch.float32, requires_grad=True),
    "list of tensors": lambda values, rng: list(torch.tensor(values, requires_grad=True)),
    "sparse tensor": lambda values, rng: torch.tensor(values).to_sparse(),
    "either precision": lambda values, rng: values.astype(rng.choice(["f", "d"])),
    "series": series,
    "float32 series": lambda values, rng: series(values, rng).astype("Float32"),
    "frame": lambda values, rng: series(values, rng).to_frame("score"),
    "polars series": lambda values, rng: pl.Series(values),
    "polars frame": lambda values, rng: pl.DataFrame({"score": values.astype("f")}),
    "arrow table": lambda values, rng: pa.table({"score": values}),
}
# Each takes two real arrays of 6 points and two synthetic ones of 4, so that all splits are enumerated.
ALL = {"permutations": 10**6, **WIDE}
CALLS = {
    "conformal": lambda a, b, c, d: gt.conformal_threshold(a, c, **WIDE),
    "pac": lambda a, b, c, d: gt.pac_threshold(a, c, coverage=0.5, **WIDE),
    "mean": lambda a, b, c, d: gt.mean_interval(a, c, bounds=(0, 0.9), **WIDE),
    "quantile": lambda a, b, c, d: gt.quantile_interval(a, c, **WIDE),
    "regression": lambda a, b, c, d: gt.conformal_interval((a, b), (c, d), [1.0], **WIDE),
    "median": lambda a, b, c, d: gt.median_test(a, c, median=0.3, **WIDE),
    "win rate": lambda a, b, c, d: gt.win_rate_test((a, b), (c, d), **WIDE),
    "permutation": lambda a, b, c, d: gt.permutation_test((a, d), NONE, **ALL),
    "paired": lambda a, b, c, d: gt.permutation_test((a, b), (c, d), paired=True, **ALL),
    "scan": lambda a, b, c, d: gt.permutation_scan((a, b), NONE, alternative="two-sided", **ALL),
    "outlier": lambda a, b, c, d: gt.outlier_test(a, c, b, **WIDE),
    "multiple": lambda a, b, c, d: gt.multiple_test(a, b, "hochberg", alpha=0.6, epsilon=0.3),
}


@pytest.mark.parametrize("call", CALLS)
def test_the_same_data_in_any_form_and_order_give_the_same_decision(call):
    rng = np.random.default_rng(list(CALLS).index(call))
    for _ in range(2):
        data = [rng.integers(0, 10, size) / 10 for size in (6, 6, 4, 4)]
        expected = CALLS[call](*data).to_frame()
        for name, form in FORMS.items():
            real, synthetic = rng.permutation(6), rng.permutation(4)
            rows = real, real, synthetic, synthetic
            found = CALLS[call](
                *(form(x[order], rng) for x, order in zip(data, rows, strict=True))
            ).to_frame()
            wanted = expected.iloc[real] if len(expected) > 1 else expected
            np.testing.assert_allclose(
                found.sort_index().to_numpy(float), wanted.to_numpy(float), atol=1e-6, err_msg=name
            )


def test_a_frame_of_one_column_is_one_family():
    p = pd.DataFrame({"p": [0.04] * 20})
    decision = gt.multiple_test(p, p, **LEVELS)
    assert decision.gespi.tolist() == [False] * 20
    assert decision.family_size == 20


COLUMN = np.full((20, 1), 0.04)


@pytest.mark.parametrize(
    "call",
    [
        lambda **axis: gt.multiple_test(COLUMN, COLUMN, **LEVELS, **axis),
        lambda **axis: gt.outlier_test(range(99), [], COLUMN, method="holm", **LEVELS, **axis),
        lambda **axis: gt.conformal_threshold(range(15), COLUMN, **LEVELS, **axis),
        lambda **axis: gt.win_rate_test((COLUMN, COLUMN), NONE, **LEVELS, **axis),
        lambda **axis: gt.conformal_interval((COLUMN, COLUMN), NONE, [1.0], **LEVELS, **axis),
    ],
)
def test_an_array_of_one_column_keeps_its_reading_and_warns(call):
    with pytest.warns(UserWarning, match=r"batch of 20 separate.*one set of 20.*axis=0") as caught:
        assert call().batch_size == 20
    assert [warning.filename for warning in caught] == [__file__]
    assert call(axis=-1).batch_size == 20
    assert call(axis=0).batch_size == 1


def test_a_column_that_has_one_reading_needs_no_warning():
    assert gt.conformal_threshold(COLUMN, np.zeros((99, 1)), **LEVELS).gespi.shape == ()
    assert gt.outlier_test(np.zeros((20, 9)), [], COLUMN, method="holm", **LEVELS).batch_size == 20


def table(rows, seed=0, columns="abc"):
    values = np.random.default_rng(seed).normal(10 * np.arange(len(columns)), size=(rows, len(columns)))
    return pd.DataFrame(values, columns=list(columns))


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_rows_are_points_where_nothing_else_fits(library):
    real, synthetic = table(15), table(200, 1)
    decision = gt.mean_interval(library(real), library(synthetic[["c", "a", "b"]]), **LEVELS)
    assert decision.gespi.tolist() == [
        gt.mean_interval(real[x], synthetic[x], **LEVELS).gespi.tolist() for x in "abc"
    ]
    assert decision.to_frame().gespi_low.to_dict() == dict(
        zip("abc", decision.gespi.low.tolist(), strict=True)
    )
    assert decision.to_polars()["label"].to_list() == decision.to_dict()["labels"][0] == ["a", "b", "c"]
    assert "\n  b  [" in str(decision)
    with pytest.raises(ValueError, match="same columns, but only one has 'c'"):
        gt.mean_interval(library(real), library(table(200, columns="abd")), **LEVELS)


@pytest.mark.parametrize(
    ("library", "other"), [(pd.DataFrame, "text"), (pl.from_pandas, "text"), (pd.DataFrame, pd.Timestamp(0))]
)
def test_a_column_that_holds_no_numbers_is_named(library, other):
    with pytest.raises(ValueError, match="its column 'id' does not"):
        gt.mean_interval(library(table(15).assign(id=other)), [], axis=0, **LEVELS)


def test_ways_to_give_no_data():
    assert gt.mean_interval(table(15), pd.DataFrame(), axis=0, **LEVELS).gespi.shape == (3,)
    with pytest.raises(ValueError, match=r"is None. For no data, give \[\]"):
        gt.mean_interval(range(15), None, **LEVELS)


def test_frames_with_two_readings_warn_until_axis_settles_it():
    with pytest.warns(UserWarning, match=r"40 sets of 3 points.*3 sets of 40.*axis=0"):
        assert gt.mean_interval(table(40), table(40, 1), **LEVELS).gespi.shape == (40,)
    assert gt.mean_interval(table(40), table(40, 1), axis=0, **LEVELS).gespi.shape == (3,)
    groups = table(15, columns="abcd"), table(15, 1, "abcd")
    with pytest.warns(UserWarning, match="axis=0"):
        assert gt.permutation_scan(groups, NONE, permutations=9, **LEVELS).family_size == 15
    assert gt.permutation_scan(groups, NONE, permutations=9, axis=0, **LEVELS).family_size == 4
    wide = [pd.DataFrame(x.to_numpy().T) for x in (table(15), table(200))]
    assert gt.mean_interval(*wide, **LEVELS).gespi.shape == (3,)


def test_answers_for_points_come_back_in_the_layout_of_their_frame():
    p = pd.DataFrame({"u": [0.001, 0.9, 0.02], "v": [0.5, 0.01, 0.5]}, index=["x", "y", "z"])
    decision = gt.multiple_test(p, p.iloc[::-1, ::-1], axis=0, **LEVELS)
    assert decision.to_frame().pooled.unstack().equals(p <= 0.02)
    assert decision.gespi.tolist() == (p <= 0.02).to_numpy().tolist()
    real, synthetic, test = table(30), table(99), table(2)
    sets = gt.conformal_interval((real, real), (synthetic, synthetic), test, **LEVELS).gespi
    assert sets.low.tolist() == test.to_numpy().tolist()


BEFORE = pd.Series(np.arange(10) * 10.0, index=list("abcdefghij"))
AFTER = (BEFORE + 1)[::-1]


def test_series_are_paired_by_their_index():
    assert gt.permutation_test((AFTER, BEFORE), NONE, paired=True, **LEVELS).p_real == 1 / 1024
    assert gt.win_rate_test((AFTER, BEFORE), NONE, **LEVELS).p_real == 1 / 1024
    assert gt.residual_scores(AFTER, BEFORE).tolist() == [1] * 10
    assert gt.prediction_intervals(BEFORE, 0, upper=AFTER).length.tolist() == [1] * 10
    counts = gt.binomial_test((BEFORE, AFTER), (0, 0), **LEVELS)
    assert counts.to_frame().p_real["b"] == gt.binomial_test((10, 11), (0, 0), **LEVELS).p_real
    assert counts.n == {"least": 1, "most": 91}
    wins = gt.wrap(lambda data, level: (data[0].to_numpy() > data[1].to_numpy()).all(), "rejections")
    assert wins((AFTER, BEFORE), (AFTER, BEFORE), **LEVELS).pooled


def test_targets_meet_their_own_intervals():
    decision = gt.conformal_interval((AFTER, BEFORE), NONE, BEFORE, **WIDE)
    for sets in (decision.gespi, decision.to_numpy().only_real, gt.prediction_intervals(BEFORE, 1)):
        assert sets.contains(AFTER).tolist() == sets.contains(AFTER.to_frame()).tolist() == [True] * 10
        assert not sets.contains(AFTER.to_numpy()).any()
    test = table(4)
    sets = gt.conformal_interval((table(30), table(30)), NONE, test, **WIDE).gespi
    assert sets.contains(test.iloc[::-1, ::-1]).all()


def test_indexes_that_do_not_match_give_way_to_position():
    def wins(a, b):
        return gt.win_rate_test((a, b), NONE, **LEVELS)

    assert wins(BEFORE + 1, pd.Series(BEFORE.to_numpy())).p_real == 1 / 1024
    with pytest.warns(UserWarning, match=r"only one has 'z'.*by position"):
        assert wins(BEFORE + 1, BEFORE.rename({"a": "z"})).p_real == 1 / 1024
    with pytest.warns(UserWarning, match="labels repeat"):
        wins(pd.Series([1, 2, 3], list("aab")), pd.Series([1, 2, 3], list("aba")))
    numbered = pd.Series(BEFORE.to_numpy())
    assert "matched with real a by index" in str(wins(numbered + 1, numbered[::-1]))


def test_strata_follow_the_index_of_their_data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": list("uuuvvv" * 2), "value": rng.normal(size=12)})
    x, y = data[::2], data[1::2]

    def p(strata):
        return gt.permutation_test((x.value, y.value), NONE, strata=strata, **LEVELS).p_real

    expected = p((list(x.site), list(y.site)))
    assert expected != p((list(x.site[::-1]), list(y.site)))
    assert p((x.site[::-1], y[["site"]])) == p((data.site, [])) == expected


def test_a_gate_follows_the_labels_of_its_decision():
    real, synthetic = table(15), table(200, 1).assign(a=-50.0)
    decision = gt.conformal_threshold(real, synthetic, **LEVELS)
    gated = gt.gate(decision, real[["c", "b", "a"]], synthetic, level=0.01, permutations=499, seed=0)
    assert gated.gespi.isinf().tolist() == [True, False, False]


def test_float32_keeps_the_ties_of_float64():
    x, y = torch.tensor([0.8, 0.4, 0.3, 0.9]), torch.tensor([0.2, 0.2, 0.5, 0.2])
    assert gt.permutation_test((x, y), NONE, **LEVELS).p_real == 6 / 70
    assert gt.win_rate_test((torch.full((12,), 0.1), [0.1] * 12), NONE, **LEVELS).p_real == 1
    assert gt.outlier_test(torch.full((99,), 0.7), [], [0.7], **LEVELS).p_real == 1
    assert gt.prediction_sets([0.7], gt.conformal_threshold(torch.full((99,), 0.7), [], **LEVELS))


@pytest.mark.parametrize(
    "stored",
    [
        lambda k: (k / 10).float(),
        lambda k: k.float() * 0.1,
        lambda k: k.float() / 30,
        lambda k: (k / 100 + 1234).float(),
        lambda k: (k * 1e-9).float(),
        lambda k: (k / 10).half(),
        lambda k: (k.float() - k.float().mean()) / k.float().std(),
    ],
    ids=["tenths", "multiplied", "thirtieths", "offset", "tiny", "half", "standardised"],
)
def test_rounded_steps_tie_as_whole_numbers_do(stored):
    steps = torch.from_numpy(np.random.default_rng(0).integers(0, 10, (300, 10))).double()

    def p(values):
        return gt.permutation_test(values.split([4, 6], 1), NONE, seed=0, **LEVELS).p_real

    assert torch.equal(p(stored(steps)), p(steps))


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_a_float32_column_keeps_its_ties_beside_wider_ones(library):
    x, y = (
        library(pd.DataFrame({"rating": np.float32(ratings), "age": [30, 41, 25, 60]}))
        for ratings in ([0.8, 0.4, 0.3, 0.9], [0.2, 0.2, 0.5, 0.2])
    )
    assert gt.permutation_test((x, y), NONE, axis=0, **LEVELS).p_real[0] == 6 / 70


def test_measurements_that_use_all_their_digits_are_left_alone():
    values = torch.from_numpy(np.random.default_rng(0).normal(size=(500, 40)).astype("f"))
    saturated = 1 - (values > 1) * 2.0**-24
    for sample in (values, values.relu(), values.bfloat16().float(), saturated):
        assert restored(sample)[0] is sample


def test_large_whole_numbers_stay_apart():
    b = np.full(10, 1_700_000_000_000_000_000)
    assert gt.win_rate_test((b + 1, b), NONE, **LEVELS).p_real == 1 / 1024
    assert gt.permutation_test((b + 1, b), NONE, paired=True, **LEVELS).p_real == 1 / 1024
    assert gt.median_test((b + 1).astype("u8"), [], median=int(b[0]), **LEVELS).p_real == 1 / 1024
    assert gt.outlier_test(b, [], b[:1] + 1, **LEVELS).p_real == 1 / 11
    with pytest.warns(UserWarning, match=r"real has whole numbers beyond 2\^53"):
        gt.quantile_interval(b + 1, [], **LEVELS)
    with pytest.warns(UserWarning, match=r"beyond 2\^53"):
        gt.win_rate_test((b + 1, b.astype(float)), NONE, **LEVELS)


@pytest.mark.parametrize(
    ("alpha", "n"), [(1 - 0.9, 9), (1 / 3, 2), (1 - torch.tensor(0.95), 19), (torch.tensor(0.01).item(), 99)]
)
def test_a_level_by_arithmetic_is_the_level_meant(alpha, n):
    assert gt.conformal_threshold(range(1, n + 1), [], alpha=alpha, epsilon=0).gespi == n


def test_labels_by_name():
    scores, names = [1.0] * 19 + [2.0] * 19, ["ant"] * 19 + ["owl"] * 19
    for labels, classes in [
        (names, ["owl", "ant", "cat"]),
        (pd.Categorical(names), np.array(["owl", "ant", "cat"])),
        ([2] * 19 + [1] * 19, range(1, 4)),
    ]:
        decision = gt.conformal_threshold(scores, [], real_labels=labels, classes=classes, **LEVELS)
        assert decision.to_frame().gespi.to_dict() == dict(zip(classes, [2, 1, np.inf], strict=True))
    assert "No real point has the class '3', so it is always in the set." in decision.notes
    with pytest.raises(ValueError, match=r"classes=\[...\]"):
        gt.conformal_threshold(scores, [], real_labels=names, **LEVELS)
    assert "classes=[...]" in str(gt.conformal_threshold(scores, [], real_labels=[1] * 38, **LEVELS))


def test_a_split_frame_and_its_labels_need_no_recipe():
    p = pd.DataFrame(
        {"owl": [0.75] * 19 + [0.5] * 19, "ant": [0.25] * 19 + [0.5] * 19}, index=range(76, 0, -2)
    )
    labels = pd.Series(["ant"] * 19 + ["owl"] * 19, index=p.index)[::-1]
    for score in (gt.lac_scores, lambda *given, **more: gt.raps_scores(*given, u=1, **more)):
        every = score(p)
        assert torch.equal(score(p, labels=labels), torch.cat([every[:19, 1], every[19:, 0]]))
    decision = gt.conformal_threshold(1 - p, [], real_labels=labels, **LEVELS)
    assert decision.to_frame().gespi.to_dict() == {"owl": 0.5, "ant": 0.75}
    assert gt.prediction_sets(pd.DataFrame({"ant": [0.6], "owl": [0.6]}), decision).tolist() == [
        [True, False]
    ]


def test_a_square_batch_of_scores_warns_only_if_it_could_be_a_table():
    real, labels = np.zeros((4, 4)), [0, 1, 0, 1]
    batch = gt.conformal_threshold(real, real[:, :2], real_labels=labels, synthetic_labels=[0, 1], **LEVELS)
    assert batch.gespi.shape == (4, 2)
    with pytest.warns(UserWarning, match="a score for every label"):
        gt.conformal_threshold(real, [], real_labels=labels, **LEVELS)


def test_one_class_seen_does_not_speak_for_the_others():
    decision = gt.conformal_threshold(range(30), [], real_labels=[0] * 30, **LEVELS)
    with pytest.raises(ValueError, match="Calibrate with classes=2"):
        gt.prediction_sets([[1.0, 99.0]], decision)
    with pytest.warns(UserWarning, match="classes=2"):
        gt.prediction_sets([[1.0, 99.0]], decision.gespi)
    decision = gt.conformal_threshold(range(30), [], real_labels=[0] * 30, classes=2, **LEVELS)
    assert gt.prediction_sets([[1.0, 99.0]], decision).all()


def test_answers_beside_numpy_and_pandas():
    scores = np.arange(19.0)
    assert (scores <= gt.conformal_threshold(scores, [], **LEVELS).to_numpy().gespi).all()
    genes = pd.DataFrame({"p": [0.9, 0.001]}, index=["myc", "tp53"])
    decision = gt.multiple_test(genes.p, genes.p, **LEVELS)
    assert (
        list(genes[decision.to_frame().gespi].index)
        == list(genes[decision.to_numpy().gespi].index)
        == ["tp53"]
    )
    assert str(decision.to_numpy()) == str(decision)
    assert isinstance(gt.mean_interval(table(9), table(20), **LEVELS).to_numpy().gespi.low, np.ndarray)


def mean_above(data, level):
    return np.asarray(data["x"] if hasattr(data, "columns") else data).mean() > 2


@pytest.mark.parametrize(
    "container",
    [pl.Series, pa.array, pd.array, lambda x: pl.DataFrame({"x": x}), lambda x: pa.table({"x": x})],
)
def test_wrap_pools_other_containers_and_can_be_pickled(container):
    test = pickle.loads(pickle.dumps(gt.wrap(mean_above, "rejections")))
    decision = pickle.loads(pickle.dumps(test(container([1, 2]), container([5.5, 5.5, 5.5]), **LEVELS)))
    assert (decision.only_real, decision.pooled, decision.n, decision.n_synthetic) == (False, True, 2, 3)
    for call in (test, gt.mean_interval):
        with pytest.raises(ValueError, match=r"real has (a missing value in row|NaN at position) \(?1"):
            call(container([1, None, 3]), container([1]), **LEVELS)


def test_rounding_just_past_a_bound_is_accepted():
    above = torch.tensor([1.0000001, 0.0])
    assert gt.lac_scores(above).tolist() == [0, 1]
    assert gt.multiple_test(above, above, **LEVELS).gespi.tolist() == [False, True]
    assert gt.risk_threshold(above.expand(19, 2), [], [0, 1], **LEVELS).gespi == 1
    assert gt.mean_interval(above, [], bounds=(0, 1), **LEVELS).gespi == (0, 1)
    with pytest.raises(ValueError, match=r"probabilities is 1\.00001 "):
        gt.lac_scores(torch.tensor([1.00001, 0.0]))


def test_calls_on_arrays_load_no_frame_library():
    program = (
        "import sys, torch, gespi_torch as gt\n"
        "x, levels = torch.arange(8) / 10, {'alpha': 0.2, 'epsilon': 0.1}\n"
        "repr(gt.permutation_test((x, x), ([], []), permutations=9, **levels))\n"
        "gt.conformal_threshold(x, [], real_labels=['a'] * 8, classes=['a'], **levels).to_dict()\n"
        "assert not {'pandas', 'polars', 'pyarrow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
