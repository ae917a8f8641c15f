"""The goodness-of-fit gate: set the synthetic data aside when they plainly differ from the real."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import frames, random
from gespi_torch.core.arguments import Number, probability
from gespi_torch.core.decision import Decision
from gespi_torch.core.intervals import Intervals, select, shape_notes
from gespi_torch.core.levels import at_most
from gespi_torch.core.samples import Samples
from gespi_torch.core.tensors import ArrayLike, in_one_type
from gespi_torch.procedures.permuter import Permuter, permutable


def gate(
    decision: Decision,
    real: ArrayLike,
    synthetic: ArrayLike,
    *,
    level: Number = 0.05,
    permutations: int = 9999,
    seed: int | None = None,
    axis: int | None = None,
) -> Decision:
    """The decision, with `gespi` put back to `only_real` if the two data sets differ in their mean loss.

    They differ if a two-sided permutation test rejects at `level`. The test may use the very data that
    made the decision: both answers lie within the guardrail, so any choice between them has an error of
    at most alpha + epsilon (Bashari et al. 2026, "Practical choice of epsilon").

    Args:
        real, synthetic: A loss, score or outcome for each point, `[..., n]` and `[..., N]`. Leading axes
            are separate gates, and must be the first axes of the decision's answers.
        seed: For the permutations. By default a fresh one, which the result's notes give.
        axis: The axis that holds the points, by default the last. Give 0 for a row a point.

    >>> import gespi_torch as gt
    >>> real, synthetic = range(1, 16), [0.0] * 1000
    >>> decision = gt.conformal_threshold(real, synthetic, alpha=0.05, epsilon=0.02)
    >>> float(decision.gespi), float(gate(decision, real, synthetic).gespi)
    (15.0, inf)
    """
    if not isinstance(decision, Decision):
        raise ValueError(f"decision must be what a procedure returned, not a {type(decision).__name__}.")
    if "false discovery" in decision.error or any("not nested" in note for note in decision.notes):
        raise ValueError(
            "This decision cannot be gated. The gate keeps the guarantee only for answers that are nested "
            "in the level, and not for the false discovery rate."
        )
    cutoff = probability("level", level)
    seed = random.choose_seed(seed)
    samples = Samples({"real": real, "synthetic": synthetic}, axis, finite=True)
    p = _in_order_of(decision, samples, _p_values(samples, permutations, seed))
    closed = at_most(p, cutoff)
    changes = {"gespi": _fall_back(closed, decision.only_real, decision.gespi)}
    if decision.p_gespi is not None:
        changes["p_gespi"] = _fall_back(closed, decision.p_real, decision.p_gespi)
    notes = decision.notes
    if isinstance(decision.gespi, Intervals):
        outdated = shape_notes(decision.gespi)
        notes = (*(note for note in notes if note not in outdated), *shape_notes(changes["gespi"]))
    note = f"The gate (level {float(cutoff):g}, seed {seed}) {_outcome(closed, p)}."
    return dataclasses.replace(decision, **changes, notes=(*notes, note))


def _outcome(closed: Tensor, p: Tensor) -> str:
    if closed.ndim:
        return f"set the synthetic data aside in {int(closed.sum()):,} of {closed.numel():,} cases"
    action = "set the synthetic data aside" if closed else "kept the synthetic data"
    return f"{action}: p = {float(p):.4g}"


def _p_values(samples: Samples, permutations: int, seed: int) -> Tensor:
    batch = samples.batch
    trials = math.prod(batch)
    groups = in_one_type(**permutable(samples, [("real", "synthetic")], "mean_difference"))
    x, y = (group.expand(*batch, -1).reshape(trials, 1, group.shape[-1]) for group in groups)
    keys = random.batch_keys(seed, "gate", (trials,), x.device)
    permuter = Permuter(permutations, "two-sided", "mean_difference")
    return permuter.p_values(x, y, seed, keys).view(batch)


def _in_order_of(decision: Decision, samples: Samples, p: Tensor) -> Tensor:
    """Labelled gates, in the order of the decision's labels."""
    if p.ndim != 1 or decision.labels is None or decision.labels[0] is None:
        return p
    positions = frames.alignment("real", samples.batch_labels()[0], "the decision", decision.labels[0])
    return p if positions is None else p[torch.as_tensor(positions, device=p.device)]


def _fall_back(closed: Tensor, only_real: Any, gespi: Any) -> Any:
    shape = tuple(getattr(gespi, "shape", ()))
    if not closed.ndim and tuple(getattr(only_real, "shape", ())) == shape:
        return only_real if closed else gespi
    if shape[: closed.ndim] != closed.shape:
        raise ValueError(
            f"The losses have the batch shape {tuple(closed.shape)}, but the answers have shape {shape}. "
            "Give one loss a point, along the last axis."
        )
    closed = closed.reshape((*closed.shape, *[1] * (len(shape) - closed.ndim)))
    if isinstance(gespi, Intervals):
        return select(closed, only_real, gespi)
    if isinstance(gespi, Tensor):
        return torch.where(closed.to(gespi.device), only_real, gespi)
    return np.where(closed.cpu().numpy(), only_real, gespi)
