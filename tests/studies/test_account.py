import json
import math

import torch

import gespi_torch as gt
from tests.report.made_up import AWKWARD, Given, binomial, given, uniform


def test_results_say_what_was_simulated():
    results = binomial(guardrails="one-sided")
    mean = results.summary()["mean"].iloc[-1]
    for text in (str(results), results._repr_html_()):
        for part in ("300 trials of BinomialStudy", "n = 50 real, N = 500 synthetic", "guardrail alone"):
            assert part in text
        assert f"{mean:.4g}" in text
    stored = results.to_dict()
    assert (stored["n"], stored["n_synthetic"], stored["seed"], stored["alpha"]) == (50, 500, 0, 0.05)
    assert stored["summary"] == results.summary().to_dict("records")


def test_a_users_study_may_state_its_question_but_its_other_attributes_are_not_guessed_at():
    study = Given({"x": {"a": uniform(5)}})
    study.question, study.n = "Is the mean above 0?", "anything"
    study.alpha, study.epsilon = torch.ones(3), "noise"
    results = gt.simulate(study, 5, seed=0, device="cpu")
    assert "Is the mean above 0?" in str(results)
    assert not {"n", "alpha", "epsilon"} & results.to_dict().keys()


def test_the_dictionary_is_strict_json():
    stored = given({"x": {"a": torch.tensor([1, math.inf])}}).to_dict()
    (row,) = json.loads(json.dumps(stored, allow_nan=False))["summary"]
    assert (row["min"], row["mean"], row["sd"]) == (1, "inf", "nan")


def test_names_stay_text_and_many_groups_hide_no_method():
    groups = [*AWKWARD, *map(str, range(95))]
    results = given({AWKWARD[1]: {name: uniform(3, 100) for name in "abc"}}, groups=groups)
    assert "<script" not in results._repr_html_()
    assert results._repr_html_().count("<tr>") == 1 + 3 * 13
    assert "\x1b" not in str(results)
    assert "all 300 rows" in str(results)
