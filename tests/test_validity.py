"""Every procedure keeps its error within alpha + epsilon, whatever the synthetic data."""

import inspect
import sys

import pytest

import gespi_torch as gt
from gespi_torch.core.rule import combine
from scripts.guarantees import hypotheses, sets
from scripts.guarantees.__main__ import PAGE, label
from scripts.guarantees.measure import SETTINGS, holds, measure

CASES = [*hypotheses.CASES, *sets.CASES]
every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


@every_case
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_error_is_within_alpha_plus_epsilon(case, setting):
    error = measure(case, "error", setting, 4000)["gespi"]
    assert holds(error), error


@every_case
def test_that_check_fails_without_the_guardrail(case, monkeypatch):
    def unguarded(only_real, guardrail, pooled, *settings):
        return combine(only_real, pooled, pooled, *settings)

    getattr(gt, case.procedure)  # loads its modules, so that they can be patched
    for name, module in list(sys.modules.items()):
        if name.startswith("gespi_torch.") and vars(module).get("combine") is combine:
            monkeypatch.setattr(module, "combine", unguarded)
    assert not holds(measure(case, "error", "hostile", 400)["gespi"])


def test_a_confounder_breaks_the_test_that_ignores_it():
    errors = measure(hypotheses.UNSTRATIFIED, "error", "matching", 400)
    assert not holds(errors["only_real"])
    assert not holds(errors["gespi"])


def test_every_public_procedure_has_a_case():
    functions = {name: x for name in gt.__all__ if inspect.isfunction(x := getattr(gt, name))}
    procedures = {
        name for name, x in functions.items() if "Decision" in str(inspect.signature(x).return_annotation)
    }
    assert procedures == {case.procedure for case in CASES}


@every_case
def test_the_page_states_each_guarantee(case):
    assert f"| {label(case)} | {case.bounds} | {case.assumes} |" in PAGE.read_text(encoding="utf-8")
