"""How the CPU forms are compiled: without the GIL, without fast-math, and cached on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def jit(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(**_OPTIONS, cache=True)(function))
    except RuntimeError:  # no folder for the cache can be written, as on some compute nodes
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inner(function: Function) -> Function:
    """For a function that only compiled code calls. With no entry from Python, it compiles sooner."""
    return cast(Function, numba.njit(**_OPTIONS, no_cpython_wrapper=True)(function))
