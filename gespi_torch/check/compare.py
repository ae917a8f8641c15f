"""Running every workload on the CPU and on a device, and comparing the answers bit for bit."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import gespi_torch as gt
from gespi_torch.check import cases

Work = Callable[[], Any]


class Comparison(NamedTuple):
    name: str
    differences: int
    values: int
    cpu_seconds: float
    device_seconds: float


def workloads(size: int, device: torch.device) -> dict[str, Work]:
    def simulate(build: Callable[[], gt.Study]) -> gt.Results:
        return gt.simulate(build(), size, seed=0, device=device, progress=False)

    simulations = {name: functools.partial(simulate, build) for name, build in cases.studies().items()}
    return cases.procedures(size, device) | simulations


def outputs(result: Any) -> list[Tensor]:
    """Every number of a decision or a simulation, on the CPU."""
    if isinstance(result, gt.Results):
        return [result[key] for key in result]
    fields = vars(result).values() if isinstance(result, gt.Decision) else [result]
    return [x.cpu() for x in fields if isinstance(x, Tensor)]


def _timed(work: Work, form: str) -> tuple[list[Tensor], float]:
    with gt.use_kernels(form):
        work()  # compiling and starting the device are no part of the speed
        start = time.perf_counter()
        return outputs(work()), time.perf_counter() - start


def compare(device: torch.device, size: int) -> Iterator[Comparison]:
    """If `device` is the CPU, it runs the tensor form that a GPU would, against its own fused form."""
    reference = workloads(size, torch.device("cpu"))
    for name, work in workloads(size, device).items():
        (expected, cpu_seconds), (found, seconds) = _timed(reference[name], "cpu"), _timed(work, "reference")
        differences = sum(int((x != y).sum()) for x, y in zip(expected, found, strict=True))
        yield Comparison(name, differences, sum(x.numel() for x in expected), cpu_seconds, seconds)
