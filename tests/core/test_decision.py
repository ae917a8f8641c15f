import dataclasses
import itertools
import json
from fractions import Fraction

import pandas as pd
import pytest
import torch

import gespi_torch as gt
from gespi_torch.core.decision import decide_test
from gespi_torch.core.levels import Levels

LEVELS = {"alpha": 0.05, "epsilon": 0.02}


def test_the_rule_against_its_truth_table():
    a, b, c = torch.tensor([*itertools.product([False, True], repeat=3)]).T
    assert torch.equal(gt.combine(a, b, c, "rejections"), a | (b & c))
    assert torch.equal(gt.combine(a, b, c, "rejections", "one-sided"), b & c)
    assert torch.equal(gt.combine(a, b, c, "sets"), a & (b | c))
    assert [gt.combine(9, 5, pooled, gt.Order(max, min)) for pooled in (0, 7, 20)] == [5, 7, 9]


@pytest.mark.parametrize("guardrails", ["two-sided", "one-sided"])
@pytest.mark.parametrize(("alpha", "epsilon"), [(1, 6), (5, 2), (10, 20), (3, 0)])
def test_p_gespi_is_the_smallest_alpha_that_rejects(device, guardrails, alpha, epsilon):
    real, pooled = torch.cartesian_prod(torch.arange(1, 40), torch.arange(1, 40)).T
    levels = Levels(Fraction(alpha, 100), Fraction(epsilon, 100), guardrails)
    decision = decide_test((real.double() / 100).to(device), (pooled.double() / 100).to(device), levels)
    smallest = pooled.maximum(real - epsilon)
    smallest = smallest.minimum(real) if guardrails == "two-sided" else smallest
    assert torch.equal(decision.gespi.cpu(), smallest <= alpha)
    assert torch.equal(decision.gespi, decision.p_gespi <= alpha / 100)
    torch.testing.assert_close(decision.p_gespi.cpu(), smallest.double() / 100, atol=1e-15, rtol=0)


def test_printing_says_what_was_decided_by_which_run_and_the_guarantee():
    text = str(gt.conformal_threshold(range(1, 16), [0.0] * 1000, **LEVELS))
    assert "The guardrail decided" in text
    assert "falls outside its set is at most 0.07" in text
    text = str(gt.binomial_test((31, 50), (290, 500), **LEVELS))
    assert "do not reject (p = 0.05946)" in text
    assert "The pooled run decided" in text
    assert "changed 1 of 3 answers" in str(gt.binomial_test(([20, 31, 40], 50), (290, 500), **LEVELS))


def test_a_decision_is_frozen_and_has_no_truth_value():
    decision = gt.binomial_test((3, 50), (29, 500), **LEVELS)
    with pytest.raises(dataclasses.FrozenInstanceError):
        decision.gespi = True
    with pytest.raises(TypeError, match=r"\.gespi"):
        bool(decision)


def test_to_dict_is_strict_json():
    fields = gt.conformal_threshold(range(1, 16), [0.0] * 1000, **LEVELS).to_dict()
    fields = json.loads(json.dumps(fields, allow_nan=False))
    assert [fields[run] for run in ("only_real", "guardrail", "pooled", "gespi")] == ["inf", 15, 0, 15]


def test_a_test_says_its_direction_and_its_sizes():
    decision = gt.permutation_test((range(10), range(100, 112)), ([], []), permutations=99, **LEVELS)
    heading, question, data = str(decision).splitlines()[:3]
    assert "two-sided" not in heading
    assert question == "Question: Is x greater than y? (one-sided permutation test)"
    assert data == "Data: n = 10 + 12 real, N = 0 + 0 synthetic."
    fields = decision.to_dict()
    assert (fields["alternative"], fields["n"], fields["question"]) == ("greater", [10, 12], question[10:])
    text = str(gt.outlier_test(range(15), range(99), torch.zeros(3, 4), method="holm", **LEVELS))
    assert "n = 15 real, N = 99 synthetic, a family of 4, a batch of 3" in text


def test_a_notebook_shows_tables_in_which_labels_stay_text():
    p = pd.Series([0.001, 0.9], index=["<script>", "b"])
    page = gt.multiple_test(p, p, **LEVELS)._repr_html_()
    assert page.count("<table") == 2
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert gt.plan_conformal(50, 1000, alpha=0.1, epsilon=[0, 0.02])._repr_html_().count("<tr>") == 3
