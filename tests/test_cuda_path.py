"""The kernels under fake CUDA tensors, which have shapes and devices but no values.

Reading a value, as any host synchronisation does, raises there, and so does mixing devices.
"""

import contextlib
from fractions import Fraction

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import gespi_torch as gt
from gespi_torch.check import cases
from gespi_torch.core.decision import decide_test
from gespi_torch.core.levels import Levels
from gespi_torch.kernels.risk import first_feasible
from gespi_torch.kernels.risk.fixed_point import FixedPoint
from gespi_torch.kernels.selection import kth_smallest
from gespi_torch.kernels.selection.by_class import SortedByClass
from gespi_torch.procedures.permuter import Permuter
from gespi_torch.procedures.scores import running_sums

pytestmark = pytest.mark.skipif(
    not torch.backends.cuda.is_built() or torch.__version__ < "2.14",  # older fakes ask for a driver
    reason="needs a CUDA build of torch 2.14 or later",
)
CUDA = torch.device("cuda", 0)
aten = torch.ops.aten


class StaysOnDevice(TorchDispatchMode):
    """Catches what fake tensors let pass, and counts the operations."""

    operations = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        inputs, outputs = (
            [x for x in tree_leaves(xs) if isinstance(x, torch.Tensor)] for xs in (arguments, result)
        )
        if outputs and any(x.is_cuda for x in inputs):
            self.operations += 1
            assert all(x.is_cuda for x in outputs), f"{function} copies to the CPU"
            if function.overloadpacket in (aten.mm, aten.bmm, aten.addmm, aten.mv):
                assert outputs[0].dtype == torch.float64, (
                    "CUDA has no integer product, and TF32 alters float32's"
                )
            if function.overloadpacket is aten.cumsum:
                assert not outputs[0].is_floating_point(), "CUDA's floating-point cumsum is not deterministic"
        return result


@contextlib.contextmanager
def fake_cuda():
    with gt.use_kernels("reference"), FakeTensorMode(allow_non_fake_inputs=True), StaysOnDevice() as mode:
        yield mode


def empty(*shape, dtype=torch.float64):
    return torch.empty(shape, dtype=dtype, device=CUDA)


@pytest.mark.parametrize("name", cases.studies())
def test_a_studys_chunk_stays_on_the_device_with_no_loop_over_trials(name):
    study, operations = cases.studies()[name](), []
    with gt.use_kernels("reference"):  # tables that are made on first use need real tensors
        study.run(gt.Trials(0, 0, 2, torch.device("cpu")))
    with fake_cuda() as mode:
        for count in (2, 5, 200):  # the first also copies the tables
            mode.operations = 0
            metrics = study.run(gt.Trials(0, 0, count, CUDA))
            operations.append(mode.operations)
    assert all(x.is_cuda and len(x) == 200 for x in tree_leaves(metrics))
    assert operations[1] == operations[2] > 0


def p_values(sizes, statistic="welch", paired=False, familywise=False):
    permuter = Permuter(999, "two-sided", statistic, paired, familywise)
    return permuter.p_values(empty(7, 3, sizes[0]), empty(7, 3, sizes[1]), 0, empty(7, dtype=torch.int64))


def search():
    return first_feasible(empty(7, 9, 50, dtype=torch.float32), empty(20, 50), FixedPoint(Fraction(1), 29), 5)


KERNELS = {
    "upper quantile": lambda: kth_smallest(empty(7, 15), empty(100), 110),
    "lower quantile": lambda: kth_smallest(empty(7, 15), empty(7, 100), 9),
    "by class": lambda: SortedByClass(empty(7, 30), empty(30, dtype=torch.int64), 4).threshold(
        Fraction(1, 9)
    ),
    "risk search": search,
    "running sums": lambda: running_sums(empty(7, 9)),
    "rule": lambda: decide_test(empty(7), empty(7), Levels.of(0.05, 0.02)).p_gespi,
    "equal groups": lambda: p_values((15, 15)),
    "unequal groups": lambda: p_values((10, 20)),
    "all splits": lambda: p_values((4, 3), "mean_difference"),
    "pairs": lambda: p_values((15, 15), paired=True),
    "all flips": lambda: p_values((5, 5), paired=True),
    "max-T": lambda: p_values((10, 20), familywise=True),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_procedures_kernel_stays_on_the_device(name):
    with fake_cuda():
        assert KERNELS[name]().is_cuda


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x.cpu(),
        lambda x: x.sum().item(),
        lambda x: x[x > 0],
        lambda x: x + torch.ones(3),
        lambda x: x.cumsum(0),
    ],
)
def test_the_harness_catches_each_kind_of_fault(fault):
    with fake_cuda(), pytest.raises((AssertionError, RuntimeError)):
        fault(empty(3))
