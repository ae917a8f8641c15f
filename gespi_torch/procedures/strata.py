"""Users' strata for a permutation test: a name for each point, matched between the groups."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import frames
from gespi_torch.core.arguments import pair
from gespi_torch.core.classes import class_name, class_numbers
from gespi_torch.core.samples import Samples
from gespi_torch.kernels.permutation.strata import Cells

_FORM = "((real x, real y), (synthetic x, synthetic y))"


class Stratified(NamedTuple):
    """Two groups, each sorted by stratum."""

    x: Tensor
    y: Tensor
    cells: Cells | None = None


def stratum_numbers(strata: Any, samples: Samples, groups: Sequence[str]) -> list[Tensor]:
    """The stratum of each point of the four groups, numbered alike."""
    real, synthetic = pair("strata", strata, _FORM)
    sizes = [samples.size(name) for name in groups]
    if not sum(sizes[2:]) and not _is_pair(real) and _labels(real).size != sum(sizes[:2]):
        real, synthetic = (real, synthetic), []  # without synthetic data, the real strata alone will do
    x, y, extra_x, extra_y = groups
    found = _of_groups(real, samples, x, y) + _of_groups(synthetic, samples, extra_x, extra_y)
    labels = dict(zip(groups, found, strict=True))
    for name, own in labels.items():
        if own.shape != (samples.size(name),):
            raise ValueError(
                f"strata has the shape {own.shape} for the {samples.size(name):,} points of {name}. "
                f"Give each point a stratum, as {_FORM}."
            )
    names = sorted({class_name(label) for own in labels.values() for label in own})
    return [class_numbers(f"strata of {name}", own, names, numbers="names") for name, own in labels.items()]


def _of_groups(given: Any, samples: Samples, x: str, y: str) -> list[np.ndarray]:
    """One data set's strata. They may also be one list: x before y, or under the index of both."""
    if _is_pair(given):
        both = zip(given, (x, y), strict=True)
        return [_labels(samples.for_points(f"strata of {name}", own, name)) for own, name in both]
    of_x, of_y = samples.point_labels(x), samples.point_labels(y)
    if of_x is not None and of_y is not None:
        given = frames.in_order("strata", frames.single_column(given), f"{x} and {y}", of_x.append(of_y))
    return np.split(_labels(given).ravel(), [samples.size(x)])


def _labels(value: Any) -> np.ndarray:
    return np.asarray(value.cpu() if isinstance(value, Tensor) else value, dtype=object)


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and all(_labels(x).ndim for x in value)


def stratified(x: Tensor, y: Tensor, of_x: Tensor, of_y: Tensor) -> Stratified:
    in_x = collections.Counter(of_x.tolist())
    in_y = collections.Counter(of_y.tolist())
    cells = tuple((in_x[stratum], in_y[stratum]) for stratum in sorted(in_x + in_y))
    x_order = torch.argsort(of_x, stable=True).to(x.device)
    y_order = torch.argsort(of_y, stable=True).to(x.device)
    return Stratified(x[..., x_order], y[..., y_order], cells)
