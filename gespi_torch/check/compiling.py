"""Compiling every GPU kernel for a card, with the very arguments that the workloads would launch it with."""

import importlib.util
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch

import gespi_torch as gt
from gespi_torch.check.cases import workloads
from gespi_torch.kernels.backends.triton_cards import Card, imagining
from gespi_torch.kernels.dispatch import rehearsing

if TYPE_CHECKING:
    from gespi_torch.kernels.backends.triton_launch import Launch

# What the interpreter computes exactly and a card would not, as it shows in PTX.
_TRAPS = {
    "a fused multiply-add": r"\b(fma|mad)\.r[nzmp]\.",
    "approximate arithmetic": r"\b(div\.full|\w+\.approx)\.",
    "TF32": r"\.tf32\b",
    "subnormals flushed to zero": r"\.ftz\.",
    "a float32 argument": r"\bld\.param\.f32\b",
}


@dataclass
class Build:
    kernel: str
    constants: dict[str, str]
    registers: int = 0
    shared_bytes: int = 0
    spilled_bytes: int = 0
    faults: list[str] = field(default_factory=list)


def launches_for(card: Card) -> tuple[list["Launch"], dict[str, str]]:
    """A launch of each variant, and for each operation that the card cannot take, the reason."""
    if importlib.util.find_spec("triton") is None:
        raise ValueError("Compiling needs Triton, which comes with torch's CUDA and ROCm builds for Linux.")
    from gespi_torch.kernels.backends.triton_launch import watching

    with gt.use_kernels("reference"):
        works = workloads(2, torch.device("cpu"), full=True)
    with gt.use_kernels("gpu"), imagining(card), rehearsing() as refusals, watching() as launches:
        for work in works.values():
            work()
    variants = {launch.variant: launch for launch in launches}
    return sorted(variants.values(), key=lambda launch: launch.kernel.name), refusals


def traps_in(ptx: str) -> list[str]:
    return [trap for trap, pattern in _TRAPS.items() if re.search(pattern, ptx)]


def build(launches: list["Launch"], card: Card) -> Iterator[Build]:
    from gespi_torch.kernels.backends.triton_compiler import compile_launch

    for launch in launches:
        built = Build(launch.kernel.name, {name: str(x) for name, x in launch.constants.items()})
        try:
            compiled = compile_launch(launch, card)
        except Exception as error:  # Triton and its assemblers raise many kinds
            built.faults.append(f"does not compile: {str(error).strip()[-200:]}")
        else:
            built.registers, built.shared_bytes = compiled.registers, compiled.shared
            built.spilled_bytes = compiled.spilled
            built.faults += traps_in(compiled.assembly) if card.is_nvidia else []
            built.faults += ["spills"] * bool(compiled.spilled)
            built.faults += ["too much shared memory"] * (compiled.shared > card.shared_bytes)
        yield built
