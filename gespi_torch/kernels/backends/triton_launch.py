"""Launching a Triton kernel: compiled on a GPU, interpreted on the CPU.

A kernel's parameters are annotated `tl.tensor` (an array), `tl.int32`, `tl.int64`, `tl.float64` or
`tl.constexpr`. Numbers keep those types, and a kernel is never specialised on their values. So a float
is not narrowed, a size of 1 is not made a constant, and a short last chunk needs no compiling.
"""

import contextlib
import functools
import inspect
import tempfile
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import triton
import triton.language as tl
from torch import Tensor

from gespi_torch.kernels.backends.triton_cards import Card, card_of
from gespi_torch.kernels.dispatch import OutOfReachError, is_out_of_memory, may_launch

Answer = TypeVar("Answer")
_watchers: ContextVar[tuple[list["Launch"], ...]] = ContextVar("watchers", default=())


@dataclass(frozen=True)
class Launch:
    kernel: "Kernel"
    programs: int
    arguments: dict[str, Any]
    warps: int
    stages: int

    def options(self, card: Card) -> dict[str, Any]:
        """A multiply and an add must round twice, as they do in the reference."""
        options = {"num_warps": self.warps, "num_stages": self.stages, "enable_fp_fusion": False}
        if card.is_nvidia:  # left to itself, the assembler spills a little to fit more programs
            options["maxnreg"] = min(255, 2048 // self.warps)
        return options

    @property
    def device(self) -> torch.device:
        return next(x.device for x in self.arguments.values() if isinstance(x, Tensor))

    @property
    def constants(self) -> dict[str, Any]:
        return {name: x for name, x in self.arguments.items() if self.kernel.types[name] is tl.constexpr}

    @property
    def variant(self) -> Hashable:
        """What tells one compiled form of the kernel from another."""
        arrays = [(x.dtype, x.data_ptr() % 16 == 0) for x in self.arguments.values() if isinstance(x, Tensor)]
        return self.kernel.name, self.device, self.warps, self.stages, *self.constants.values(), *arrays


class Kernel:
    """A decorator. Call the result with the number of programs, and then the kernel's arguments."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.function, self.signature = function, inspect.signature(function)
        self.name = f"{function.__module__.split('.')[-2]}.{function.__name__.strip('_')}"
        self.types = {name: x.annotation for name, x in self.signature.parameters.items()}
        self.compiled = self.fresh()

    def fresh(self) -> Any:
        """The kernel as Triton's own object, with nothing compiled yet."""
        numbers = [name for name, kind in self.types.items() if isinstance(kind, tl.dtype)]
        return triton.jit(self.function, do_not_specialize=numbers)

    def __call__(self, programs: int, *values: Any, warps: int = 4, stages: int = 1, **named: Any) -> None:
        launch = Launch(self, programs, self.signature.bind(*values, **named).arguments, warps, stages)
        narrow = [x for name, x in launch.arguments.items() if self.types[name] is tl.int32]
        if max(map(abs, [programs, *narrow])) >= 2**31:
            raise OutOfReachError("a size passes 2^31")
        for launches in _watchers.get():
            launches.append(launch)
        if not may_launch(launch.variant):
            return
        if launch.device.type == "cuda":
            arguments = launch.arguments | launch.options(card_of(launch.device))
            with torch.cuda.device(launch.device):
                despite_cache(self, lambda: self.compiled[(programs,)](**arguments))
        else:
            from gespi_torch.kernels.backends.triton_interpreter import interpret

            interpret(self.function, programs, launch.arguments, self.types)


def despite_cache(kernel: Kernel, attempt: Callable[[], Answer]) -> Answer:
    """After a failure, compile again in a private folder: the cache may be damaged, full or read-only."""
    try:
        return attempt()
    except Exception as error:
        if is_out_of_memory(error):
            raise
    kernel.compiled = kernel.fresh()
    with triton.knobs.cache.scope():
        triton.knobs.cache.dir = _private_cache().name
        return attempt()


@functools.cache
def _private_cache() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="gespi-triton-")


@contextlib.contextmanager
def watching() -> Iterator[list[Launch]]:
    """Yields a list that gains every launch."""
    launches: list[Launch] = []
    token = _watchers.set((*_watchers.get(), launches))
    try:
        yield launches
    finally:
        _watchers.reset(token)


def padded(size: int, least: int = 1) -> int:
    """The side of a tile that holds `size`: a power of two."""
    return max(least, 1 << max(size - 1, 0).bit_length())


def tiles(size: int, side: int) -> int:
    return -(-size // side)


@triton.jit
def tile_of(program: tl.tensor, side: tl.constexpr) -> tl.tensor:
    """The numbers in a program's tile, as int64, so that offsets from them hold beyond 2^31."""
    return tl.cast(program, tl.int64) * side + tl.arange(0, side)
