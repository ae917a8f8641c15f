"""Running every workload in several forms, and holding each to the CPU's reference bit for bit."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

import gespi_torch as gt
from gespi_torch.check.cases import Work, workloads
from gespi_torch.kernels.dispatch import KernelError, kernels_used

_CPU = torch.device("cpu")


class Form(NamedTuple):
    kernels: str
    device: torch.device

    @property
    def is_interpreted(self) -> bool:
        return self.kernels == "gpu" and self.device == _CPU

    @property
    def name(self) -> str:
        return f"{self.kernels} on {'the interpreter' if self.is_interpreted else self.device}"


@dataclass
class Outcome:
    """A workload in one form. `operations` holds the forms that each operation really ran in."""

    seconds: float | None = None
    differences: int = 0
    failure: str | None = None
    operations: dict[str, list[str]] = field(default_factory=dict)


@dataclass
class Comparison:
    name: str
    values: int
    outcomes: dict[str, Outcome]  # by the form's name

    @property
    def passed(self) -> bool:
        return not any(x.differences or x.failure for x in self.outcomes.values())


def forms_to_check(device: torch.device, kernels: str) -> list[Form]:
    """The CPU's reference, and then the forms that are held to it."""
    if kernels == "auto":
        others = [Form("cpu", _CPU), Form("reference", device), *[Form("gpu", device)] * (device != _CPU)]
    else:
        others = [Form("reference", device), Form(kernels, _CPU if kernels == "cpu" else device)]
    return list(dict.fromkeys([Form("reference", _CPU), *others]))


def outputs(result: Any) -> list[Tensor]:
    """Every number of a procedure's or a simulation's result, on the CPU."""
    if isinstance(result, Tensor):
        return [result.cpu()]
    if isinstance(result, gt.Results) and result._kept:
        return [result[key] for key in result]
    if isinstance(result, gt.Results):
        return [torch.from_numpy(result.summary().select_dtypes("number").to_numpy(float, copy=True))]
    if isinstance(result, gt.Decision | gt.Intervals):
        return [x for part in vars(result).values() for x in outputs(part)]
    return []


def differences(expected: list[Tensor], found: list[Tensor]) -> int:
    count = 0
    for x, y in zip(expected, found, strict=True):
        is_alike = x.shape == y.shape and x.dtype == y.dtype
        count += int(((x != y) & ~(x.isnan() & y.isnan())).sum()) if is_alike else x.numel()
    return count


def _run(work: Work, form: Form, outcome: Outcome) -> list[Tensor]:
    with gt.use_kernels(form.kernels), kernels_used() as used:
        if not form.is_interpreted:
            outputs(work())  # compiling and starting the device are no part of the speed
        start = time.perf_counter()
        result = work()
        if form.device != _CPU:
            torch.cuda.synchronize(form.device)
        outcome.seconds = time.perf_counter() - start
        found = outputs(result)
    outcome.operations = {name: sorted(forms) for name, forms in sorted(used.items())}
    return found


def compare(forms: list[Form], size: int) -> Iterator[Comparison]:
    """The first form gives the right answers."""
    with gt.use_kernels("reference"):
        works = {device: workloads(size, device, full=True) for device in {form.device for form in forms}}
    for name in works[_CPU]:
        outcomes = {form.name: Outcome() for form in forms}
        expected = _run(works[_CPU][name], forms[0], outcomes[forms[0].name])
        for form in forms[1:]:
            outcome = outcomes[form.name]
            try:
                outcome.differences = differences(expected, _run(works[form.device][name], form, outcome))
            except KernelError as error:
                outcome.failure = str(error)
        yield Comparison(name, sum(x.numel() for x in expected), outcomes)
