"""Conformal risk control."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from gespi_torch.core.arguments import Number, exact
from gespi_torch.core.decision import Decision, decide
from gespi_torch.core.levels import Levels, too_few_points
from gespi_torch.core.rule import THRESHOLDS
from gespi_torch.core.tensors import ArrayLike, as_floats, as_tensor, batch_shape, common_device, refuse
from gespi_torch.kernels.risk import first_feasible
from gespi_torch.kernels.risk.fixed_point import FixedPoint


def risk_threshold(
    real: ArrayLike,
    synthetic: ArrayLike,
    lambdas: ArrayLike,
    bound: Number = 1.0,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
) -> Decision:
    """The lambda at which a new real point's expected loss is at most alpha + epsilon.

    Each run takes the smallest lambda with (sum of its m losses + bound)/(m + 1) <= level, or infinity
    if there is none (Angelopoulos et al. 2024, "Conformal Risk Control").

    Args:
        real: Loss curves `[..., n, L]`, between 0 and `bound`, that never rise as lambda grows.
        synthetic: The same for the synthetic data, `[..., N, L]`.
        lambdas: The increasing grid `[L]`.
        bound: The largest loss that any point could have, seen or not.

    >>> losses = [[1, 1, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0], [1, 0, 0, 0]] + [[0, 0, 0, 0]] * 5
    >>> float(risk_threshold(losses, losses, [0, 1, 2, 3], alpha=0.2, epsilon=0.0).gespi)
    2.0
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    device = common_device(real=real, synthetic=synthetic)
    real, synthetic, lambdas, top = as_curves(real, synthetic, lambdas, bound, device)
    batch_shape(real=real.shape[:-2], synthetic=synthetic.shape[:-2])
    fixed = FixedPoint(top, real.shape[-2] + synthetic.shape[-2])
    answers = torch.cat([lambdas, lambdas.new_full((1,), math.inf)])

    def threshold(level: Fraction, extra: Tensor) -> Tensor:
        budget = fixed.budget(level, real.shape[-2] + extra.shape[-2], coarsest(real, extra))
        return answers[first_feasible(real, extra, fixed, budget)]

    nothing = real[..., :0, :]
    only_real = threshold(levels.alpha, nothing)
    notes = too_few_points(real.shape[-2], levels, bound=top)
    if not notes and only_real.isposinf().any():
        notes = ("An answer of inf means that no lambda on the grid is feasible. Extend the grid upwards.",)
    return decide(
        only_real,
        threshold(levels.relaxed, nothing),
        threshold(levels.alpha, synthetic),
        THRESHOLDS,
        levels,
        error="the expected loss of a new real point",
        notes=notes,
    )


def coarsest(*samples: Tensor) -> torch.dtype:
    """The least precise type in which any loss is stored."""
    return min((x.dtype for x in samples if x.numel()), key=lambda t: t.itemsize, default=torch.float64)


def as_curves(
    real: ArrayLike, synthetic: ArrayLike, lambdas: ArrayLike, bound: Number, device: torch.device
) -> tuple[Tensor, Tensor, Tensor, Fraction]:
    """The arguments of risk control, checked against what its guarantee assumes."""
    top = exact("bound", bound)
    if top <= 0:
        raise ValueError(f"bound must be positive, not {bound}. It is the largest possible loss.")
    lambdas = as_floats("lambdas", lambdas, device)
    if lambdas.ndim != 1 or not len(lambdas):
        raise ValueError(f"lambdas must be one list of values, but has shape {tuple(lambdas.shape)}.")
    stalls = torch.nn.functional.pad(lambdas[1:] <= lambdas[:-1], (1, 0))
    refuse("lambdas", stalls, lambdas, "does not increase", "Sort the grid, and the losses with it.")
    return _losses("real", real, lambdas, top), _losses("synthetic", synthetic, lambdas, top), lambdas, top


def _losses(name: str, value: ArrayLike, lambdas: Tensor, bound: Fraction) -> Tensor:
    losses = as_tensor(name, value, lambdas.device)
    if losses.shape == (0,):
        losses = losses.view(0, len(lambdas))
    losses = as_floats(name, losses, lambdas.device, axes=2)
    if losses.shape[-1] != len(lambdas):
        raise ValueError(
            f"{name} has shape {tuple(losses.shape)}, but lambdas has {len(lambdas)} values. "
            "Give a row a point and a column a lambda."
        )
    mend = "Losses must not rise with lambda: reverse the grid, or take a running maximum from the right."
    refuse(name, losses[..., 1:] > losses[..., :-1], losses, "rises after the loss {value:g}", mend)
    mend = f"Raise bound (now {float(bound):g}) to the largest loss possible, or rescale the losses."
    refuse(name, losses[..., :1] > float(bound), losses, "has the loss {value:g}, above the bound,", mend)
    if (losses[..., -1] < 0).any():
        refuse(
            name, losses < 0, losses, "has the negative loss {value:g}", "Shift the losses to start from 0."
        )
    return losses
