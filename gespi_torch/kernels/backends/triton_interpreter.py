"""Running a kernel in Triton's interpreter, in a process that may compile it too.

Triton's own switch is an environment variable that it reads on import, and it then compiles nothing. So
the interpreter is called directly. It patches Triton's language while it runs, hence the lock.
"""

import contextlib
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import triton
import triton.language as tl
from triton.runtime import interpreter
from triton.runtime.jit import JITFunction

_OLDEST = (3, 8)  # the interpreter's own parts, which this file uses, change between releases
_PATCHING = threading.Lock()
_NUMBERS = {tl.int32: np.int32, tl.int64: np.int64, tl.float64: np.float64}


def interpret(
    function: Callable[..., None], programs: int, arguments: dict[str, Any], types: dict[str, Any]
) -> None:
    if tuple(map(int, triton.__version__.split(".")[:2])) < _OLDEST:
        raise RuntimeError(f"interpreting it needs Triton 3.8 or later, and this is {triton.__version__}")
    typed = {name: _typed(value, types[name]) for name, value in arguments.items()}
    # Lanes that are masked off may hold anything, as on a card.
    with _PATCHING, _calls_interpreted(), np.errstate(all="ignore"):
        interpreter.GridExecutor(_rewritten(function), list(types), (programs,))(**typed)


def _typed(value: Any, kind: Any) -> Any:
    """A number in its parameter's type, which the interpreter would choose by its value."""
    if not isinstance(kind, tl.dtype):
        return value
    return tl.tensor(interpreter.TensorHandle(np.array([value], _NUMBERS[kind]), kind), kind)


@functools.cache
def _rewritten(function: Callable[..., Any]) -> Callable[..., Any]:
    return interpreter.InterpretedFunction(function).rewrite()


@contextlib.contextmanager
def _calls_interpreted() -> Iterator[None]:
    """Let kernels call other Triton functions, such as `tl.sum`, which were made for the compiler."""
    patches = interpreter._patch_lang(tl.sum.fn)
    for kind in (JITFunction, interpreter.InterpretedFunction):
        patches.set_attr(
            kind, "__call__", lambda self, *values, **named: _rewritten(self.fn)(*values, **named)
        )
    patches.set_attr(interpreter.ScanOps, "generic_scan", _scan)
    builder = interpreter.interpreter_builder  # its test for overflow doubles the work, and reports nothing
    patches.set_attr(builder, "options", dataclasses.replace(builder.options, sanitize_overflow=False))
    try:
        yield
    finally:
        patches.restore()


def _scan(self: Any, inputs: Any) -> Any:
    """A scan of one tensor, a whole slice at a time. The interpreter would take each number alone."""
    (values,) = inputs
    slices = [self.to_tensor(x, values.dtype) for x in np.moveaxis(values.handle.data, self.axis, 0)]
    running = [x.handle.data for x in itertools.accumulate(slices, self.combine_fn)]
    return [self.to_tensor(np.stack(running, self.axis).reshape(values.handle.data.shape), values.dtype)]
