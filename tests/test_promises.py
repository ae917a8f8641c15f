"""The promises that hold for every kernel.

Exactness is tested beside each kernel, staying on the device in test_cuda_path.py, and bounded memory in
studies/test_simulate.py.
"""

import contextlib
import functools
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import gespi_torch as gt
from gespi_torch.check import cases
from gespi_torch.check.compare import differences, outputs
from gespi_torch.core import devices
from gespi_torch.core.levels import Levels
from gespi_torch.studies.simulate import simulate_sweep

CPU = torch.device("cpu")
workloads = functools.cache(cases.workloads)
WORKLOADS = workloads(40, CPU)


@functools.cache
def usual(name):
    with gt.use_kernels("reference"):
        return WORKLOADS[name]()


def assert_equal(first, second):
    assert differences(outputs(first), outputs(second)) == 0


@contextlib.contextmanager
def setting(get, put, value):
    before = get()
    put(value)
    try:
        yield
        assert get() == value
    finally:
        put(before)


@pytest.mark.parametrize("name", cases.studies())
def test_a_trial_depends_on_the_seed_and_its_number_alone(device, name):
    study = cases.studies()[name]()
    whole = gt.simulate(study, 50, seed=7, device="cpu")
    with setting(torch.get_num_threads, torch.set_num_threads, 3):
        part = gt.simulate(study, 33, seed=7, first_trial=17, chunk=16, device=device)
    for x, y in zip(outputs(whole), outputs(part), strict=True):
        assert torch.equal(x[17:], y)
    other = gt.simulate(study, 50, seed=8, device="cpu")
    assert not all(map(torch.equal, outputs(whole), outputs(other)))


@pytest.mark.parametrize("name", WORKLOADS)
def test_the_size_of_a_tile_changes_nothing(device, name, monkeypatch):
    expected = usual(name)
    for module in list(sys.modules.values()):
        if (
            module.__name__.startswith("gespi_torch.")
            and hasattr(module, "tile_elements")
            and module is not devices
        ):
            monkeypatch.setattr(module, "tile_elements", lambda device: 30_000)
    assert_equal(workloads(40, device)[name](), expected)


@pytest.mark.parametrize("name", cases.studies())
def test_a_sweep_gives_what_separate_studies_would(name, monkeypatch):
    sweep = [(0.05, 0.02, "two-sided"), (0.05, 0.2, "one-sided"), (0.3, 0.1, "two-sided")]
    together = simulate_sweep(
        cases.studies()[name](), [Levels.of(*x) for x in sweep], 60, seed=0, device="cpu"
    )
    for results, levels in zip(together, sweep, strict=True):
        monkeypatch.setattr(
            cases, "LEVELS", dict(zip(("alpha", "epsilon", "guardrails"), levels, strict=True))
        )
        assert_equal(results, gt.simulate(cases.studies()[name](), 60, seed=0, device="cpu"))


@pytest.mark.parametrize("name", WORKLOADS)
def test_the_users_settings_change_no_answer_and_are_left_as_they_were(device, name):
    expected, work = usual(name), workloads(40, device)[name]
    if name in cases.studies():  # building it must be unaffected too
        work = lambda: gt.simulate(cases.studies()[name](), 40, seed=0, device=device)  # noqa: E731
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), torch.get_num_threads()
    with (
        setting(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "medium"),
        setting(torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms, True),
        setting(torch.get_default_dtype, torch.set_default_dtype, torch.float16),
        torch.autocast(device.type, torch.bfloat16),
        torch.device("meta"),
    ):
        found = work()
        assert torch.is_grad_enabled()
    assert_equal(found, expected)
    assert torch.equal(states[0], torch.get_rng_state())
    assert np.array_equal(states[1], np.random.get_state()[1])
    assert states[2] == torch.get_num_threads()


def test_inputs_are_never_modified(device, monkeypatch):
    given, share = [], torch.from_numpy

    def record(array):
        if sys._getframe(1).f_code.co_name in ("as_tensor", "<genexpr>"):
            given.append((array, array.copy()))
        return share(array)

    monkeypatch.setattr(torch, "from_numpy", record)
    for work in cases.workloads(40, device).values():
        work()
    assert len(given) > 40
    assert all(np.array_equal(array, copy) for array, copy in given)


@pytest.mark.parametrize(
    "name", [name for name in WORKLOADS if re.match(r"\w+_(threshold|test|scan)|gate", name)]
)
def test_the_answer_lies_between_only_real_and_the_guardrail(name):
    decision = usual(name)
    low, high = decision.only_real.minimum(decision.guardrail), decision.only_real.maximum(decision.guardrail)
    assert ((low <= decision.gespi) & (decision.gespi <= high)).all()


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        (
            "[getattr(gt, name) for name in gt.__all__]",
            "pandas matplotlib triton open_clip diffusers gemmi submitit",
        ),
        ("from gespi_torch.cli.main import build_app; build_app()", "torch numpy pandas"),
    ],
)
def test_imports_stay_light(code, absent):
    program = f"import sys, gespi_torch as gt\n{code}\nprint(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "gespi_torch" in loaded
    assert not set(absent.split()) & set(loaded)


@pytest.mark.parametrize("threads", [2, 20])
@pytest.mark.parametrize("name", ["ConformalStudy", "PermutationStudy", "permutation_test, unequal"])
def test_workers_change_no_answer_and_not_the_users_thread_count(name, threads):
    expected = WORKLOADS[name]()
    with setting(torch.get_num_threads, torch.set_num_threads, threads), gt.use_kernels("cpu"):
        with torch.inference_mode():
            assert_equal(WORKLOADS[name](), expected)
        with ThreadPoolExecutor() as later:
            assert later.submit(torch.get_num_threads).result() == threads
