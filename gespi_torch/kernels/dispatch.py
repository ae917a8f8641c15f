"""Choosing the form of each operation, and going on without one that fails."""

import contextlib
import functools
import importlib
import importlib.util
import logging
import os
import textwrap
import threading
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from gespi_torch.core.arguments import one_of

logger = logging.getLogger("gespi_torch")
Value = TypeVar("Value")
Usage = dict[str, set[str]]

CHOICES = ("auto", "reference", "cpu", "gpu")
_WORTHWHILE = 2**15  # below this many numbers, loading the CPU's compiled code costs more than it saves
_CHECKED_ROWS = 16

_choice: ContextVar[str | None] = ContextVar("choice", default=None)
_usages: ContextVar[tuple[Usage, ...]] = ContextVar("usages", default=())
_launched: ContextVar[set[Hashable] | None] = ContextVar("launched", default=None)
_refusals: ContextVar[dict[str, str] | None] = ContextVar("refusals", default=None)
_trusted: set[Hashable] = set()
_failed: set[tuple["Operation", str]] = set()
_failing = threading.Lock()


class OutOfReachError(Exception):
    """A fast form raises this for sizes, types or a card that it does not serve. It is no failure."""


class KernelError(ValueError, RuntimeError):
    """A form that was asked for by name failed. The setting that named it is the value to change."""


@contextlib.contextmanager
def _setting(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def use_kernels(kernels: str) -> contextlib.AbstractContextManager[None]:
    """Choose the form of every operation within a `with` block. All forms give the same answers.

    Args:
        kernels: "auto" takes the fastest form for the device and the size, and falls back to the reference
            if that fails. "reference" is plain torch, "cpu" is Numba and "gpu" is Triton; if one of these
            fails, that is an error. With tensors on the CPU, "gpu" runs in Triton's interpreter, slowly.
            Outside any block, the environment variable GESPI_KERNELS chooses.

    >>> from gespi_torch import conformal_threshold
    >>> with use_kernels("reference"):
    ...     float(conformal_threshold(range(19), [], alpha=0.05, epsilon=0).gespi)
    18.0
    """
    return _setting(_choice, one_of("kernels", kernels, CHOICES))


def chosen_kernels() -> str:
    return _choice.get() or one_of("GESPI_KERNELS", os.environ.get("GESPI_KERNELS") or "auto", CHOICES)


def form_for(device: torch.device, work: int = _WORTHWHILE) -> str:
    """The form to try for about `work` numbers on this device."""
    chosen = chosen_kernels()
    if chosen == "auto":
        return _fastest(device, work)
    serves = {"cpu": ("cpu",), "gpu": ("cpu", "cuda")}.get(chosen, ())
    return chosen if device.type in serves else "reference"


def _fastest(device: torch.device, work: int) -> str:
    if device.type == "cuda":
        return "gpu"
    return "cpu" if device.type == "cpu" and work >= _WORTHWHILE else "reference"


@contextlib.contextmanager
def kernels_used() -> Iterator[Usage]:
    """Yields the forms that each operation has run in since, by the operation's name."""
    usage: Usage = {}
    with _setting(_usages, (*_usages.get(), usage)):
        yield usage


@contextlib.contextmanager
def rehearsing() -> Iterator[dict[str, str]]:
    """GPU forms go through their steps but launch nothing, and the references give the answers.

    Yields, for each operation that a form found out of its reach, the reason.
    """
    refusals: dict[str, str] = {}
    with _setting(_refusals, refusals):
        yield refusals


def may_launch(variant: Hashable) -> bool:
    """A GPU form asks before each launch, naming the compiled variant, so that a new one gets checked."""
    if (launched := _launched.get()) is not None:
        launched.add(variant)
    return _refusals.get() is None


def is_out_of_memory(error: BaseException) -> bool:
    """torch's CPU allocator raises a plain RuntimeError."""
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error)


@dataclass(frozen=True)
class Operation:
    """The function `function` of the modules `reference`, `cpu` and `gpu` in `package`.

    Its first `batched` arguments, and the tensor or tensors that it returns, have independent rows.
    """

    package: str
    function: str
    batched: int

    @property
    def name(self) -> str:
        return f"{self.package.rpartition('.')[2]}.{self.function}"

    def __call__(self, *arguments: Any, work: int) -> Any:
        """`work` is about how many numbers the call touches."""
        form = form_for(arguments[0].device, work) if work else "reference"
        is_auto = chosen_kernels() == "auto"
        if form != "reference" and not (is_auto and (self, form) in _failed):
            try:
                if function := self._function(form):
                    return self._noted(form, self._fast(function, arguments))
                self._pass_over(form, "it has no such form", is_auto)
            except OutOfReachError as reason:
                self._pass_over(form, str(reason), is_auto)
                if (refusals := _refusals.get()) is not None:
                    refusals[self.name] = str(reason)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                self._fail(form, error, is_auto)
        return self._noted("reference", self._reference(arguments))

    def _function(self, form: str) -> Callable[..., Any] | None:
        module = f"{self.package}.{form}"
        return getattr(importlib.import_module(module), self.function, None) if _exists(module) else None

    def _reference(self, arguments: tuple[Any, ...]) -> Any:
        return getattr(importlib.import_module(f"{self.package}.reference"), self.function)(*arguments)

    def _fast(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        launched: set[Hashable] = set()
        with _setting(_launched, launched):
            answer = function(*arguments)
        if _refusals.get() is not None:
            with use_kernels("reference"):
                return self._reference(arguments)
        if not launched <= _trusted:
            self._check(answer, arguments)
            _trusted.update(launched)
        return answer

    def _pass_over(self, form: str, reason: str, is_auto: bool) -> None:
        is_news = not is_auto and _refusals.get() is None
        _log_once(logging.INFO if is_news else logging.DEBUG, self.name, form, reason)

    def _check(self, answer: Any, arguments: tuple[Any, ...]) -> None:
        """Hold rows from all over this very answer, the ragged end among them, against the reference."""
        count = len(arguments[0])
        rows = sorted({(count - 1) * i // (_CHECKED_ROWS - 1) for i in range(_CHECKED_ROWS)})
        some = [x[rows] for x in arguments[: self.batched]]
        with use_kernels("reference"), _setting(_usages, ()):
            expected = self._reference((*some, *arguments[self.batched :]))
        for found, right in zip(_tensors(answer), _tensors(expected), strict=True):
            if found.dtype != right.dtype or not torch.equal(found[rows], right):
                raise ArithmeticError("its answer differs from the reference's")

    def _fail(self, form: str, error: Exception, is_auto: bool) -> None:
        cause = textwrap.shorten(str(error).strip().rpartition("\n")[2], 300) or type(error).__name__
        message = f"The {form} kernel {self.name} failed: {cause.rstrip('.')}."
        if not is_auto:
            raise KernelError(f"{message} With the kernels 'auto', its reference would be used.") from error
        with _failing:
            if (self, form) not in _failed:
                _failed.add((self, form))
                logger.warning("%s Its reference is used instead: as exact, but slower.", message)

    def _noted(self, form: str, answer: Value) -> Value:
        for usage in _usages.get():
            usage.setdefault(self.name, set()).add(form)
        return answer


@functools.cache
def _exists(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


@functools.cache
def _log_once(level: int, operation: str, form: str, reason: str) -> None:
    logger.log(level, "%s uses its reference, not the %s kernel: %s.", operation, form, reason)


def _tensors(answer: Tensor | tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return answer if isinstance(answer, tuple) else (answer,)
