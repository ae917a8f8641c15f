"""Fitting a scikit-learn detector, and turning its output into scores where larger is stranger."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import sklearn
import torch
from sklearn.ensemble import IsolationForest
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from gespi_pipelines.outliers.features import Rows
from gespi_torch import Trials
from gespi_torch.core import suggestion

DEFAULT = "IsolationForest"
_MOST_CATEGORIES, _CELLS_AT_ONCE = 100, 2**22
_FURTHEST = 1e15  # in standard deviations; trees work in float32, which must not overflow


def as_detector(detector: Any, parameters: Mapping[str, Any] | None = None) -> Any:
    """An unfitted copy, from an estimator or the name of a scikit-learn class."""
    if isinstance(detector, str):
        detector = _class_named(detector)()
    if isinstance(detector, type) or not hasattr(detector, "get_params"):
        raise ValueError(
            f"detector is {detector!r:.80}. Give a name, or an estimator such as IsolationForest()."
        )
    detector = sklearn.clone(detector)
    known = detector.get_params()
    for name in parameters or ():
        if name not in known:
            raise ValueError(
                f"{type(detector).__name__} has no parameter {name!r}. {suggestion(name, known)}"
            )
    # Without novelty, LocalOutlierFactor scores only the rows that it was fitted on.
    detector.set_params(**dict(parameters or {}) | dict.fromkeys(_called(detector, "novelty"), True))
    # decision_function would not do: its sign is one way in scikit-learn and the other in PyOD.
    if not hasattr(detector, "score_samples"):
        raise ValueError(
            f"{type(detector).__name__} has no method score_samples. Give a detector with one that is "
            "smaller for stranger rows, as scikit-learn's are."
        )
    return detector


def _class_named(name: str) -> type:
    wanted = re.sub("[^a-z]", "", name.lower())
    if wanted == DEFAULT.lower():  # listing the others imports all of scikit-learn
        return IsolationForest
    from sklearn.utils import all_estimators

    classes = {
        title: found
        for title, found in all_estimators()
        if hasattr(found, "score_samples")
        and not re.match(r"sklearn\.(pipeline|model_s|feature_s)", found.__module__)
    }
    for title, found in classes.items():
        if title.lower() == wanted:
            return found
    raise ValueError(f"scikit-learn has no detector {name!r}. {suggestion(name, classes)}")


def _called(detector: Any, name: str) -> list[str]:
    """The parameters of this name, also within a pipeline."""
    return [key for key in detector.get_params() if key.rpartition("__")[2] == name]


def describe(detector: Any) -> str:
    with sklearn.config_context(print_changed_only=True):
        return " ".join(repr(detector).split())


def one_trial(seed: int) -> Trials:
    return Trials(seed, 0, 1, torch.device("cpu"))


class Fitted:
    """Scaling, imputation and categories are learnt from the training rows alone, as the detector is.

    So a row's score is a fixed function of that row, which is what conformal p-values need.
    """

    def __init__(self, detector: Any, rows: Rows, chosen: np.ndarray, trial: Trials) -> None:
        self._detector, self._name = sklearn.clone(detector), type(detector).__name__
        unseeded = [key for key in _called(detector, "random_state") if detector.get_params()[key] is None]
        self._detector.set_params(**dict.fromkeys(unseeded, int(trial.keys("detector")[0]) % 2**32))
        self._scale = make_pipeline(
            SimpleImputer(strategy="median", add_indicator=True, keep_empty_features=True), StandardScaler()
        )
        self._encode = OneHotEncoder(
            handle_unknown="infrequent_if_exist", max_categories=_MOST_CATEGORIES, sparse_output=False
        )
        if rows.features.numbers:
            self._scale.fit(rows.numbers[chosen])
        if rows.features.text:
            self._encode.fit(rows.text[chosen])
        try:
            self._detector.fit(self._matrix(rows, chosen))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{self._name} cannot be fitted on {len(chosen):,} rows of {rows.table.name}: {error}"
            ) from None

    def _matrix(self, rows: Rows, chosen: np.ndarray) -> np.ndarray:
        parts = []
        if rows.features.numbers:
            parts.append(np.clip(self._scale.transform(rows.numbers[chosen]), -_FURTHEST, _FURTHEST))
        if rows.features.text:
            parts.append(self._encode.transform(rows.text[chosen]))
        return np.hstack(parts)

    def scores(self, rows: Rows, chosen: np.ndarray | None = None) -> np.ndarray:
        chosen = np.arange(len(rows)) if chosen is None else chosen
        scores = np.empty(len(chosen))
        step = max(1, _CELLS_AT_ONCE // (rows.numbers.shape[1] + _MOST_CATEGORIES * rows.text.shape[1]))
        for start in range(0, len(chosen), step):
            part = slice(start, start + step)
            scores[part] = -self._detector.score_samples(self._matrix(rows, chosen[part]))
        if np.isnan(scores).any():
            row = rows.table.stored.index[chosen[np.isnan(scores).argmax()]]
            raise ValueError(
                f"{rows.table.name}, row {row}: {self._name} scores it NaN. Try another detector."
            )
        return scores
