"""Counting the launches, bytes and arithmetic of the GPU path, by running it in Triton's interpreter.

Every lane that a kernel loads or stores is counted as it happens. A torch operation between kernels reads
each input and writes each output once, but a sort does so for each byte of its keys. An array that existed
before the counting, holds no trial's data and is under 32 MB is a *table*, whose bytes are counted apart.
"""

import collections
import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.runtime import interpreter

from gespi_torch.kernels.backends import triton_interpreter
from gespi_torch.kernels.dispatch import Operation

_TABLE_BYTES = 2**25
_NO_LAUNCH = {
    "empty",
    "new_empty",
    "empty_like",
    "empty_strided",
    "_unsafe_view",
    "lift_fresh",
    "_local_scalar_dense",
}
_NO_READ = {"new_full", "new_zeros", "new_ones", "zeros_like", "full_like", "ones_like", "fill", "zero"}
_LOOK_UPS = {"gather", "index", "index_select", "take"}
_SLOW = {np.divide: 10, np.sqrt: 10, np.fmod: 20}  # about so many plain steps each
Counts = collections.Counter[str]


class Traffic(TorchDispatchMode):
    """Within `with traffic.counting():`, `steps` gains the counts of each kernel or torch operation."""

    def __init__(self, *inputs: Tensor) -> None:
        super().__init__()
        self.steps: collections.defaultdict[str, Counts] = collections.defaultdict(Counts)
        self._trials_data = {_address(x): x for x in inputs}  # holding them keeps their addresses their own
        self._paused = False
        self._kernel: Counts = Counts()
        self._arrays: list[Tensor] = []

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        builder = interpreter.interpreter_builder
        hooks: list[tuple[Any, str, Callable[..., None]]] = [
            (builder, "create_masked_load", lambda pointers, mask, *_: self._access(pointers, mask.data)),
            (
                builder,
                "create_masked_store",
                lambda pointers, _, mask, *__: self._access(pointers, mask.data),
            ),
            (
                builder,
                "create_atomic_rmw",
                lambda _, pointers, __, mask, *___: self._access(pointers, mask.data, 2),
            ),
            (builder, "create_atomic_cas", lambda pointers, *_: self._access(pointers, True, 2)),
            (builder, "binary_op", lambda left, _, step: self._arithmetic(left, _SLOW.get(step, 1))),
            (builder, "unary_op", lambda values, step: self._arithmetic(values, _SLOW.get(step, 1))),
            (builder, "ternary_op", lambda condition, *_: self._arithmetic(condition)),
            (builder, "create_idiv", lambda left, _: self._arithmetic(left, 20)),
            (builder, "create_gather", lambda _, places, __: self._arithmetic(places)),
            (builder, "cast_impl", self._cast),
            (builder, "create_dot", self._dot),
            (interpreter.ReduceOps, "apply_impl", lambda _, inputs: self._arithmetic(inputs[0].handle)),
            (interpreter.ScanOps, "cumsum", lambda _, values: self._arithmetic(values.handle, 5)),
        ]
        with contextlib.ExitStack() as stack:
            for owner, name, hook in hooks:
                stack.enter_context(mock.patch.object(owner, name, _after(hook, getattr(owner, name))))
            launch = self._launching(triton_interpreter.interpret)
            stack.enter_context(mock.patch.object(triton_interpreter, "interpret", launch))
            stack.enter_context(mock.patch.object(Operation, "_check", self.aside(Operation._check)))
            stack.enter_context(self)
            yield

    def aside(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function, uncounted. What it makes are tables."""

        def uncounted(*arguments: Any) -> Any:
            with mock.patch.object(self, "_paused", True):
                return function(*arguments)

        return uncounted

    def _launching(self, interpret: Callable[..., None]) -> Callable[..., None]:
        def launch(function: Any, programs: int, arguments: dict[str, Any], types: Any) -> None:
            self._kernel = Counts() if self._paused else self.steps[function.__name__.strip("_")]
            self._kernel["launches"] += 1
            self._arrays = [x for x in arguments.values() if isinstance(x, Tensor)]
            self.aside(interpret)(function, programs, arguments, types)

        return launch

    def _kind(self, array: Tensor) -> str:
        is_table = (
            _address(array) not in self._trials_data and array.untyped_storage().nbytes() < _TABLE_BYTES
        )
        return "table bytes" if is_table else "bytes"

    def _access(self, pointers: Any, mask: Any, times: int = 1) -> None:
        addresses = pointers.data[np.broadcast_to(mask, pointers.data.shape).astype(bool)]
        if not addresses.size:
            return
        size = max(1, pointers.get_element_ty().primitive_bitwidth // 8)
        low, high = int(addresses.min()), int(addresses.max()) + size
        for array in self._arrays:
            if _address(array) <= low and high <= _address(array) + array.untyped_storage().nbytes():
                self._kernel[self._kind(array)] += times * size * addresses.size
                return
        raise IndexError("A kernel reaches outside its arrays.")

    def _arithmetic(self, values: Any, steps: int = 1) -> None:
        kind = values.data.dtype
        name = kind.name if kind.kind == "f" else "int64" if kind.itemsize == 8 else "int32"
        self._kernel[name] += steps * values.data.size

    def _cast(self, values: Any, kind: Any) -> None:
        """Widening and narrowing whole numbers is next to free."""
        names = {str(values.dtype), str(kind.scalar)}
        if names & {"fp32", "fp64"}:
            self._kernel["float64" if "fp64" in names else "float32"] += values.data.size

    def _dot(self, left: Any, right: Any, *_: Any) -> None:
        self._kernel["int8 products"] += left.data.size * right.data.shape[-1]

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), named: Any = None) -> Any:
        result = operation(*arguments, **(named or {}))
        inputs, outputs = (
            [x for x in tree_leaves(xs) if isinstance(x, Tensor)] for xs in (arguments, result)
        )
        name = operation.overloadpacket.__name__.rstrip("_")
        if self._paused or operation.is_view:
            return result
        self._trials_data |= {_address(x): x for x in outputs}
        if name in _NO_LAUNCH or not any(x.numel() for x in outputs):
            return result
        counts, written = self.steps[f"torch.{name}"], sum(map(_bytes, outputs))
        passes = inputs[0].itemsize if name == "sort" else 1
        counts["launches"] += passes
        counts["bytes"] += written * (2 * passes - 1)
        read = inputs[1:] if name == "copy" else inputs
        for place, array in enumerate([] if name in _NO_READ else read):
            counts[self._kind(array)] += written if name in _LOOK_UPS and not place else _bytes(array)
        return result


def _after(hook: Callable[..., None], method: Callable[..., Any]) -> Callable[..., Any]:
    def hooked(*arguments: Any) -> Any:
        hook(*arguments)
        return method(*arguments)

    return hooked


def _address(array: Tensor) -> int:
    return int(array.untyped_storage().data_ptr())


def _bytes(array: Tensor) -> int:
    """With broadcast axes counted once."""
    lengths = [length for length, stride in zip(array.shape, array.stride(), strict=True) if stride]
    return math.prod(lengths) * array.itemsize if array.numel() else 0
