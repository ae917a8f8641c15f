"""Risk control: in expectation, and with high probability."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from gespi_torch.core import frames
from gespi_torch.core.arguments import Number, exact
from gespi_torch.core.decision import Decision, decide
from gespi_torch.core.levels import Levels, too_few_points
from gespi_torch.core.rule import THRESHOLDS
from gespi_torch.core.samples import batch_facts
from gespi_torch.core.tensors import (
    ArrayLike,
    as_floats,
    as_tensor,
    batch_shape,
    common_device,
    refuse,
    rounding_slack,
)
from gespi_torch.kernels.risk import first_feasible
from gespi_torch.kernels.risk.fixed_point import FixedPoint
from gespi_torch.procedures.mean_bound import largest_sum
from gespi_torch.procedures.ranks import points_for_largest
from gespi_torch.procedures.small_samples import cannot_bound

QUESTION = "From which lambda on is the expected loss within the level?"


@dataclass(frozen=True)
class LossCurves:
    """The arguments of risk control, checked against what its guarantees assume."""

    real: Tensor
    synthetic: Tensor
    lambdas: Tensor
    bound: Fraction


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
    curves = as_curves(real, synthetic, lambdas, bound, common_device(real=real, synthetic=synthetic))
    return _decide(
        curves,
        lambda level, size: level * (size + 1) - curves.bound,
        levels,
        too_few_points(curves.real.shape[-2], levels, bound=curves.bound),
        error="the expected loss of a new real point",
        question=QUESTION,
    )


def pac_risk_threshold(
    real: ArrayLike,
    synthetic: ArrayLike,
    lambdas: ArrayLike,
    bound: Number = 1.0,
    *,
    risk: Number,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
) -> Decision:
    """A lambda whose expected loss is at most `risk`, except with probability alpha + epsilon.

    Each run takes the smallest lambda from which on an upper confidence bound on the mean loss, at its
    level, is at most `risk`; or infinity if there is none (Bates et al. 2021, "Distribution-Free,
    Risk-Controlling Prediction Sets"). That is where its m losses, as shares of `bound`, sum to at most the
    mean of the lowest `level` share of Binomial(m, risk/bound). This is never looser than the
    Hoeffding-Bentkus bound. The real points must be independent.

    Args:
        real, synthetic, lambdas, bound: As in `risk_threshold`.
        risk: The expected loss to stay within, in the units of the losses.

    >>> losses = [[1, 1, 0]] * 2 + [[1, 0, 0]] * 28 + [[0, 0, 0]] * 70
    >>> float(pac_risk_threshold(losses, [], [0, 1, 2], risk=0.1, alpha=0.05, epsilon=0.02).gespi)
    1.0
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    curves = as_curves(real, synthetic, lambdas, bound, common_device(real=real, synthetic=synthetic))
    target = exact("risk", risk)
    if not 0 < target < curves.bound:
        raise ValueError(f"risk must lie strictly between 0 and the bound ({bound}), not {risk}.")
    share = target / curves.bound
    return _decide(
        curves,
        lambda level, size: Fraction(largest_sum(size, share, level)) * curves.bound,
        levels,
        cannot_bound(curves.real.shape[-2], lambda level: points_for_largest(1 - share, level), levels),
        error=f"the chance that the expected loss of new real points is above {float(target):g}",
        question=f"From which lambda on is the expected loss at most {float(target):g}?",
    )


def _decide(
    curves: LossCurves,
    room: Callable[[Fraction, int], Fraction],
    levels: Levels,
    notes: tuple[str, ...],
    **words: Any,
) -> Decision:
    """The rule, on runs that take the first lambda at which m losses sum to `room(level, m)` or less."""
    real, synthetic = curves.real, curves.synthetic
    batch = batch_shape(real=real.shape[:-2], synthetic=synthetic.shape[:-2])
    n, n_synthetic = real.shape[-2], synthetic.shape[-2]
    fixed = FixedPoint(curves.bound, n + n_synthetic)
    answers = torch.cat([curves.lambdas, curves.lambdas.new_full((1,), math.inf)])

    def threshold(level: Fraction, extra: Tensor) -> Tensor:
        size = n + extra.shape[-2]
        conformal_level = (room(level, size) + curves.bound) / (size + 1)  # the one that leaves this room
        budget = fixed.budget(conformal_level, size, coarsest(real, extra))
        return answers[first_feasible(real, extra, fixed, budget)]

    nothing = real[..., :0, :]
    only_real = threshold(levels.alpha, nothing)
    if not notes and only_real.isposinf().any():
        notes = ("An answer of inf means that no lambda on the grid is feasible. Extend the grid upwards.",)
    return decide(
        only_real,
        threshold(levels.relaxed, nothing),
        threshold(levels.alpha, synthetic),
        THRESHOLDS,
        levels,
        notes=notes,
        n=n,
        n_synthetic=n_synthetic,
        **batch_facts(batch, ()),
        **words,
    )


def coarsest(*samples: Tensor) -> torch.dtype:
    """The least precise type in which any loss is stored."""
    types = [x.dtype for x in samples if x.numel()]
    return min(types, key=lambda dtype: dtype.itemsize, default=torch.float64)


def as_curves(
    real: ArrayLike, synthetic: ArrayLike, lambdas: ArrayLike, bound: Number, device: torch.device
) -> LossCurves:
    top = exact("bound", bound)
    if top <= 0:
        raise ValueError(f"bound must be positive, not {bound}. It is the largest possible loss.")
    lambdas = as_floats("lambdas", frames.single_column(lambdas), device)
    if lambdas.ndim != 1 or not len(lambdas):
        raise ValueError(f"lambdas must be one list of values, but has shape {tuple(lambdas.shape)}.")
    stalls = torch.nn.functional.pad(lambdas[1:] <= lambdas[:-1], (1, 0))
    refuse("lambdas", stalls, lambdas, "does not increase", "Sort the grid, and the losses with it.")
    synthetic = frames.columns_following("synthetic", synthetic, "real", real)
    real_losses = _losses("real", real, lambdas, top)
    return LossCurves(real_losses, _losses("synthetic", synthetic, lambdas, top), lambdas, top)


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
    top = float(bound)
    if (losses[..., :1] > top).any() or (losses[..., -1] < 0).any():
        losses = _clamped(name, losses, top)
    mend = "Losses must not rise with lambda: reverse the grid, or take a running maximum from the right."
    refuse(name, losses[..., 1:] > losses[..., :-1], losses, "rises after the loss {value:.12g}", mend)
    return losses


def _clamped(name: str, losses: Tensor, bound: float) -> Tensor:
    """Losses that pass 0 or the bound only by rounding, put back. Any others are refused."""
    slack = rounding_slack(losses.dtype) * bound
    mend = f"Raise bound (now {bound:g}) to the largest loss possible, or rescale the losses."
    refuse(name, losses > bound + slack, losses, "has the loss {value:.12g}, above the bound,", mend)
    mend = "Shift the losses to start from 0."
    refuse(name, losses < -slack, losses, "has the negative loss {value:.12g}", mend)
    return losses.clamp(0, bound)
