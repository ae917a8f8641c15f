"""What the classifier and the regressor share: their levels, their samples, saving and simulating."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core.arguments import Number, pair
from gespi_torch.core.decision import Decision
from gespi_torch.core.levels import Levels
from gespi_torch.files.atomic import PathLike
from gespi_torch.files.calibration import Calibration, save_calibration
from gespi_torch.files.scores import ScoreFile
from gespi_torch.predictors import batches, frames, score_files
from gespi_torch.predictors.calibrating import Calibrated
from gespi_torch.predictors.estimators import Runner
from gespi_torch.studies.results import Results


@dataclass(frozen=True)
class Sample:
    """The estimator's outputs `[items, columns]` on the CPU, and the items' labels or targets as given.

    `label_names` is what numbered labels stand for, where a dataset says.
    """

    outputs: Tensor
    labels: Any
    label_names: Mapping[int, str]


class Predictor:
    def __init__(self, runner: Runner, alpha: Number, epsilon: Number, guardrails: str) -> None:
        self._runner = runner
        self._levels = Levels.of(alpha, epsilon, guardrails)
        self._calibrated: Calibrated | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        """A setting changed afterwards would not reach the thresholds."""
        if not name.startswith("_"):
            raise AttributeError(f"{name} cannot be set. Make a new {type(self).__name__}.")
        super().__setattr__(name, value)

    @property
    def alpha(self) -> float:
        return float(self._levels.alpha)

    @property
    def epsilon(self) -> float:
        return float(self._levels.epsilon)

    @property
    def guardrails(self) -> str:
        return self._levels.guardrails

    @property
    def decision_(self) -> Decision:
        """The thresholds of the three runs, and GESPI's. Print it for an account in plain words."""
        return self._result().decision

    def save(self, path: PathLike) -> None:
        """Write the calibration, without the estimator, for `load_calibration` and `gespi predict`."""
        save_calibration(path, self._record())

    def simulate(
        self, trials: int = 1000, *, n: int | None = None, n_synthetic: int | None = None, **options: Any
    ) -> Results:
        """The Monte Carlo study of this set-up: how the coverage would vary from one calibration to the next.

        Each trial calibrates anew on draws from a population smoothed from the calibration's own scores. The
        metrics are `coverage` and `threshold`, by class if the thresholds are, and a classifier's `size`.

        Args:
            n, n_synthetic: Other sizes to try: of each class, or in all where there is one threshold.
            options: Those of `gespi_torch.simulate`, such as `seed` and `device`.
        """
        from gespi_torch.predictors.study import SetUpStudy
        from gespi_torch.studies.simulate import simulate

        if not self._result().samples:
            raise ValueError(
                "A saved calibration does not hold the scores to simulate from. Calibrate again."
            )
        return simulate(SetUpStudy(self._result(), self._real_scores(), n, n_synthetic), trials, **options)

    def __repr__(self) -> str:
        name = type(self).__name__
        if self._calibrated is None:
            return f"{name} at alpha = {self.alpha:g}, epsilon = {self.epsilon:g}, not calibrated"
        return f"{name} with {self._describe(self._calibrated.saved)}.\n{self.decision_!r}"

    def _describe(self, saved: Calibration) -> str:
        raise NotImplementedError

    def _real_scores(self) -> Tensor | None:
        return None

    def _record(self) -> Calibration:
        return self._result().saved

    def _result(self) -> Calibrated:
        if self._calibrated is None:
            raise NotCalibratedError(f"This {type(self).__name__} is not calibrated. Call calibrate first.")
        return self._calibrated

    def _score_files(self, real: Any, synthetic: Any, unchecked: bool) -> tuple[ScoreFile, ScoreFile] | None:
        files = score_files.both(real, synthetic)
        if files is not None and not self._runner.is_ready:
            raise ValueError("Score files hold finished scores, so no estimator is used. Leave it out.")
        if files is not None and not unchecked:
            score_files.check_provenance(real=files[0].provenance, synthetic=files[1].provenance)
        return files

    def _new_score_file(self, items: Any, unchecked: bool) -> ScoreFile | None:
        """The score file that new items are, if any. Either way, their provenance is checked."""
        saved = self._result().saved
        if score_files.is_one(items) and not self._runner.is_ready:
            raise ValueError(
                "X is a text or a score file, but the estimator takes items. Put one item in a list."
            )
        file = score_files.opened(items)
        if not unchecked:
            score_files.check_provenance(calibration=saved.provenance, new=file.provenance if file else {})
        return file

    def _features(self, real: Any) -> list[str]:
        items = real[0] if isinstance(real, tuple | list) and real else None
        return self._runner.estimators[0].features(items)

    def _sample(self, name: str, given: Any, each: Callable[..., Tensor], features: Sequence[str]) -> Sample:
        """`(items, labels)`, or a stream of such batches, put through the estimator and then `each`."""

        def on_host(*outputs: Any) -> Tensor:
            return each(*outputs).cpu()

        outputs: Tensor | None = None
        labels: Any = []
        if batches.is_stream(given):
            outputs = self._runner.map(name, given, on_host, features=features, labels=labels)
            labels = [label for part in labels for label in _listed(_flat(name, part))]
        elif not batches.is_nothing(given):
            items, labels = pair(name, given, "(X, y), a DataLoader of such pairs, or a score file")
            labels = _flat(name, frames.in_order_of(f"The {name} labels", labels, items))
            if not batches.is_stream(items):  # before the work rather than after it
                _require_one_each(name, batches.count(name, items), labels)
            outputs = self._runner.map(name, items, on_host, features=features)
        if outputs is None:
            outputs = torch.empty(0, 0, dtype=torch.float64, device="cpu")
        _require_one_each(name, len(outputs), labels)
        return Sample(outputs, labels, batches.label_names(given))


class NotCalibratedError(ValueError, AttributeError):
    """Both, as scikit-learn's NotFittedError is, so that `hasattr(model, "decision_")` works."""


def _flat(name: str, labels: Any) -> Any:
    """Labels along one axis. A column of them will do."""
    if isinstance(labels, Tensor):
        labels = labels.detach().cpu()
    shape = tuple(np.shape(labels))
    if len(shape) == 2 and shape[1] == 1:
        return (labels if isinstance(labels, Tensor) else np.asarray(labels))[:, 0]
    if len(shape) != 1:
        raise ValueError(f"The {name} labels have the shape {shape}. Give one label or target an item.")
    return labels


def _listed(labels: Any) -> list[Any]:
    return list(labels.numpy() if isinstance(labels, Tensor) and labels.dtype != torch.bfloat16 else labels)


def _require_one_each(name: str, items: int, labels: Any) -> None:
    if items != len(labels):
        raise ValueError(f"{name} has {items:,} items and {len(labels):,} labels. Give one label an item.")
