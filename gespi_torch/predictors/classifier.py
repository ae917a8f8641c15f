"""Prediction sets from a classifier."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core.arguments import Number, exact, one_of, whole
from gespi_torch.core.classes import class_list, class_name, class_numbers, places
from gespi_torch.core.decision import Decision
from gespi_torch.core.random import choose_seed
from gespi_torch.core.tensors import as_floats, common_device
from gespi_torch.files.calibration import Calibration
from gespi_torch.files.labelled import Labelled
from gespi_torch.files.scores import ScoreFile
from gespi_torch.predictors import applying, batches, calibrating, frames, score_files
from gespi_torch.predictors.base import Predictor, Sample
from gespi_torch.predictors.calibrating import Calibrated, Flags
from gespi_torch.predictors.estimators import Estimator, Runner
from gespi_torch.predictors.probabilities import Outputs, doubt_order, doubt_scores
from gespi_torch.predictors.scoring import Draws, Score

_FLAGS = Flags(marginal="class_conditional=False", unmatched="allow_unmatched_classes=True")


class ConformalClassifier(Predictor):
    """Prediction sets that miss with probability at most alpha + epsilon, whatever the synthetic data.

    The estimator must not have been fitted on the real points that it is calibrated on.

    Args:
        estimator: A fitted scikit-learn classifier or pipeline, a torch module that gives logits, or a
            function that gives probabilities. With None, X holds the probabilities, and a frame's columns
            name the classes.
        score: "aps", "lac" or "raps" (with `penalty` and `free`); or None, if X holds nonconformity scores.
        class_conditional: A threshold, and so a guarantee, for each class. A class with no real points is
            then always in the set. With False, one threshold serves all.
        classes: The classes in order. They name the columns of outputs that have no names of their own, and
            labels that count from 0.
        seed: Makes the U of APS and RAPS repeatable. Each new item still gets its own.
        logits: Whether the outputs are logits. By default only a module's are.
        batch_size: The items that the estimator is given at once. A DataLoader keeps its own.
        progress: Whether to show a bar. By default on long work, in a terminal or a notebook.

    >>> probabilities, labels = [[0.9, 0.1], [0.2, 0.8]] * 10, ["owl", "ant"] * 10
    >>> model = ConformalClassifier(alpha=0.1, epsilon=0.05, score="lac", classes=["owl", "ant"])
    >>> model.calibrate((probabilities, labels), (probabilities, labels)).predict_set([[0.95, 0.05]]).tolist()
    [[True, False]]
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        alpha: Number,
        epsilon: Number,
        guardrails: str = "two-sided",
        score: str | None = "aps",
        class_conditional: bool = True,
        classes: Sequence[Any] | None = None,
        seed: int | None = None,
        penalty: Number = 0.01,
        free: int = 1,
        logits: bool | None = None,
        batch_size: int | None = None,
        progress: bool | None = None,
    ) -> None:
        runner = Runner([Estimator(estimator, "predict_proba")], batch_size, progress)
        super().__init__(runner, alpha, epsilon, guardrails)
        if score is None and (estimator is not None or logits):
            raise ValueError("With score=None, X holds finished scores. Leave out the estimator and logits.")
        self._score = Score(None if score is None else one_of("score", score, ("aps", "lac", "raps")))
        if score == "raps":
            self._score = Score(score, float(exact("penalty", penalty)), whole("free", free))
        self._marginal = not class_conditional
        self._asked_classes = None if classes is None else class_list(classes)
        self._seed = None if seed is None else whole("seed", seed)
        self._logits = logits
        self._classes: Sequence[Any] = ()
        self._draws = Draws(0)
        self._real_outputs: Tensor | None = None

    @property
    def classes_(self) -> np.ndarray:
        """The class of each column of `predict_set`."""
        self._result()
        types = {type(label) for label in self._classes}
        return np.array(self._classes, None if types in ({bool}, {int}, {float}) else object)

    @property
    def decision_(self) -> Decision:
        """The thresholds of the three runs, and GESPI's, by class. Print it for an account in plain words."""
        labels = [tuple(self._classes)] if self._result().saved.per_class else None
        return dataclasses.replace(self._result().decision, labels=labels)

    def calibrate(
        self,
        real: Any,
        synthetic: Any = None,
        *,
        allow_different_provenance: bool = False,
        allow_unmatched_classes: bool = False,
    ) -> Self:
        """Choose the thresholds, and return the model.

        Args:
            real, synthetic: Each `(X, y)`, a DataLoader or Dataset of such pairs, or a score file or its
                path. Without synthetic data, this is split conformal prediction at alpha.
            allow_different_provenance: Accept score files that were made differently.
            allow_unmatched_classes: Accept a class that only one of two score files knows.
        """
        seed = choose_seed(self._seed)
        files = self._score_files(real, synthetic, allow_different_provenance)
        if files is None:
            self._from_samples(real, synthetic, seed)
        else:
            self._from_files(*files, allow_unmatched_classes)
        self._draws = Draws(seed)
        return self

    def predict_set(self, X: Any, *, allow_different_provenance: bool = False) -> Any:  # noqa: N803
        """A mask `[items, classes]` of the labels in each item's set, in the order of `classes_`.

        A frame gives a frame with the same index, torch's containers a tensor, and anything else a NumPy
        array. With APS and RAPS each item draws a new U, so a second call on the same items may differ.
        """
        saved = self._result().saved
        file = self._new_score_file(X, allow_different_provenance)
        if file is not None:
            return self._sets_of_file(file)
        score = Score.of(saved)
        thresholds = functools.cache(functools.partial(applying.thresholds_for, saved))
        draws = dataclasses.replace(self._draws)  # a call that fails uses none

        def inside(values: Tensor) -> Tensor:
            return score.every(values, draws) <= thresholds(values.dtype).to(values.device)

        may_be_one_each = score.name is None and not self._classes and not batches.is_stream(X)
        if may_be_one_each and np.shape(X)[1:] in ((), (1,)):
            scores = as_floats("X", X, common_device(X=X))
            return frames.like(X, inside(scores.flatten()), ["in_set"])
        outputs = Outputs(self._runner.estimators[0], self._classes, self._logits, score.name is None)
        mask = self._runner.map("X", X, lambda *batch: inside(outputs(*batch)), features=saved.features)
        self._draws = draws
        if mask is None:
            mask = torch.empty(0, len(self._classes), dtype=torch.bool, device="cpu")
        return frames.like(X, mask, outputs.classes)

    def _from_samples(self, real: Any, synthetic: Any, seed: int) -> None:
        outputs = Outputs(
            self._runner.estimators[0], self._asked_classes, self._logits, self._score.name is None
        )
        features = self._features(real)
        first = self._sample("real", real, outputs.checked, features)
        second = self._sample("synthetic", synthetic, outputs.checked, features)
        if not outputs.classes:
            raise ValueError("real and synthetic are both empty. Give some items to calibrate on.")
        classes = outputs.classes
        are_named = self._asked_classes is not None
        for sample in (first, second):
            # A module's columns are in the order of a dataset that has every class.
            if not are_named and classes == list(range(len(sample.label_names))):
                classes, are_named = list(sample.label_names.values()), True
        fields = {"provenance": {}, "features": features, **_class_fields(classes), **self._score.fields()}
        self._calibrated = calibrating.for_sets(
            self._scored("real", first, classes, are_named, seed),
            self._scored("synthetic", second, classes, are_named, seed),
            self._levels,
            marginal=self._marginal,
            unmatched=False,
            flags=_FLAGS,
            seed=seed if self._score.is_random else None,
            fields=fields,
        )
        self._classes, self._real_outputs = classes, first.outputs

    def _scored(
        self, role: str, sample: Sample, classes: Sequence[Any], are_named: bool, seed: int
    ) -> Labelled:
        name, given = f"The {role} y", _labels(sample, classes)
        if are_named:
            labels = class_numbers(name, given, classes)
        else:  # that numbers count a frame's columns, or an estimator's classes, would be a guess
            mend = "To name the columns, give classes=[...]."
            labels = class_numbers(name, given, classes, numbers="names", mend=mend)
        outputs = sample.outputs.reshape(len(labels), len(classes))
        if self._score.name is not None:
            doubt_order(role, outputs, labels)
        scores = self._score.in_any_order(outputs, labels, Draws(seed, role))
        own = scores.double() if scores.itemsize < 4 else scores
        return Labelled(role, own.numpy(), labels.numpy(), list(map(class_name, classes)))

    def _from_files(self, real: ScoreFile, synthetic: ScoreFile, unmatched: bool) -> None:
        first = score_files.labelled("real", real, self._asked_classes)
        second = score_files.labelled("synthetic", synthetic, self._asked_classes)
        if "score" not in real.provenance and first.scores.ndim == 2:
            doubt_scores(real.scores, "give the pair (probabilities, labels) rather than a score file")
        fields: dict[str, Any] = {"provenance": dict(real.provenance)}
        if self._asked_classes:
            fields |= _class_fields(self._asked_classes)
        self._calibrated = calibrating.for_sets(
            score_files.numbered_by(first, self._asked_classes),
            score_files.numbered_by(second, self._asked_classes),
            self._levels,
            marginal=self._marginal,
            unmatched=unmatched,
            flags=_FLAGS,
            fields=fields,
        )
        saved = self._calibrated.saved
        self._classes = self._asked_classes or saved.classes
        is_whole = first.scores.ndim == 2 and list(first.classes) == saved.classes
        self._real_outputs = torch.from_numpy(first.scores) if is_whole else None

    def _sets_of_file(self, file: ScoreFile) -> Tensor:
        saved = self._result().saved
        if saved.probabilities and (not saved.provenance or "score" in file.provenance):
            raise ValueError(
                "This was calibrated on probabilities, and a score file holds scores. Give probabilities."
            )
        found = score_files.labelled("X", file, self._asked_classes)
        return torch.from_numpy(applying.sets(saved, found, self._draws).scores)

    def _load(self, calibrated: Calibrated, draws: Draws) -> Self:
        saved = calibrated.saved
        self._calibrated, self._draws = calibrated, draws
        self._classes = saved.labels or saved.classes
        return self

    def _record(self) -> Calibration:
        saved = self._result().saved
        if not Score.of(saved).is_random:
            return saved
        return saved.model_copy(update={"seed": self._seed, "drawn": self._draws.drawn})

    def _real_scores(self) -> Tensor | None:
        if self._real_outputs is None or not len(self._real_outputs):
            return None
        draws = Draws(self.decision_.seed or 0, "sizes")
        return Score.of(self._result().saved).every(self._real_outputs, draws)

    def _describe(self, saved: Calibration) -> str:
        return f"{saved.score.upper()} scores" if saved.probabilities else "finished scores"


def _labels(sample: Sample, classes: Sequence[Any]) -> Any:
    """A dataset's labels by its names for them, unless it has as many classes and calls all otherwise."""
    found = places(list(sample.label_names.values()), classes)
    if not found or found == [-1] * len(classes):
        return sample.labels
    return [sample.label_names.get(label, label) for label in sample.labels]


def _class_fields(classes: Sequence[Any]) -> dict[str, Any]:
    """The classes as a calibration stores them: by name, and as JSON values where those are not text."""
    names = list(map(class_name, classes))
    values = [x if isinstance(x, int | float) and np.isfinite(float(x)) else class_name(x) for x in classes]
    return {"classes": names, "labels": [] if values == names else values}
