"""The data of a wrapped procedure: pooled, copied and checked in whatever container they came.

Frames and SciPy's sparse matrices are recognised without being imported.
"""

import copy
import math
import numbers
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import frames
from gespi_torch.core.arguments import is_scalar
from gespi_torch.core.tensors import as_tensor, common_device, refuse
from gespi_torch.procedures import columnar

_BY_HAND = "Or pool them yourself: wrap(..., pooled=function), a function of (real, synthetic, level)."
_ALLOW = "Remove the missing values, or use wrap(..., allow_nan=True) if the procedure handles them."


def _is_sparse(value: Any) -> bool:
    return hasattr(value, "tocsr")


def _is_array(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray) or columnar.is_columnar(value)


def _like(container: Any, parts: Iterable[Any]) -> Any:
    return container._make(parts) if hasattr(container, "_make") else type(container)(parts)


def _parts_of(data: Any) -> list[Any]:
    return list(data.values() if isinstance(data, dict) else data)


def copied(data: Any) -> Any:
    """A copy for one run, so that a procedure which sorts or centres in place affects nothing else."""
    if isinstance(data, tuple | list):
        return _like(data, map(copied, data))
    if isinstance(data, dict):
        return {key: copied(part) for key, part in data.items()}
    if isinstance(data, Tensor):
        return data.clone()
    if frames.library(data) == "pyarrow":  # which cannot be changed
        return data
    return copy.copy(data) if _is_array(data) or _is_sparse(data) else data


def lined_up(data: Any) -> Any:
    """Parts such as `(before, after)`, with those under the same index labels put in one order."""
    if not isinstance(data, tuple | list | dict):
        return data
    parts = _parts_of(data)
    indexed = [place for place, part in enumerate(parts) if frames.is_pandas(part)]
    if len(indexed) < 2:
        return data
    for place in indexed[1:]:
        positions = frames.permutation(parts[place].index, parts[indexed[0]].index)
        if positions is not None:
            parts[place] = parts[place].iloc[positions]
    return dict(zip(data, parts, strict=True)) if isinstance(data, dict) else _like(data, parts)


def point_count(data: Any) -> int | list[int] | None:
    """The number of points, where the container leaves no doubt; for groups, one a group."""
    if isinstance(data, tuple | dict):
        counts = [point_count(part) for part in _parts_of(data)]
        sizes = [count for count in counts if isinstance(count, int)]
        return sizes if sizes and len(sizes) == len(counts) else None
    is_flat_list = isinstance(data, list | range) and all(map(is_scalar, data[:1]))
    is_flat_array = getattr(data, "ndim", 0) == 1
    return len(data) if is_flat_list or is_flat_array or columnar.is_columnar(data) else None


def refuse_missing(name: str, data: Any) -> None:
    """`p <= level` is quietly false for a NaN, so the answers alone would not show one."""
    if columnar.is_columnar(data):
        if place := columnar.first_missing(data):
            raise ValueError(f"{name} has a missing value in {place}. {_ALLOW}")
    elif isinstance(data, Tensor) or (isinstance(data, np.ndarray) and data.dtype.kind == "f"):
        values = data if isinstance(data, Tensor) else as_tensor(name, data)
        refuse(name, values.isnan(), values, "has NaN", _ALLOW)
    elif isinstance(data, Mapping | tuple | list):
        for key, part in data.items() if isinstance(data, Mapping) else enumerate(data):
            if part is None and isinstance(data, list) and any(isinstance(x, numbers.Real) for x in data):
                raise ValueError(f"{name} has a missing value at position {key}. {_ALLOW}")
            if not isinstance(part, numbers.Real):
                refuse_missing(f"{name}[{key!r}]", part)
            elif isinstance(part, float | np.floating) and math.isnan(part):
                raise ValueError(f"{name} has NaN at position {key!r}. {_ALLOW}")


