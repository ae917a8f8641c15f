"""The search for the smallest feasible lambda, in whole numbers.

Floating-point sums depend on their order, so equality in (sum + bound)/(m + 1) <= level would depend on
the device. Losses are therefore scaled by a power of two and floored to int64, where sums are exact, and
the right-hand side is worked out in fractions. The budget allows for the one rounding that each loss had
when it was stored, so that 0.1 + 0.2 <= 0.3. Flooring keeps each curve monotone, so bisection is exact.
"""

import math

import numpy as np
import torch
from jaxtyping import Float, Float64, Int64
from torch import Tensor

from gespi_torch.kernels.dispatch import Operation
from gespi_torch.kernels.risk.curves import Curves
from gespi_torch.kernels.risk.fixed_point import FixedPoint

_FIRST_FEASIBLE = Operation(__name__, "first_feasible", batched=2)
_SEARCH = Operation(__name__, "search", batched=3)
_JUDGE = Operation(__name__, "judge", batched=2)


def first_feasible(
    first: Float[Tensor, "... _ grid"], second: Float[Tensor, "... _ grid"], fixed: FixedPoint, budget: int
) -> Int64[Tensor, "..."]:
    """The first point at which two samples of curves sum to at most the budget; `grid` if there is none."""
    batch = np.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    samples, rows = [], []
    for curves in (first, second):  # each answer names its samples by number, so that none is copied
        count = math.prod(curves.shape[:-2])
        samples.append(curves.reshape(count, *curves.shape[-2:]))
        rows.append(torch.arange(count, device=curves.device).view(curves.shape[:-2]).expand(batch).flatten())
    work = math.prod(batch) * (first.shape[-2] + second.shape[-2])
    return _FIRST_FEASIBLE(*rows, *samples, fixed, budget, work=work).view(batch)


def search(
    real: Int64[Tensor, "trials n"],
    synthetic: Int64[Tensor, "trials n_synthetic"],
    budgets: Int64[Tensor, " trials"],
    curves: Curves,
) -> Int64[Tensor, " trials"]:
    """`first_feasible` of the curves that each trial drew from the real and the synthetic pool."""
    work = (real.numel() + synthetic.numel()) * curves.grid.bit_length()
    return _SEARCH(real, synthetic, budgets, curves, work=work)


def judge(
    points: Int64[Tensor, "trials methods"], items: Int64[Tensor, "trials count"], curves: Curves, rest: bool
) -> Float64[Tensor, "trials methods"]:
    """The mean at each point of the grid: of the real `items` or, with `rest`, of all other real curves."""
    return _JUDGE(points, items, curves, rest, work=points.numel() + items.numel())
