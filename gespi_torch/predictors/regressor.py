"""Prediction intervals from a regression model."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from gespi_torch.core.arguments import Number, pair
from gespi_torch.core.classes import class_name
from gespi_torch.core.tensors import as_floats, common_device
from gespi_torch.files.calibration import Calibration
from gespi_torch.files.labelled import Labelled
from gespi_torch.predictors import applying, calibrating, frames, score_files
from gespi_torch.predictors.base import Predictor, Sample
from gespi_torch.predictors.calibrating import Calibrated
from gespi_torch.predictors.estimators import Estimator, Runner
from gespi_torch.procedures.regression import residual_scores

_UNNAMED = {1: ["prediction"], 2: ["lower", "upper"]}
_IN_WORDS = {1: "one prediction", 2: "the two quantiles"}


class ConformalRegressor(Predictor):
    """Prediction intervals that miss with probability at most alpha + epsilon, whatever the synthetic data.

    They are prediction +- q (Lei et al. 2018) or, where the model gives two quantiles, [lower - q, upper + q]
    (Romano, Patterson and Candes 2019). It must not have been fitted on the real calibration points.

    Args:
        estimator: A fitted scikit-learn regressor or pipeline, a torch module or a function, which gives one
            column or the two quantiles; or a pair `(lower, upper)` of them. With None, X holds those columns.
        quantiles: Whether there are two. By default the outputs tell; a score file's residuals cannot.
        batch_size: The items that the estimator is given at once. A DataLoader keeps its own.
        progress: Whether to show a bar. By default on long work, in a terminal or a notebook.

    >>> model = ConformalRegressor(alpha=0.1, epsilon=0.02).calibrate(([0] * 19, range(1, 20)))
    >>> model.predict_interval([100]).tolist()
    [[82.0, 118.0]]
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        alpha: Number,
        epsilon: Number,
        guardrails: str = "two-sided",
        quantiles: bool | None = None,
        batch_size: int | None = None,
        progress: bool | None = None,
    ) -> None:
        is_pair = isinstance(estimator, tuple | list)
        given = pair("estimator", estimator, "(lower, upper)") if is_pair else (estimator,)
        if is_pair and any(model is None for model in given):
            raise ValueError("A pair of estimators needs both: one for each quantile.")
        if any(hasattr(model, "classes_") for model in given):
            raise ValueError("estimator is a classifier. Give it to ConformalClassifier.")
        runner = Runner([Estimator(model, "predict") for model in given], batch_size, progress)
        super().__init__(runner, alpha, epsilon, guardrails)
        self._width = None if quantiles is None else 1 + bool(quantiles)

    def calibrate(
        self, real: Any, synthetic: Any = None, *, allow_different_provenance: bool = False
    ) -> Self:
        """Choose the margin, and return the model.

        Args:
            real, synthetic: Each `(X, y)`, a DataLoader or Dataset of such pairs, or a score file of
                `residual_scores` or its path. Without synthetic data, this is split conformal prediction.
            allow_different_provenance: Accept score files that were made differently.
        """
        files = self._score_files(real, synthetic, allow_different_provenance)
        if files is not None:
            first = score_files.residuals("real", files[0], self._width == 2)
            second = score_files.residuals("synthetic", files[1], self._width == 2)
            fields = {"provenance": dict(files[0].provenance), "columns": _UNNAMED[self._width or 1]}
        else:
            band, features = _Band(self._width), self._features(real)
            real, synthetic = self._joined_pair(real), self._joined_pair(synthetic)
            first = _scored("real", self._sample("real", real, band, features))
            second = _scored("synthetic", self._sample("synthetic", synthetic, band, features))
            fields = {"provenance": {}, "columns": band.columns or _UNNAMED[1], "features": features}
        self._calibrated = calibrating.for_intervals(first, second, self._levels, **fields)
        return self

    def predict_interval(self, X: Any, *, allow_different_provenance: bool = False) -> Any:  # noqa: N803
        """The ends `[items, 2]` of each item's interval, in float64. An empty one has the ends (inf, -inf).

        A frame gives a frame with the same index and the columns `lower` and `upper`, torch's containers a
        tensor, and anything else a NumPy array. A score file holds the new items' predictions.
        """
        saved, file = self._result().saved, self._new_score_file(X, allow_different_provenance)
        items = self._joined(X) if file is None else file.scores
        band = _Band(len(saved.columns), saved.columns) if saved.kind == "interval" else _Band(self._width)

        def each(*outputs: Any) -> Tensor:
            return applying.intervals(saved, band(*outputs))

        ends = self._runner.map("X", items, each, features=saved.features)
        if ends is None:
            ends = torch.empty(0, 2, dtype=torch.float64, device="cpu")
        return frames.like(items, ends, _UNNAMED[2])

    def _joined(self, items: Any) -> Any:
        """Ready quantiles `(lower, upper)` as two columns."""
        is_pair = isinstance(items, tuple) and len(items) == 2 and hasattr(items[0], "__len__")
        if not (self._runner.is_ready and is_pair):
            return items
        lower = items[0]
        values = _side_by_side([lower, frames.in_order_of("The upper quantiles", items[1], lower)])
        return frames.like(lower, values, _UNNAMED[2])

    def _joined_pair(self, sample: Any) -> Any:
        is_pair = isinstance(sample, tuple | list) and len(sample) == 2
        return (self._joined(sample[0]), sample[1]) if is_pair else sample

    def _describe(self, saved: Calibration) -> str:
        return "a margin round " + ("two quantiles" if len(saved.columns) == 2 else "the prediction")

    def _load(self, calibrated: Calibrated) -> Self:
        self._calibrated = calibrated
        return self


