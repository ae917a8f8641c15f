"""Users' arrays as tensors, and the checks that name where one is wrong.

These checks read values, so they wait for the device. They run once a call, never inside a kernel.
"""

import functools
import math
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import frames
from gespi_torch.core.text import warn

ArrayLike = Any
"""A tensor, a NumPy array, a pandas, polars or Arrow column or frame, or a nested list."""

HOST = torch.device("cpu")
"""Where data are read and tables are prepared, whatever device then does the work."""

EXACT_WHOLE = 2**53
"""float64 holds every whole number up to this one."""


def common_device(**named: ArrayLike) -> torch.device:
    """Where the tensors among the arguments live; the CPU if there are none."""
    leading = {name: _leading(value) for name, value in named.items()}
    devices = {name: value.device for name, value in leading.items() if isinstance(value, Tensor)}
    if len(set(devices.values())) > 1:
        places = ", ".join(f"{name} is on {device}" for name, device in devices.items())
        raise ValueError(f"The inputs are on different devices: {places}. Move them to one.")
    return next(iter(devices.values()), HOST)


def _leading(value: ArrayLike) -> Any:
    """The first entry of nested lists."""
    while isinstance(value, list | tuple) and value:
        value = value[0]
    return value


def as_tensor(name: str, value: ArrayLike, device: torch.device | str = HOST) -> Tensor:
    """The numbers of `value`, sharing its memory where they can. Callers must not write to them."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"{name} holds complex numbers. Give real ones.")
        if value.dtype not in (torch.uint16, torch.uint32, torch.uint64):  # torch can do little with these
            return (value if value.layout == torch.strided else value.to_dense()).detach().to(device)
    array = _read_array(name, value)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not values of type {array.dtype}.")
    if array.dtype.kind == "u":
        array = array.astype(np.int64 if array.max(initial=0) < 2**63 else _lossy(name))
    if array.dtype.itemsize > 8:
        array = array.astype(np.float64)
    if not array.dtype.isnative or any(step < 0 or step % array.itemsize for step in array.strides):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # read-only is fine for reading
        return torch.from_numpy(array).to(device)


def _read_array(name: str, value: ArrayLike) -> np.ndarray:
    """Missing values of every kind become NaN, which is then named by its place."""
    if frames.has_polars_times(value):
        _refuse_other_columns(name, value)
    try:
        if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
            return np.ma.filled(value.astype(float), np.nan)
        try:
            array = np.asarray(value)
        except (RuntimeError, TypeError):  # tensors that need a gradient, or that NumPy cannot reach
            array = np.asarray(_detached(value))
        return _from_objects(name, array) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        _refuse_other_columns(name, value)
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def _refuse_other_columns(name: str, value: ArrayLike) -> None:
    """Name the column of a frame that holds no numbers, as its ids or labels often do."""
    columns = frames.column_names(value)
    for place, column in enumerate([] if columns is None else columns):
        if not _holds_numbers(np.asarray(frames.take_columns(value, [place]))):
            raise ValueError(
                f"{name} must hold numbers, but its column {column!r} does not. Select the columns to use."
            ) from None


def _holds_numbers(array: np.ndarray) -> bool:
    if array.dtype != object:
        return array.dtype.kind in "biuf"
    try:
        _from_objects("A column", array)
    except (TypeError, ValueError):
        return False
    return True


def as_array(value: Any) -> np.ndarray:
    """On the host, as NumPy holds it. Floats of fewer than 32 bits are widened, since it lacks most."""
    if not isinstance(value, Tensor):
        return np.asarray(value)
    value = value.detach().cpu()
    is_narrow = value.is_floating_point() and value.itemsize < 4
    return (value.float() if is_narrow else value).numpy()


def _detached(value: Any) -> Any:
    if isinstance(value, Tensor):
        return as_array(value)
    return list(map(_detached, value)) if isinstance(value, list | tuple) else value


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    if array.size and all(isinstance(x, int | np.integer) for x in array.flat):
        fits = array.min() >= -(2**63) and array.max() < 2**63
        return array.astype(np.int64 if fits else _lossy(name))
    if pandas := sys.modules.get("pandas"):
        array = np.where(pandas.isna(array), np.nan, array)
    return array.astype(float)


def _lossy(name: str) -> type[np.float64]:
    warn(
        f"{name} has whole numbers beyond 2^53, which float64 rounds, so that close ones may count as equal. "
        "Subtract a common offset from all the data, or give floats to accept the rounding."
    )
    return np.float64


def refuse(name: str, bad: Tensor, values: Tensor, problem: str, mend: str) -> None:
    """Raise if `bad` holds anywhere, naming the first such place. `problem` may use {value}."""
    if not bad.any():
        return
    first = int(bad.reshape(-1).to(torch.uint8).argmax())
    place = tuple(int(i) for i in np.unravel_index(first, bad.shape))
    where = f" at position {place[0] if len(place) == 1 else place}" if place else ""
    others = int(bad.sum()) - 1
    more = f" (and at {others:,} more)" if others else ""
    value = values[place].item()
    if values.dtype == torch.float32:  # as it prints, without the digits that widening adds
        value = float(str(np.float32(value)))
    raise ValueError(f"{name} {problem.format(value=value)}{where}{more}. {mend}")


def as_numbers(
    name: str,
    value: ArrayLike,
    device: torch.device | str = HOST,
    *,
    axes: int = 1,
    finite: bool = False,
    add_up: Callable[[Tensor], Tensor] = torch.sum,
) -> Tensor:
    """Numbers in their own type, with `axes` axes or more and no NaN; with `finite`, no infinity either."""
    tensor = as_tensor(name, value, device)
    if tensor.ndim < axes:
        found = "is None. For no data, give []" if value is None else f"has shape {tuple(tensor.shape)}"
        raise ValueError(f"{name} must have at least {axes} axes, but {found}.")
    may_be_bad = tensor.is_floating_point() and tensor.numel()
    if may_be_bad and not math.isfinite(add_up(tensor)):  # one pass and no copy, in the usual case
        refuse(name, tensor.isnan(), tensor, "has NaN", "Remove or replace the missing values.")
        if finite:
            refuse(name, tensor.isinf(), tensor, "is {value}", "Only finite values can be used here.")
    return tensor


def floating(name: str, tensor: Tensor) -> Tensor:
    """Whole numbers as float64, with a warning if that rounds them. Floats stay as they are."""
    if tensor.is_floating_point():
        return tensor
    floats = tensor.to(torch.float64)
    may_round = tensor.dtype == torch.int64 and tensor.numel() and floats.abs().max() >= EXACT_WHOLE
    if may_round and not torch.equal(floats.to(torch.int64), tensor):
        _lossy(name)
    return floats


def as_floats(
    name: str, value: ArrayLike, device: torch.device | str = HOST, *, axes: int = 1, finite: bool = False
) -> Tensor:
    """`as_numbers`, in a floating-point type."""
    return floating(name, as_numbers(name, value, device, axes=axes, finite=finite))


def in_one_type(**named: Tensor) -> list[Tensor]:
    """Tensors in the floating-point type that holds them all. One that is empty has no say."""
    tensors = [floating(name, x) for name, x in named.items()]
    filled = [x for x in tensors if x.numel()] or tensors
    dtype = functools.reduce(torch.promote_types, (x.dtype for x in filled))
    return [x.to(dtype) for x in tensors]


def within(name: str, values: Tensor, low: float, high: float, mend: str) -> Tensor:
    """Values from `low` to `high`. One that is past an end only by a few roundings is put at that end."""
    least, most = values.aminmax() if values.numel() else (low, high)
    if least >= low and most <= high:
        return values
    slack = rounding_slack(values.dtype) * min(max(abs(low), abs(high)), high - low)
    refuse(name, (values < low - slack) | (values > high + slack), values, "is {value:.12g}", mend)
    return values.clamp(low, high)


def rounding_slack(dtype: torch.dtype) -> float:
    """A few roundings of the number 1. Numbers in float64 may have been computed in float32."""
    return max(torch.finfo(dtype).eps, 4 * torch.finfo(torch.float32).eps)


def as_counts(name: str, value: ArrayLike, device: torch.device | str = HOST) -> Tensor:
    """Whole numbers from 0 up, such as counts and class labels, as int64."""
    tensor = as_tensor(name, value, device)
    if tensor.is_floating_point():
        refuse(name, tensor.isnan(), tensor, "has NaN", "Give whole numbers, with no missing value.")
        broken = (tensor != tensor.round()) | (tensor.abs() > EXACT_WHOLE) | tensor.isinf()
        refuse(name, broken, tensor, "is {value}", "Give whole numbers.")
    tensor = tensor.to(torch.int64)
    refuse(name, tensor < 0, tensor, "is {value}", "Give whole numbers from 0 up.")
    return tensor


def as_labels(
    name: str,
    value: ArrayLike,
    size: int,
    classes: int | None,
    device: torch.device | str = HOST,
    mend: str = "Number the classes 0, 1, 2, ..., alike for real and synthetic.",
) -> Tensor:
    """Class numbers `[..., size]`, one a score, below `classes` if that is known."""
    try:
        labels = as_tensor(name, value, device)
    except ValueError as error:
        raise ValueError(f"{str(error).rstrip('.')}. {mend}") from None
    labels = as_counts(name, labels, device)
    if labels.shape[-1:] != (size,):
        shape = tuple(labels.shape)
        raise ValueError(f"{name} has shape {shape}, but there are {size} items. Give one label an item.")
    if classes is not None:
        numbered = f"The classes are numbered 0 to {classes - 1}. {mend}"
        refuse(name, labels >= classes, labels, "is {value}", numbered)
    return labels


def as_probabilities(
    name: str, value: ArrayLike, device: torch.device | str = HOST, *, axes: int = 1
) -> Tensor:
    return probabilities_in(name, as_floats(name, value, device, axes=axes))


def probabilities_in(name: str, values: Tensor) -> Tensor:
    return within(name, values, 0, 1, "Probabilities lie between 0 and 1.")


def batch_shape(**named: Sequence[int]) -> tuple[int, ...]:
    """The broadcast of the arguments' leading axes."""
    try:
        return np.broadcast_shapes(*map(tuple, named.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {tuple(shape)}" for name, shape in named.items())
        raise ValueError(
            f"The batch shapes do not broadcast: {shapes}. The sample axis comes last, "
            "and the axes before it must match or have length 1. If the rows are the points, give axis=0."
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
