"""A SciPy or torch distribution's quantile function, applied to uniform numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def quantiles(distribution: Any, chances: Tensor) -> Tensor:
    """Of the same shape, type and device as `chances`."""
    if isinstance(distribution, torch.distributions.Distribution):
        _check_shape(tuple(distribution.batch_shape), chances)
        values = _of_torch(distribution, chances)
    else:
        values = _of_scipy(_quantile_function(distribution), chances)
    return values.to(chances.device, chances.dtype)


def _of_torch(distribution: torch.distributions.Distribution, chances: Tensor) -> Tensor:
    try:
        return distribution.icdf(chances)
    except NotImplementedError:
        raise ValueError(
            f"torch's {type(distribution).__name__} has no quantile function (icdf). Give SciPy's form of "
            "it, such as scipy.stats.gamma(2), scipy.stats.t(3) or scipy.stats.poisson(4)."
        ) from None


def _quantile_function(distribution: Any) -> Callable[[np.ndarray], Any]:
    function = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if function is None or isinstance(distribution, type):
        raise ValueError(
            "distribution must be one of a single variable, with its parameters and a quantile function, "
            f"such as scipy.stats.t(3) or torch.distributions.Laplace(0, 1), not {distribution!r:.80}."
        )
    return function


def _of_scipy(function: Callable[[np.ndarray], Any], chances: Tensor) -> Tensor:
    """SciPy works on the host, and answers NaN for parameters that it does not allow."""
    medians = function(np.array(0.5))
    _check_shape(np.shape(medians), chances)
    if np.isnan(medians).any():
        raise ValueError("The distribution's quantiles are NaN. Check its parameters.")
    return torch.from_numpy(np.asarray(function(chances.cpu().numpy())))


def _check_shape(parameters: tuple[int, ...], chances: Tensor) -> None:
    """Values that shared a uniform number would not be independent."""
    shape = tuple(chances.shape)
    sizes = zip(reversed(parameters), reversed(shape), strict=False)
    if len(parameters) > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"The distribution's parameters have the shape {parameters}, which does not broadcast to the "
            f"draw's, {shape}. Give one trial's whole shape, as in trials.draw('x', distribution, 3)."
        )