class _Band:
    """Turns each batch into `[items, 1 or 2]`. Unknown columns are learnt from the first batch."""

    def __init__(self, width: int | None, columns: Sequence[str] = ()) -> None:
        self.width, self.columns = width, list(columns)

    def __call__(self, *outputs: Any) -> Tensor:
        names = _names(outputs[0]) if len(outputs) == 1 else []
        if not self.columns:
            self.columns = _UNNAMED[2] if set(names) == set(_UNNAMED[2]) else names
        if len(names) > 1:
            outputs = (frames.with_columns("the frame", outputs[0], self.columns),)
        values = _side_by_side(outputs)
        found = values.shape[1]
        self.width = self.width or found
        if found != self.width or found not in _UNNAMED:
            wanted = _IN_WORDS.get(self.width, "one prediction or two quantiles")
            raise ValueError(f"there are {found:,} numbers an item. Give {wanted}.")
        self.columns = self.columns or _UNNAMED[found]
        return values


def _names(output: Any) -> list[str]:
    """Those that the user gave to the columns."""
    name = getattr(output, "name", None) if len(getattr(output, "shape", ())) == 1 else None  # a Series'
    names = frames.column_names(output) if name in (None, "") else [name]
    return [] if frames.only_counts(names) else list(map(class_name, names))


def _side_by_side(outputs: Sequence[Any]) -> Tensor:
    device = common_device(**{f"output {j}": x for j, x in enumerate(outputs)})
    parts = [as_floats("the prediction", x, device, finite=True).double() for x in outputs]
    if any(x.ndim > 2 or len(x) != len(parts[0]) for x in parts):
        raise ValueError(
            f"the predictions have the shape {[tuple(x.shape) for x in parts]}. Give a row an item."
        )
    return torch.column_stack(parts)


def _scored(role: str, sample: Sample) -> Labelled:
    targets = as_floats(f"The {role} y", sample.labels, finite=True)
    if not len(targets):
        return Labelled(role, targets.double().numpy())
    lower, upper = sample.outputs[:, 0], sample.outputs[:, -1]
    if 2 * int((lower > upper).sum()) > len(targets):
        raise ValueError(
            f"For most {role} items the lower quantile is above the upper. Give the lower first."
        )
    return Labelled(role, residual_scores(targets, lower, upper=upper).numpy())
