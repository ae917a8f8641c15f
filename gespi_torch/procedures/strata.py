"""Users' strata for a permutation test: a name for each point, matched between the groups."""

import collections
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core.arguments import pair
from gespi_torch.core.classes import class_name, class_numbers
from gespi_torch.kernels.permutation.strata import Cells

_FORM = "((real x, real y), (synthetic x, synthetic y))"


class Stratified(NamedTuple):
    """Two groups, each sorted by stratum."""

    x: Tensor
    y: Tensor
    cells: Cells | None = None


def stratum_numbers(strata: Any, sizes: dict[str, int]) -> list[Tensor]:
    """The stratum of each point of the four groups, numbered alike. `sizes` are theirs, by name."""
    labels = dict(zip(sizes, _by_group(strata, *sizes.values()), strict=True))
    for name, own in labels.items():
        if own.shape != (sizes[name],):
            raise ValueError(
                f"strata has the shape {own.shape} for the {sizes[name]:,} points of {name}. "
                f"Give each point a stratum, as {_FORM}."
            )
    names = sorted({class_name(label) for own in labels.values() for label in own})
    return [class_numbers(f"strata of {name}", own, names, numbers="names") for name, own in labels.items()]


def _labels(value: Any) -> np.ndarray:
    return np.asarray(value.cpu() if isinstance(value, Tensor) else value, dtype=object)


def _by_group(strata: Any, n: int, m: int, extra_n: int, extra_m: int) -> list[np.ndarray]:
    """Each data set's strata may also be one list, x before y; and without synthetic data, only the real."""
    real, synthetic = pair("strata", strata, _FORM)
    if not extra_n + extra_m and not _is_pair(real) and _labels(real).size != n + m:
        real, synthetic = (real, synthetic), []
    groups = []
    for given, first in ((real, n), (synthetic, extra_n)):
        groups += map(_labels, given) if _is_pair(given) else np.split(_labels(given).ravel(), [first])
    return groups


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and all(_labels(x).ndim for x in value)


def stratified(x: Tensor, y: Tensor, of_x: Tensor, of_y: Tensor) -> Stratified:
    counts = [collections.Counter(numbers.tolist()) for numbers in (of_x, of_y)]
    cells = tuple((counts[0][stratum], counts[1][stratum]) for stratum in sorted(counts[0] + counts[1]))
    orders = [torch.argsort(numbers, stable=True).to(x.device) for numbers in (of_x, of_y)]
    return Stratified(x[..., orders[0]], y[..., orders[1]], cells)
