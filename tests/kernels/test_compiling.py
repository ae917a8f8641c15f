"""The compiled kernels of one card. `.ci/run` has `gespi check --compile` do the same for the others."""

import gc
import json
import re

import pytest
import torch

tl = pytest.importorskip("triton", "3.8").language

from gespi_torch.check.compiling import launches_for, traps_in  # noqa: E402
from gespi_torch.kernels.backends import triton_compiler  # noqa: E402
from gespi_torch.kernels.backends.triton_cards import Card  # noqa: E402
from gespi_torch.kernels.backends.triton_launch import Kernel, Launch  # noqa: E402

CARD = Card("sm_80")


@pytest.fixture(scope="module")
def launches():
    return launches_for(CARD)[0]


def test_one_variant_of_each_kernel_is_sound(gespi, launches, monkeypatch):
    some = list({launch.kernel.name: launch for launch in launches}.values())
    monkeypatch.setattr("gespi_torch.check.compiling.launches_for", lambda card: (some, {}))
    code, out, _ = gespi("check", "--compile", "sm_80", "--json")
    assert (code, [x for x in json.loads(out)["kernels"] if x["faults"] or not x["registers"]]) == (0, [])
    for launch in some:
        ptx = triton_compiler.compile_launch(launch, CARD).assembly
        is_screen = launch.kernel.name == "permutation.count_extremes"
        assert is_screen or not re.search(r"\b(add|sub|mul|div|sqrt)(\.r[nz])?\.f32|cvt\.rn\.f32\.f64", ptx)
        assert ("mma.sync" in ptx) == launch.kernel.name.startswith("permutation.count")


def test_the_workloads_launch_every_kernel(launches):
    ours = {x.name for x in gc.get_objects() if type(x) is Kernel and "gespi_torch" in x.function.__module__}
    assert {launch.kernel.name for launch in launches} == ours


def _careless(x: tl.tensor, factor: tl.float32) -> None:
    square = x + tl.arange(0, 16)[:, None] * 16 + tl.arange(0, 16)[None, :]
    values = tl.load(square)
    tl.store(square, tl.fma(tl.dot(values, values), factor, 1.0) / values)


def careless():
    return Launch(Kernel(_careless), 1, {"x": torch.zeros(256), "factor": 0.1}, 4, 1)


def test_the_traps_are_seen():
    found = traps_in(triton_compiler.compile_launch(careless(), CARD).assembly)
    assert {"a fused multiply-add", "approximate arithmetic", "TF32"} <= set(found)


@pytest.mark.filterwarnings("ignore:.*CompiledKernel.__del__")  # Triton's own, on a half-read kernel
@pytest.mark.parametrize("fault", ["damaged", "unwritable"])
def test_a_bad_cache_is_compiled_around(fault, tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    expected = triton_compiler.compile_launch(careless(), CARD)
    if fault == "damaged":
        for path in tmp_path.glob("*/_careless.*"):
            path.write_bytes(path.read_bytes()[:100])
    else:
        (tmp_path / "file").touch()
        monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path / "file"))
    assert triton_compiler.compile_launch(careless(), CARD) == expected


def test_a_card_that_cannot_take_a_kernel_is_told(gespi, monkeypatch):
    monkeypatch.setattr("gespi_torch.check.compiling.build", lambda launches, card: [])
    code, out, _ = gespi("check", "--compile", "sm_75")
    assert code == 0
    assert "permutation.count_extremes falls back to its reference" in out


def test_an_unknown_card_is_refused(gespi):
    code, _, error = gespi("check", "--compile", "A100")
    assert (code, "such as sm_80" in error) == (2, True)
