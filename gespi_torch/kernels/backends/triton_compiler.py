"""Compiling a launch for a card that need not be present, and reading what it would use."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from gespi_torch.kernels.backends.triton_cards import Card
from gespi_torch.kernels.backends.triton_launch import Launch, despite_cache


class Compiled(NamedTuple):
    assembly: str  # PTX, or AMD's own
    registers: int  # of a thread
    spilled: int  # bytes of a thread's values that did not fit its registers
    shared: int  # bytes of a program


def compile_launch(launch: Launch, card: Card) -> Compiled:
    compiled = despite_cache(launch.kernel, lambda: _compile(launch, card))
    if card.is_nvidia:
        assembly, usage = compiled.asm["ptx"], _resource_usage(compiled.asm["cubin"])
        registers, spilled = _number("REG:", usage), _number("STACK:", usage) + _number("LOCAL:", usage)
    else:
        assembly = compiled.asm["amdgcn"]
        registers = _number(r"\.vgpr_count:", assembly)
        spilled = _number(r"\.private_segment_fixed_size:", assembly)
    return Compiled(assembly, registers, spilled, compiled.metadata.shared)


def _compile(launch: Launch, card: Card) -> Any:
    """By the steps of Triton's own launch, so that types and alignments are those of a real one."""
    if card.is_nvidia:
        target = GPUTarget("cuda", card.capability, 32)
    else:
        target = GPUTarget("hip", card.name, 64 if card.name.startswith("gfx9") else 32)
    backend, function = make_backend(target), launch.kernel.compiled
    bind = create_function_from_signature(function.signature, function.params, backend)
    bound = bind(**launch.arguments, **launch.options(card))
    options, *source = function._pack_args(backend, launch.options(card), *bound)
    return triton.compile(ASTSource(function, *source), target=target, options=vars(options))


def _resource_usage(cubin: bytes) -> str:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "kernel.cubin"
        path.write_bytes(cubin)
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def _number(label: str, text: str) -> int:
    return int(re.findall(rf"{label}\s*(\d+)", text)[0])
