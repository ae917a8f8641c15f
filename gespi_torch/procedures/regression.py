"""Conformal prediction intervals for regression."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gespi_torch.core.arguments import Number, pair
from gespi_torch.core.decision import Decision, for_points
from gespi_torch.core.frames import Labels
from gespi_torch.core.intervals import Intervals, between, labelled, shape_notes
from gespi_torch.core.samples import Samples, entry_by_entry
from gespi_torch.core.tensors import ArrayLike, as_floats, batch_shape, common_device, floating
from gespi_torch.procedures.conformal import conformal_threshold
from gespi_torch.procedures.scores import threshold_for

_PARTS = ("targets", "predictions", "upper")


def conformal_interval(
    real: tuple[ArrayLike, ...],
    synthetic: tuple[ArrayLike, ...],
    test: ArrayLike | tuple[ArrayLike, ArrayLike],
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    axis: int | None = None,
) -> Decision:
    """An interval for the target of each test point, as `Intervals` of shape `[..., m]`.

    It is prediction +- q, with q the conformal threshold of the absolute residuals (Lei et al. 2018). For
    a quantile regression it is [lower - q, upper + q] (Romano, Patterson and Candes 2019). The model
    must not have been fitted on the real points given here.

    Args:
        real, synthetic: `(targets, predictions)`, or `(targets, lower, upper)`, each `[..., n]`.
        test: The model's `predictions`, or `(lower, upper)`, each `[..., m]`.
        axis: The axis that holds the points, by default the last. Give 0 for a row a point.

    >>> real, synthetic = (range(1, 20), [0] * 19), ([], [])
    >>> conformal_interval(real, synthetic, [100.0], alpha=0.1, epsilon=0.02).gespi.tolist()
    [[[82.0, 118.0]]]
    """
    parts = _parts(real, synthetic, test)
    named = {name: value for part in parts for name, value in part.items()}
    paired = [tuple(part) for part in parts]
    samples = Samples(named, axis, paired=paired, finite=True, axes=0, lone=paired[2])
    values = {name: floating(name, samples[name]).to(torch.float64) for name in named}
    scores = _scores("real ", values), _scores("synthetic ", values)
    decision = conformal_threshold(*scores, alpha=alpha, epsilon=epsilon, guardrails=guardrails, axis=-1)
    lower, upper = _band("test ", values)
    # The intervals grow with the threshold, so the rule on thresholds is the rule on intervals.
    sets: dict[str, Any] = {}
    for run, q in decision.answers.items():
        sets[run] = _widened(lower, upper, q[..., None] if lower.ndim else q)
    decision = dataclasses.replace(
        decision,
        **sets,
        error="the chance that a new real target falls outside its interval",
        notes=decision.notes + shape_notes(sets["gespi"]),
        question="Where does the target of each test point lie?",
    )
    if not lower.ndim:
        return dataclasses.replace(decision, notes=decision.notes + samples.notes, **samples.batch_facts())
    return for_points(decision, samples, "test predictions")


def _parts(real: Any, synthetic: Any, test: Any) -> list[dict[str, ArrayLike]]:
    """The arrays of the real, the synthetic and the test points, by name."""
    if not (isinstance(real, tuple | list) and len(real) in (2, 3)):
        raise ValueError("real must be a tuple (targets, predictions) or (targets, lower, upper).")
    form = "(targets, predictions)" if len(real) == 2 else "(targets, lower, upper)"
    if not (isinstance(synthetic, tuple | list) and len(synthetic) == len(real)):
        raise ValueError(f"synthetic must be a tuple {form}, as real is.")
    if len(real) == 2 and isinstance(test, tuple) and len(test) == 2 and hasattr(test[0], "__len__"):
        raise ValueError(f"test is a pair, but real is {form}. For quantiles, give (targets, lower, upper).")
    band = (test,) if len(real) == 2 else pair("test", test, "(lower, upper)")

    def by_name(of: str, names: tuple[str, ...], arrays: Any) -> dict[str, ArrayLike]:
        named = zip(names, arrays, strict=False)
        return {f"{of} {name}": x for name, x in named if x is not None or name != "upper"}

    return [
        by_name("real", _PARTS, real),
        by_name("synthetic", _PARTS, synthetic),
        by_name("test", _PARTS[1:], band),
    ]


def residual_scores(targets: ArrayLike, predictions: ArrayLike, *, upper: ArrayLike | None = None) -> Tensor:
    """|target - prediction| in float64, a score for `conformal_threshold` or `pac_threshold`.

    With `upper`, the predictions are a lower quantile, and the score is max(lower - target, target -
    upper) (Romano, Patterson and Candes 2019).

    >>> residual_scores([1, 5], [2, 2]).tolist(), residual_scores([1, 5], [0, 0], upper=[3, 3]).tolist()
    ([1.0, 3.0], [-1.0, 2.0])
    """
    values, _ = _read({"targets": targets, "predictions": predictions}, upper)
    return _scores("", values)


def prediction_intervals(
    predictions: ArrayLike, threshold: ArrayLike | Decision, *, upper: ArrayLike | None = None
) -> Intervals:
    """The targets whose `residual_scores` are at most q: prediction +- q, or [prediction - q, upper + q].

    Args:
        threshold: A `Decision` (its `gespi` is used), or numbers that broadcast against the predictions.

    >>> low, high = prediction_intervals([10, 20], 1.5)
    >>> low.tolist(), high.tolist()
    ([8.5, 18.5], [11.5, 21.5])
    """
    threshold = threshold_for("predictions", predictions, threshold)
    values, labels = _read({"predictions": predictions, "threshold": threshold}, upper)
    low, high = _band("", values)
    batch_shape(predictions=low.shape, threshold=values["threshold"].shape)
    return labelled(_widened(low, high, values["threshold"]), labels)


def _widened(lower: Tensor, upper: Tensor, threshold: Tensor) -> Intervals:
    return between(lower - threshold, upper + threshold)


def _read(named: dict[str, ArrayLike], upper: ArrayLike | None) -> tuple[dict[str, Tensor], Labels]:
    """In float64, and lined up by label. A threshold may be infinite, and may come from another device."""
    if upper is not None:
        named = named | {"upper": upper}
    device = common_device(**{name: x for name, x in named.items() if name != "threshold"})
    tensors = [as_floats(name, x, device, axes=0, finite=name != "threshold") for name, x in named.items()]
    tensors, labels = entry_by_entry(named, tensors)
    return {name: x.to(torch.float64) for name, x in zip(named, tensors, strict=True)}, labels


def _band(of: str, values: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    lower = values[f"{of}predictions"]
    upper = values.get(f"{of}upper", lower)
    _match(f"{of}predictions", lower, f"{of}upper", upper)
    return lower, upper


def _scores(of: str, values: Mapping[str, Tensor]) -> Tensor:
    targets = values[f"{of}targets"]
    lower, upper = _band(of, values)
    _match(f"{of}targets", targets, f"{of}predictions", lower)
    return torch.maximum(_difference_up(lower, targets), _difference_up(targets, upper))


def _match(name: str, first: Tensor, other: str, second: Tensor) -> None:
    """A column [n, 1] would otherwise broadcast against a row [n], and pair every point with every other."""
    shapes = f"{name} has shape {tuple(first.shape)} and {other} {tuple(second.shape)}"
    if first.ndim and second.ndim and first.shape[-1] != second.shape[-1]:
        raise ValueError(f"{shapes}. Give one of each a point, along the last axis; flatten a column.")
    batch_shape(**{name: first.shape[:-1], other: second.shape[:-1]})


def _difference_up(a: Tensor, b: Tensor) -> Tensor:
    """a - b, rounded up. Rounded to nearest, b + (a - b) can fall short of a, and a target tied with the
    threshold would lie just outside its interval. The rounding error is Knuth's two-sum.
    """
    difference = a - b
    part = difference - a
    error = (a - (difference - part)) - (b + part)
    next_up = difference.nextafter(torch.full_like(difference, math.inf))
    return torch.where(error > 0, next_up, difference)