class Pooler:
    """Joins real and synthetic data, real first, in the container of the real data."""

    def __init__(self, axis: int | None) -> None:
        self.axis = axis
        self.notes: list[str] = []

    def pool(self, real: Any, synthetic: Any, where: str = "", rows: int | None = None) -> Any:
        """`where` names the part, for messages. `rows` is the length of a one-dimensional neighbour."""
        if isinstance(synthetic, list | tuple | np.ndarray | Tensor) and not len(synthetic):
            return copied(real)
        if isinstance(real, Mapping):
            if not isinstance(synthetic, Mapping) or set(real) != set(synthetic):
                raise ValueError(f"synthetic{where} must have the keys of real{where}: {list(real)}.")
            return dict(zip(real, self._parts(real, synthetic, list(real), where), strict=True))
        if isinstance(real, tuple) or self._are_groups(real, synthetic):
            return _like(real, self._tuple(real, synthetic, where))
        is_sequence = isinstance(synthetic, list | tuple | range) or _is_array(synthetic)
        if isinstance(real, list | range) and is_sequence:
            extra = np.asarray(synthetic) if columnar.is_columnar(synthetic) else synthetic
            return copied([*real, *extra])
        if columnar.is_columnar(real):
            return columnar.stacked(real, synthetic, where)
        if _is_sparse(real):
            return sys.modules["scipy.sparse"].vstack([real, synthetic], format=real.format)
        if _is_array(real) and real.ndim:
            return self._arrays(real, synthetic, where, rows)
        kinds = f"real{where} ({type(real).__name__}) and synthetic{where} ({type(synthetic).__name__})"
        raise ValueError(f"{kinds} cannot be pooled. Give arrays, tensors, lists or DataFrames. {_BY_HAND}")

    def _are_groups(self, real: Any, synthetic: Any) -> bool:
        """Whether lists are like [x, y]: equally many samples in each, of other lengths."""
        if self.axis == 0 or not (isinstance(real, list) and isinstance(synthetic, list | tuple)):
            return False
        nested = all(
            isinstance(x, list) or (_is_array(x) and getattr(x, "ndim", 1)) for x in (*real, *synthetic)
        )
        if not (real and nested and len(real) == len(synthetic)):
            return False
        return self.axis is not None or list(map(len, real)) != list(map(len, synthetic))

    def _tuple(self, real: Any, synthetic: Any, where: str) -> list[Any]:
        paired = isinstance(synthetic, tuple | list) and len(real) == len(synthetic)
        if all(isinstance(x, numbers.Number) or getattr(x, "shape", None) == () for x in real):
            if paired and len(real) == 2 and all(k % 1 == n % 1 == 0 <= k <= n for k, n in (real, synthetic)):
                return [a + b for a, b in zip(real, synthetic, strict=True)]
            raise ValueError(
                f"real{where} is a tuple of numbers, which can be pooled only if both data sets are "
                f"(successes, total). Give a sample as a list or an array. {_BY_HAND}"
            )
        if not paired:
            raise ValueError(f"synthetic{where} must be a tuple of {len(real)} parts, as real{where} is.")
        return self._parts(real, synthetic, range(len(real)), where)

    def _parts(self, real: Any, synthetic: Any, keys: Any, where: str) -> list[Any]:
        rows = next((len(real[key]) for key in keys if getattr(real[key], "ndim", None) == 1), None)
        return [self.pool(real[key], synthetic[key], f"{where}[{key!r}]", rows) for key in keys]

    def _arrays(self, real: Any, synthetic: Any, where: str, rows: int | None) -> Any:
        if isinstance(real, Tensor):
            device = common_device(real=real, synthetic=synthetic)
            synthetic = as_tensor(f"synthetic{where}", synthetic, device)
            join, spread = torch.cat, torch.broadcast_to
        else:
            synthetic = np.asanyarray(
                synthetic.detach().cpu() if isinstance(synthetic, Tensor) else synthetic
            )
            join, spread = np.concatenate, np.broadcast_to  # type: ignore[assignment]
            if np.ma.isMaskedArray(real) or np.ma.isMaskedArray(synthetic):
                join, spread = np.ma.concatenate, lambda x, shape: x  # type: ignore[assignment]
        shapes = tuple(real.shape), tuple(synthetic.shape)
        axis = self._sample_axis(*shapes, where, rows)
        try:
            axis -= real.ndim * (axis >= 0)  # counted from the end, as broadcasting counts
            if axis >= 0:
                raise IndexError
            others = np.broadcast_shapes(*(_resized(shape, axis, 1) for shape in shapes))
            wanted = [_resized(others, axis, shape[axis]) for shape in shapes]
        except (ValueError, IndexError):
            raise ValueError(
                f"real{where} has shape {shapes[0]} and synthetic{where} {shapes[1]}, which do not join. "
                f"They may differ in the sample axis only, which wrap(..., axis=) names. {_BY_HAND}"
            ) from None
        return join([spread(x, shape) for x, shape in zip((real, synthetic), wanted, strict=True)], axis)

    def _sample_axis(
        self, real: tuple[int, ...], synthetic: tuple[int, ...], where: str, rows: int | None
    ) -> int:
        """The one axis in which the shapes differ, as for rows of features; failing that, the last."""
        if len(real) == 1 or len(real) != len(synthetic):
            return -1
        if self.axis is not None:
            return self.axis
        differing = [axis for axis in range(len(real)) if real[axis] != synthetic[axis]]
        if len(differing) == 1:
            return differing[0]
        if not differing and real[0] == rows != real[-1]:
            return 0
        if not differing:
            self.notes.append(
                f"real{where} and synthetic{where} both have shape {real}, and were pooled along the last "
                "axis. If the rows are the points, use wrap(..., axis=0)."
            )
        return -1


def _resized(shape: tuple[int, ...], axis: int, size: int) -> tuple[int, ...]:
    sizes = list(shape)
    sizes[axis] = size
    return tuple(sizes)
