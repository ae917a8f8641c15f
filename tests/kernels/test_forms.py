"""Every form of every operation equals its reference, bit for bit. The references have twins of their own."""

import contextlib
import importlib
import pkgutil

import pytest
import torch

import gespi_torch as gt
from gespi_torch import kernels
from gespi_torch.check.compare import differences
from gespi_torch.kernels import permutation, risk, selection
from gespi_torch.kernels.backends.triton_cards import Card, imagining
from gespi_torch.kernels.conformal import labels
from gespi_torch.kernels.dispatch import Operation, kernels_used
from tests.kernels import cases
from tests.kernels.cases import CASES

CPU = torch.device("cpu")


def assert_as_reference(work, form, operations=()):
    name, device = form
    with gt.use_kernels("reference"):
        expected = list(work(CPU))
    with gt.use_kernels(name), kernels_used() as used, within_bounds(form):
        found = [x.cpu() for x in work(device)]
    assert differences(expected, found) == 0
    if name == "gpu":
        assert {operation: used[operation] for operation in operations} == {x: {"gpu"} for x in operations}


def within_bounds(form):
    """Counting traffic also refuses any load or store outside a kernel's own arrays."""
    if form != ("gpu", CPU):
        return contextlib.nullcontext()
    return importlib.import_module("benchmarks.traffic.counting").Traffic().counting()


@pytest.mark.parametrize("name", CASES)
def test_a_form_equals_the_reference(fast_form, name):
    operations, work = CASES[name]
    assert_as_reference(work, fast_form, operations)


def test_set_sizes_without_their_table(fast_form, monkeypatch):
    monkeypatch.setattr(labels, "_LARGEST_TABLE", 0)
    assert_as_reference(lambda device: cases.conformal_study(device, "odd", 5, 35, {"alpha": 0.2}), fast_form)


@pytest.mark.usefixtures("triton")
@pytest.mark.parametrize("sizes", [(20, 20), (9, 30)])
def test_the_tiles_of_a_card_with_little_shared_memory(sizes):
    with imagining(Card("gfx942")):
        work = lambda device: cases.extremes(device, (sizes,), 70, "welch", False)  # noqa: E731
        assert_as_reference(work, ("gpu", CPU), ["permutation.count_extremes"])


@pytest.mark.usefixtures("triton")
def test_every_gpu_form_has_a_case():
    folders = [x.name for x in pkgutil.iter_modules(kernels.__path__) if x.ispkg and x.name != "tally"]
    modules = [importlib.import_module(f"gespi_torch.kernels.{name}") for name in folders]
    operations = [x for module in modules for x in vars(module).values() if isinstance(x, Operation)]
    covered = {name for names, _ in CASES.values() for name in names}
    assert {x.name for x in operations if x._function("gpu")} == covered


@pytest.mark.usefixtures("triton")
def test_offsets_hold_beyond_2_to_the_31():
    """The memory between the rows is never touched, so the system never has to find it."""
    memory = torch.empty(2**31 + 1024, dtype=torch.float32)

    def spread_out(values):
        return memory.as_strided(values.shape, (2**30 + 1, *values.stride()[1:])).copy_(values)

    def work(device, place):
        scores = place(cases.numbers("normal", (3, 20), device, torch.float32))
        yield selection.kth_smallest(scores[:, :0], scores, 7)
        yield selection.kth_smallest(scores.T[:, :0], scores.T, 2)
        bank = cases.Banks(False, 30).get(0, ((9, 11),), device)
        groups, limits = scores[:, None].split([9, 11], -1), torch.full((3, 1), 99)
        yield permutation.count(*groups, cases.keys(3, device), limits, bank, cases.Question("welch", (1,)))
        losses = place(cases.curves("normal", (3, 4, 6), device, torch.float32))
        fixed = cases.FixedPoint(cases.Fraction(1), 4)
        for curves in (losses, losses.transpose(0, 1)):
            yield risk.first_feasible(curves, curves[:, :0], fixed, int(2 * fixed.scale))

    with gt.use_kernels("reference"):
        expected = list(work(CPU, torch.clone))
    with gt.use_kernels("gpu"):
        assert differences(expected, list(work(CPU, spread_out))) == 0
