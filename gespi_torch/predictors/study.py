"""The Monte Carlo study of a predictor's own set-up.

The scores that it was calibrated on stand for the population. Resampling a few points would tie most of the
draws, and flatter the coverage, so the population is a continuous one: the i-th smallest of n scores is its
quantile i/(n + 1), with straight lines between them.
"""

import collections
import dataclasses
import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core.devices import Tables
from gespi_torch.core.tensors import ratio
from gespi_torch.files.labelled import Labelled
from gespi_torch.predictors.calibrating import Calibrated
from gespi_torch.studies.conformal import ConformalStudy
from gespi_torch.studies.protocol import Metrics, Trials

_POPULATION = 4000  # its steps add 1/8,000 to the mean coverage


def population(scores: np.ndarray) -> np.ndarray:
    """Evenly spaced quantiles. Past either end of the scores, the line goes on by their mean gap."""
    if not len(scores):
        return np.zeros(0)
    ranked = np.sort(scores.astype(np.float64))
    finite = ranked[np.isfinite(ranked)]
    gap = (finite[-1] - finite[0]) / (len(finite) - 1) if len(finite) > 1 else 0
    knots = np.r_[ranked[0] - gap, ranked, ranked[-1] + gap]
    places = (np.arange(_POPULATION) + 0.5) / _POPULATION * (len(ranked) + 1)
    values = np.interp(places, np.arange(len(knots)), knots)
    return np.where(np.isnan(values), knots[places.round().astype(int)], values)


class SetUpStudy:
    """A `ConformalStudy` for the classes of each size, side by side. A class with no real points is left out.

    Args:
        every: The real items' scores for every label, from which the sets' size is judged.
        n, n_synthetic: How many are drawn from each class; by default as many as the class has.
    """

    def __init__(
        self, calibrated: Calibrated, every: Tensor | None, n: int | None, n_synthetic: int | None
    ) -> None:
        decision, saved = calibrated.decision, calibrated.saved
        self.alpha, self.epsilon = decision.alpha, decision.epsilon
        self._per_class = saved.per_class
        real, synthetic = (
            _by_class(x) if saved.per_class else [x.scores] for x in calibrated.samples.values()
        )
        kept = [j for j, scores in enumerate(real) if len(scores)]
        if not kept:
            raise ValueError("There are no real points to simulate from.")
        if n_synthetic and not any(map(len, synthetic)):
            raise ValueError("n_synthetic needs synthetic points to simulate from. Calibrate with some.")
        self.groups = tuple(saved.classes[j] for j in kept) if saved.per_class else None
        alike = collections.defaultdict(list)
        for j in kept:
            drawn = len(synthetic[j]) if n_synthetic is None or not len(synthetic[j]) else n_synthetic
            alike[len(real[j]) if n is None else n, drawn].append(j)
        rule: dict[str, Any] = {name: getattr(decision, name) for name in ("alpha", "epsilon", "guardrails")}
        self._parts = [
            ConformalStudy(
                _pool([real[j] for j in classes]),
                _pool([synthetic[j] for j in classes]),
                n=size,
                n_synthetic=synthetic_size,
                replace=True,
                **rule,
            )
            for (size, synthetic_size), classes in alike.items()
        ]
        self.bytes_per_trial = sum(part.bytes_per_trial for part in self._parts)
        tables = {"order": torch.from_numpy(np.concatenate(list(alike.values())).argsort())}
        self._items = 0 if every is None else len(every)
        if every is not None:
            columns = every.T[kept] if saved.per_class else every.reshape(1, -1)
            tables["scores"] = columns.double().sort().values.contiguous()
        self._always = len(real) - len(kept)
        self._tables = Tables(**tables)

    def run(self, trials: Trials) -> Metrics:
        tables = self._tables.on(trials.device)
        outcomes = [part.run(_apart(trials, j)) for j, part in enumerate(self._parts)]
        metrics: dict[str, dict[str, Tensor]] = collections.defaultdict(dict)
        for method in outcomes[0]["coverage"]:
            joined = {
                metric: torch.cat([x[metric][method] for x in outcomes], 1)[:, tables.order]
                for metric in ("coverage", "threshold")
            }
            for metric, values in joined.items():
                metrics[metric][method] = values if self._per_class else values[:, 0]
            if self._items:
                thresholds = joined["threshold"].T.double().contiguous()
                inside = torch.searchsorted(tables.scores, thresholds, right=True)
                metrics["size"][method] = ratio(inside.sum(0), self._items) + self._always
        return dict(metrics)


def _by_class(sample: Labelled) -> list[np.ndarray]:
    return [sample.scores[sample.labels == label] for label in range(len(sample.classes))]


def _pool(classes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    populations = [population(scores) for scores in classes]
    labels = np.repeat(np.arange(len(classes)), [len(x) for x in populations])
    return np.concatenate(populations), labels


def _apart(trials: Trials, part: int) -> Trials:
    """The same trials, with random numbers that are the part's own."""
    digest = hashlib.blake2b(f"{trials.seed}/part {part}".encode(), digest_size=6).digest()
    return dataclasses.replace(trials, seed=int.from_bytes(digest))
