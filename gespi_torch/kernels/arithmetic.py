"""Floating-point steps that torch rounds differently on each device, with the same bits on all."""

import functools
import logging

import numpy as np
import torch
from jaxtyping import Float64
from torch import Tensor

logger = logging.getLogger("gespi_torch")


def square_root(values: Float64[Tensor, "*shape"]) -> Float64[Tensor, "*shape"]:
    """Correctly rounded. CUDA's is; torch's on the CPU is a bit off for one number in 150."""
    if values.device.type != "cpu":
        return values.sqrt()
    with np.errstate(invalid="ignore"):  # as torch, which gives NaN in silence
        roots = np.sqrt(values.numpy())
    return torch.from_numpy(np.asarray(roots))


def ordered_sum(values: Float64[Tensor, "*batch size"]) -> Float64[Tensor, "*batch"]:
    """The sum of the last axis, by halves. torch's own order of adding depends on the device."""
    while values.shape[-1] > 1:
        half = values.shape[-1] // 2
        folded = values[..., :half] + values[..., half : 2 * half]
        if values.shape[-1] % 2:
            folded[..., -1] += values[..., -1]
        values = folded
    return values.sum(-1)


def exact_product(
    left: Float64[Tensor, "*batch inner"], right: Float64[Tensor, "inner columns"]
) -> Float64[Tensor, "*batch columns"]:
    """A matrix product whose sums do not round, so that it is deterministic in any order."""
    try:
        return left @ right
    except RuntimeError as error:
        if "CUBLAS_WORKSPACE_CONFIG" not in str(error):  # older releases of torch, in deterministic mode
            raise
    _advise_workspace()
    product = left.new_zeros((*left.shape[:-1], right.shape[1]))
    for column, row in zip(left.unbind(-1), right, strict=True):
        product.addcmul_(column[..., None], row)
    return product


@functools.cache
def _advise_workspace() -> None:
    logger.warning(
        "In deterministic mode this torch refuses matrix products on CUDA, so slower sums are used. "
        "Set CUBLAS_WORKSPACE_CONFIG=:4096:8 before starting Python."
    )
