"""How the CPU forms are compiled: without the GIL, without fast-math, and cached on disk."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from gespi_torch.kernels.backends.numba_cache import Cache

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def jit(function: Function, **options: Any) -> Function:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    with contextlib.suppress(RuntimeError):  # on some compute nodes, no folder for the cache can be written
        compiled._cache = Cache(function)
    return cast(Function, compiled)


def inner(function: Function) -> Function:
    """For a function that only compiled code calls. With no entry from Python, it compiles sooner."""
    return cast(Function, numba.njit(**_OPTIONS, no_cpython_wrapper=True)(function))
