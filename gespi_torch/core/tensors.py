"""Users' arrays as tensors, and the checks that name where one is wrong.

These checks read values, so they wait for the device. They run once a call, never inside a kernel.
"""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

ArrayLike = Any
"""A tensor, NumPy array, pandas column or frame, or a nested list."""


def common_device(**named: ArrayLike) -> torch.device:
    """Where the tensors among the arguments live; the CPU if there are none."""
    devices = {name: value.device for name, value in named.items() if isinstance(value, Tensor)}
    if len(set(devices.values())) > 1:
        places = ", ".join(f"{name} is on {device}" for name, device in devices.items())
        raise ValueError(f"The inputs are on different devices: {places}. Move them to one.")
    return next(iter(devices.values()), torch.device("cpu"))


def as_tensor(name: str, value: ArrayLike, device: torch.device | str = "cpu") -> Tensor:
    """The numbers of `value`, sharing its memory where they can. Callers must not write to them."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"{name} holds complex numbers. Give real ones.")
        return value.detach().to(device)
    try:
        array = np.asarray(value.astype(float).filled(np.nan) if np.ma.is_masked(value) else value)
        if array.dtype == object:  # None and pandas' NA become NaN, which is then named by its place
            array = value.to_numpy(float, na_value=np.nan) if hasattr(value, "iloc") else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not values of type {array.dtype}.")
    if array.dtype.kind == "u" or array.dtype.itemsize > 8:
        array = array.astype(np.int64 if array.dtype.itemsize < 8 else np.float64)
    if not array.dtype.isnative or any(step < 0 or step % array.itemsize for step in array.strides):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # read-only is fine for reading
        return torch.from_numpy(array).to(device)


def refuse(name: str, bad: Tensor, values: Tensor, problem: str, mend: str) -> None:
    """Raise if `bad` holds anywhere, naming the first such place. `problem` may use {value}."""
    if not bad.any():
        return
    first = int(bad.reshape(-1).to(torch.uint8).argmax())
    place = tuple(int(i) for i in np.unravel_index(first, bad.shape))
    where = f" at position {place[0] if len(place) == 1 else place}" if place else ""
    others = int(bad.sum()) - 1
    more = f" (and at {others:,} more)" if others else ""
    raise ValueError(f"{name} {problem.format(value=values[place].item())}{where}{more}. {mend}")


def as_floats(
    name: str, value: ArrayLike, device: torch.device | str = "cpu", *, axes: int = 1, finite: bool = False
) -> Tensor:
    """Floating-point numbers with `axes` axes or more and no NaN; with `finite`, no infinity either."""
    tensor = as_tensor(name, value, device)
    if not tensor.is_floating_point():
        tensor = tensor.to(torch.float64)
    if tensor.ndim < axes:
        raise ValueError(f"{name} must have at least {axes} axes, but has shape {tuple(tensor.shape)}.")
    if tensor.numel() and not math.isfinite(tensor.sum()):  # one pass and no copy, in the usual case
        refuse(name, tensor.isnan(), tensor, "has NaN", "Remove or replace the missing values.")
        if finite:
            refuse(name, tensor.isinf(), tensor, "is {value}", "Only finite values can be used here.")
    return tensor


def as_samples(*, axes: int = 1, finite: bool = False, **named: ArrayLike) -> list[Tensor]:
    """`as_floats` of each, in one type on one device. Axes before the last `axes` must broadcast."""
    device = common_device(**named)
    tensors = {name: as_floats(name, x, device, axes=axes, finite=finite) for name, x in named.items()}
    batch_shape(**{name: x.shape[: x.ndim - axes] for name, x in tensors.items()})
    filled = [x for x in tensors.values() if x.numel()] or tensors.values()
    dtype = functools.reduce(torch.promote_types, (x.dtype for x in filled))
    return [x.to(dtype) for x in tensors.values()]


def as_counts(name: str, value: ArrayLike, device: torch.device | str = "cpu") -> Tensor:
    """Whole numbers from 0 up, such as counts and class labels, as int64."""
    tensor = as_tensor(name, value, device)
    if tensor.is_floating_point():
        broken = (tensor != tensor.round()) | (tensor.abs() > 2.0**53) | tensor.isinf()
        refuse(name, broken, tensor, "is {value}", "Give whole numbers.")
    tensor = tensor.to(torch.int64)
    refuse(name, tensor < 0, tensor, "is {value}", "Give whole numbers from 0 up.")
    return tensor


def as_labels(
    name: str, value: ArrayLike, size: int, classes: int | None, device: torch.device | str = "cpu"
) -> Tensor:
    """Class numbers `[..., size]`, one a score, below `classes` if that is known."""
    try:
        labels = as_tensor(name, value, device)
    except ValueError as error:
        raise ValueError(f"{error} Number the classes 0, 1, 2, ..., alike for real and synthetic.") from None
    labels = as_counts(name, labels, device)
    if labels.shape[-1:] != (size,):
        shape = tuple(labels.shape)
        raise ValueError(f"{name} has shape {shape}, but there are {size} items. Give one label an item.")
    if classes is not None:
        refuse(name, labels >= classes, labels, "is {value}", f"The classes are numbered 0 to {classes - 1}.")
    return labels


def as_probabilities(
    name: str, value: ArrayLike, device: torch.device | str = "cpu", *, axes: int = 1
) -> Tensor:
    tensor = as_floats(name, value, device, axes=axes)
    refuse(name, (tensor < 0) | (tensor > 1), tensor, "is {value:g}", "Probabilities lie between 0 and 1.")
    return tensor


def batch_shape(**named: Sequence[int]) -> tuple[int, ...]:
    """The broadcast of the arguments' leading axes."""
    try:
        return np.broadcast_shapes(*map(tuple, named.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {tuple(shape)}" for name, shape in named.items())
        raise ValueError(
            f"The batch shapes do not broadcast: {shapes}. The sample axis comes last, "
            "and the axes before it must match or have length 1."
        ) from None


def concatenate(*samples: Tensor) -> Tensor:
    """Samples joined along the last axis, their leading axes broadcast."""
    batch = np.broadcast_shapes(*(x.shape[:-1] for x in samples))
    return torch.cat([x.expand(*batch, x.shape[-1]) for x in samples], -1)


def ratio(count: Tensor, total: Tensor | int) -> Tensor:
    """count / total in float64, rounded once. By a Python number, CUDA would multiply by the reciprocal."""
    if not isinstance(total, Tensor):
        total = torch.full((), total, dtype=torch.float64, device=count.device)
    return count.to(torch.float64) / total
