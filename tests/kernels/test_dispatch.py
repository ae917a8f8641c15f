"""Choosing a form, and each way that one can fail on a card. The interpreter stands in for the card."""

import logging
import sys

import pytest
import torch

import gespi_torch as gt
from gespi_torch.kernels import dispatch, draws
from gespi_torch.kernels.backends.triton_cards import Card, imagining

pytestmark = pytest.mark.usefixtures("triton")
SCORES = torch.arange(40.0).view(2, 20)
LEVELS = {"alpha": 0.1, "epsilon": 0.1}


def thresholds():
    with dispatch.kernels_used() as used:
        assert gt.conformal_threshold(SCORES, SCORES, **LEVELS).guardrail.tolist() == [16, 36]
    return used["selection.kth_smallest"]


@pytest.fixture
def on_a_new_card(monkeypatch):
    monkeypatch.delenv("GESPI_KERNELS", raising=False)
    monkeypatch.setattr(dispatch, "_fastest", lambda device, work: "gpu")
    monkeypatch.setattr(dispatch, "_trusted", set())
    monkeypatch.setattr(dispatch, "_failed", set())


def raising(error):
    def fail(*_):
        raise error

    return fail


def plant(fault, monkeypatch):
    from triton.compiler import CompilationError
    from triton.runtime import OutOfResources

    from gespi_torch.kernels.backends import triton_interpreter

    def off_by_one(function, programs, arguments, types, interpret=triton_interpreter.interpret):
        interpret(function, programs, arguments, types)
        arguments["out"][-1] += 1

    if fault == "absent":
        monkeypatch.delitem(sys.modules, "gespi_torch.kernels.selection.gpu", raising=False)
        monkeypatch.setitem(sys.modules, "triton", None)
        return
    launches = {
        "compile": raising(CompilationError(None, None, "no such instruction")),
        "launch": raising(OutOfResources(99, 64, "shared memory")),
        "differ": off_by_one,
    }
    monkeypatch.setattr(triton_interpreter, "interpret", launches[fault])


FAULTS = {
    "absent": "triton",
    "compile": "no such instruction",
    "launch": "shared memory",
    "differ": "differs",
}


@pytest.mark.usefixtures("on_a_new_card")
@pytest.mark.parametrize("fault", FAULTS)
def test_auto_goes_on_with_the_reference_and_one_warning(fault, monkeypatch, caplog):
    plant(fault, monkeypatch)
    assert thresholds() == thresholds() == {"reference"}
    (warning,) = [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]
    assert "selection.kth_smallest" in warning
    assert FAULTS[fault] in warning


@pytest.mark.usefixtures("on_a_new_card")
@pytest.mark.parametrize("fault", FAULTS)
def test_a_form_asked_for_by_name_fails_aloud(fault, monkeypatch):
    plant(fault, monkeypatch)
    with gt.use_kernels("gpu"), pytest.raises(RuntimeError, match=f"kth_smallest failed.*{FAULTS[fault]}"):
        thresholds()


@pytest.mark.usefixtures("on_a_new_card")
def test_each_variant_is_checked_once(monkeypatch):
    from gespi_torch.kernels.selection import reference

    checks, right = [], reference.kth_smallest
    monkeypatch.setattr(
        reference, "kth_smallest", lambda *given: checks.append(len(given[0])) or right(*given)
    )
    for rows, dtype in ((100, torch.float32), (50, torch.float32), (3, torch.float64)):
        gt.conformal_threshold(torch.zeros(rows, 9, dtype=dtype), [], **LEVELS)
    assert checks == [16, 3]


@pytest.mark.usefixtures("on_a_new_card")
def test_running_out_of_memory_is_no_fault_of_the_kernel(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):  # noqa: PT012
        patch.setattr("gespi_torch.kernels.selection.gpu.kth_smallest", raising(torch.OutOfMemoryError()))
        thresholds()
    assert thresholds() == {"gpu"}


def test_what_is_out_of_reach_goes_to_the_reference_and_is_logged(caplog):
    dispatch._log_once.cache_clear()
    with gt.use_kernels("gpu"), dispatch.kernels_used() as used, caplog.at_level(logging.INFO, "gespi_torch"):
        draws.sample(torch.zeros(1, dtype=torch.int64), 10**9, 5000)
        with imagining(Card("sm_75")):
            assert gt.permutation_test(([1, 2], [3, 4]), ([], []), **LEVELS).p_real == 1
    assert "reference" in used["draws.sample"]
    assert used["permutation.count_extremes"] == {"reference"}
    assert "no int8 matrix product" in caplog.text


def test_a_block_overrides_the_environment(monkeypatch):
    monkeypatch.setenv("GESPI_KERNELS", "gpu")
    with gt.use_kernels("reference"):
        assert thresholds() == {"reference"}
    assert thresholds() == {"gpu"}


def test_an_unknown_form_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="kernels must be one of 'auto'"):
        gt.use_kernels("cuda")
    monkeypatch.setenv("GESPI_KERNELS", "triton")
    with pytest.raises(ValueError, match="GESPI_KERNELS must be one of"):
        thresholds()


def test_interpreting_leaves_triton_as_it_was():
    import triton.language as tl
    from triton.runtime.jit import JITFunction

    def state():
        return [dict(vars(owner)) for owner in (tl, tl.core, tl.math, tl.tensor, JITFunction)]

    with gt.use_kernels("gpu"):
        thresholds()
        before = state()
        thresholds()
    assert state() == before
    with pytest.raises(RuntimeError, match="outside of the scope of a kernel"):
        tl.sum(None)
