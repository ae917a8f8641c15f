"""Scores in, a calibration out. The predictors and `gespi calibrate` both end here."""

import dataclasses
import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from gespi_torch.core.decision import Decision
from gespi_torch.core.levels import Levels
from gespi_torch.files.account import listed
from gespi_torch.files.calibration import Calibration
from gespi_torch.files.labelled import Labelled
from gespi_torch.procedures.conformal import class_notes, conformal_threshold
from gespi_torch.procedures.risk import risk_threshold
from gespi_torch.procedures.scores import lac_scores

logger = logging.getLogger("gespi_torch")


class Flags(NamedTuple):
    """How the caller's user asks for each of these, for messages."""

    marginal: str
    unmatched: str


@dataclass(frozen=True)
class Calibrated:
    """A decision, its record, and the real and the synthetic scores behind it.

    With a threshold for each class, the samples' labels are places in `saved.classes`.
    """

    decision: Decision
    saved: Calibration
    samples: Mapping[str, Labelled] = field(default_factory=dict)

    @classmethod
    def of(cls, decision: Decision, real: Labelled, synthetic: Labelled, **fields: Any) -> Self:
        saved = Calibration(
            thresholds=decision.gespi.flatten().tolist(),
            alpha=decision.alpha,
            epsilon=decision.epsilon,
            decision=decision.to_dict(),
            **fields,
        )
        return cls(decision, saved, {"real": real, "synthetic": synthetic})

    @classmethod
    def loaded(cls, saved: Calibration, source: str) -> Self:
        known = {x.name for x in dataclasses.fields(Decision)}
        fields = {name: x for name, x in saved.decision.items() if name in known}
        try:
            for run in ("only_real", "guardrail", "pooled", "gespi"):
                fields[run] = torch.from_numpy(np.array(fields[run], np.float64))
            fields["notes"] = tuple(fields["notes"])
            return cls(Decision(**fields), saved)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{source} is damaged (decision: {error}). Calibrate again.") from None


def as_nonconformity(found: Labelled, probabilities: bool) -> Labelled:
    """A file's numbers as scores. Its probabilities need not sum to 1: each is scored alone, as 1 - p."""
    if not probabilities:
        if found.scores.ndim == 2 and found.columns and np.allclose(found.scores.sum(1), 1, atol=0.02):
            logger.warning(
                "The rows of %s sum to 1. For probabilities, calibrate with --probabilities.", found.source
            )
        return found
    try:
        return dataclasses.replace(found, scores=lac_scores(found.scores[..., None])[..., 0].numpy())
    except ValueError as error:
        raise ValueError(f"{found.source}: {error}") from None


def for_sets(
    real: Labelled,
    synthetic: Labelled,
    levels: Levels,
    *,
    marginal: bool,
    unmatched: bool,
    flags: Flags,
    seed: int | None = None,
    fields: Mapping[str, Any],
) -> Calibrated:
    """A threshold for each class, if there are labels; otherwise, or if `marginal`, one for all.

    Args:
        unmatched: Whether to accept a class that only one of the two has.
        seed: That of the scores' U, for the record.
        fields: Further fields of the calibration.
    """
    scores = real.own(), synthetic.own()
    if marginal or (real.labels is None and synthetic.labels is None):
        decision = conformal_threshold(*scores, **vars(levels))
        fields = {"classes": list(real.classes) if real.scores.ndim == 2 else [], **fields}
    else:
        real, synthetic = _on_joint_classes(real, synthetic, unmatched, flags)
        labels: dict[str, Any] = {"real_labels": real.labels, "synthetic_labels": synthetic.labels}
        decision = conformal_threshold(
            real.scores, synthetic.scores, **labels, classes=len(real.classes), **vars(levels)
        )
        notes = class_notes(
            torch.from_numpy(class_sizes(real)), real.classes, levels
        )  # these name the classes
        decision = dataclasses.replace(decision, notes=notes)
        fields = {"classes": list(real.classes), "per_class": True, **fields}
    decision = dataclasses.replace(decision, seed=seed)
    real = dataclasses.replace(real, scores=scores[0])
    synthetic = dataclasses.replace(synthetic, scores=scores[1])
    return Calibrated.of(decision, real, synthetic, kind="conformal", **fields)


def for_intervals(real: Labelled, synthetic: Labelled, levels: Levels, **fields: Any) -> Calibrated:
    """The margin of a prediction interval, from `residual_scores`."""
    decision = conformal_threshold(real.scores, synthetic.scores, **vars(levels))
    decision = dataclasses.replace(
        decision,
        question="By how much is a prediction widened to give its interval?",
        error="the chance that a new real target falls outside its interval",
    )
    return Calibrated.of(decision, real, synthetic, kind="interval", **fields)


def for_risk(
    real: Labelled, synthetic: Labelled, lambdas: np.ndarray, bound: float, levels: Levels, **fields: Any
) -> Calibrated:
    """A risk threshold, from loss curves."""
    decision = risk_threshold(real.scores, synthetic.scores, lambdas, bound, **vars(levels))
    return Calibrated.of(decision, real, synthetic, kind="risk", **fields)


def class_sizes(sample: Labelled) -> np.ndarray:
    assert sample.labels is not None
    return np.bincount(sample.labels, minlength=len(sample.classes))


def _on_joint_classes(
    real: Labelled, synthetic: Labelled, unmatched: bool, flags: Flags
) -> tuple[Labelled, Labelled]:
    """Each item's own score, with its label as a place among the classes of both: real's, then the rest."""
    from gespi_torch.files.classes import class_places  # which loads pandas

    for one, other in ((real, synthetic), (synthetic, real)):
        if one.labels is None:
            raise ValueError(
                f"{other.source} has class labels and {one.source} has none. Add them, or give "
                f"{flags.marginal} for one threshold."
            )
    moved = class_places(synthetic.classes, real.classes, synthetic.source)
    extra = [synthetic.classes[j] for j in np.flatnonzero(moved < 0).tolist()]
    lacking = [real.classes[j] for j in np.setdiff1d(np.arange(len(real.classes)), moved)]
    alone = ((real.source, lacking), (synthetic.source, extra))
    differences = "; ".join(
        f"only {source} has the class {listed(names)}" for source, names in alone if names
    )
    if differences and not unmatched:
        raise ValueError(f"The classes differ: {differences}. Spell them alike, or give {flags.unmatched}.")
    if differences:
        logger.warning("The classes differ: %s.", differences)
    moved[moved < 0] = len(real.classes) + np.arange(len(extra))
    classes = [*real.classes, *extra]
    return (
        Labelled(real.source, real.own(), real.labels, classes),
        Labelled(synthetic.source, synthetic.own(), moved[synthetic.labels], classes),
    )
