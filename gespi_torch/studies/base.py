"""What the built-in studies share: their settings, their five methods and their checks on pools."""

import abc
import functools
import inspect
from collections.abc import Callable, Collection, Sequence
from fractions import Fraction
from typing import Any

from torch import Tensor

from gespi_torch.core.arguments import Number, is_scalar, whole
from gespi_torch.core.levels import Levels, at_most
from gespi_torch.core.rule import REJECTIONS, Order, combine
from gespi_torch.studies.protocol import Metrics, Trials

METHODS = ("only_real", "guardrail", "only_synthetic", "pooled", "gespi")
_SIZES = ("n", "n_synthetic")


class BuiltInStudy(abc.ABC):
    """A study whose draws do not depend on its levels, so that one draw can be judged at many."""

    groups: tuple[str, ...] | None = None
    bytes_per_trial = 256
    _splits = True  # whether parts of a chunk may run side by side on the CPU

    def __init__(self, n: int, n_synthetic: int, alpha: Number, epsilon: Number, guardrails: str) -> None:
        self._levels = Levels.of(alpha, epsilon, guardrails)
        self.n = whole("n", n, least=1)
        self.n_synthetic = whole("n_synthetic", n_synthetic)

    def __setattr__(self, name: str, value: Any) -> None:
        """A study prepares its tables once, so a setting changed later would apply in part or not at all."""
        is_new_size = name in _SIZES and vars(self).get(name, value) != value
        if is_new_size or name in _settings(type(self)):
            raise AttributeError(f"{name} cannot be changed on a built study. Build another with {name}=...")
        super().__setattr__(name, value)

    @property
    def alpha(self) -> float:
        return float(self._levels.alpha)

    @property
    def epsilon(self) -> float:
        return float(self._levels.epsilon)

    @property
    def guardrails(self) -> str:
        return self._levels.guardrails

    def run(self, trials: Trials) -> Metrics:
        return self._sweep(trials, [self._levels])[0]

    @abc.abstractmethod
    def _sweep(self, trials: Trials, sweep: Sequence[Levels]) -> list[Metrics]:
        """For each of the levels, exactly what a study built with them would give."""


@functools.cache
def _settings(kind: type) -> frozenset[str]:
    """The other arguments of a built-in study. A user's subclass may store its own under any name."""
    if not kind.__module__.startswith("gespi_torch."):
        return frozenset()
    return frozenset(inspect.signature(kind).parameters).difference(_SIZES)


def five_methods(
    answer: Callable[[str, Fraction], Tensor], order: Order, levels: Levels
) -> dict[str, Tensor]:
    """`answer(data, level)` is the base procedure on the "real", "synthetic" or "pooled" data."""
    only_real = answer("real", levels.alpha)
    guardrail = answer("real", levels.relaxed)
    only_synthetic = answer("synthetic", levels.alpha)
    pooled = answer("pooled", levels.alpha)
    gespi = combine(only_real, guardrail, pooled, order, levels.guardrails)
    return dict(zip(METHODS, (only_real, guardrail, only_synthetic, pooled, gespi), strict=True))


def rejections(p_values: dict[str, Tensor], levels: Levels) -> dict[str, Tensor]:
    """The five methods of a test, from its "real", "synthetic" and "pooled" p-values."""
    return five_methods(lambda data, level: at_most(p_values[data], level), REJECTIONS, levels)


def by_method(metrics: dict[str, Tensor], methods: Collection[str]) -> Metrics:
    """Metrics `[trials, methods, ...]`, with the methods taken apart."""
    apart = {}
    for name, values in metrics.items():
        apart[name] = dict(zip(methods, values.unbind(1), strict=True))
    return apart


def is_labelled(pool: Any) -> bool:
    """Whether a pool is `(scores, labels)`, and not plain scores, which may also be two."""
    return isinstance(pool, tuple | list) and len(pool) == 2 and not is_scalar(pool[0])


def require_pool(pool: str, size: int, argument: str, drawn: int, replace: bool) -> None:
    """Refuse to draw more from a pool than it holds."""
    if drawn and not size:
        raise ValueError(f"{pool} is empty, so {argument} = {drawn:,} items cannot be drawn from it.")
    if size < drawn and not replace:
        raise ValueError(
            f"{pool} has {size:,} items, fewer than {argument} = {drawn:,}. "
            "Draw fewer, give a larger pool, or set replace=True."
        )


def require_test_items(pool: str, size: int, n: int, n_test: int | None, replace: bool) -> None:
    """Refuse a real pool that, once n are drawn, leaves too few items to judge on."""
    require_pool(pool, size, "n", n, replace)
    if n_test is not None:
        require_pool(pool, size, "n + n_test", n + n_test, replace)
    elif size == n and not replace:
        raise ValueError(f"{pool} has {size:,} items, so n = {n:,} leaves none to judge on. Lower n.")


def group_names(argument: str, names: Any, count: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    names = tuple(map(str, names))
    if len(names) != count or len(set(names)) != count:
        raise ValueError(
            f"{argument} must be {count} different names, but has {len(set(names))} in {len(names)}."
        )
    return names
