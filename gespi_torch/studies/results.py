"""The outcome of a simulation."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from gespi_torch.studies.tally import Tally

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from gespi_torch.plots.measures import Measure

Key = tuple[str, str]
_QUANTILES = {f"q{percent:02}": Fraction(percent, 100) for percent in (1, 5, 25, 50, 75, 95, 99)}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results:
    """What `simulate` returns. `results[method, metric]` is a CPU tensor with a row a trial.

    Attributes:
        trials: How many trials were run.
        seed: The seed that repeats them.
        device: Where they ran.
        alpha, epsilon: The study's levels, if it has any.
        groups: Names for the classes or features, if the study gave any.
    """

    trials: int
    seed: int
    device: str
    alpha: float | None = None
    epsilon: float | None = None
    groups: tuple[str, ...] | None = None
    _kept: dict[Key, Tensor] = field(default_factory=dict)
    _tallies: dict[Key, Tally] = field(default_factory=dict)  # those of kept trials are made on demand

    def keys(self) -> list[Key]:
        """Every `(method, metric)`."""
        return list(self._kept or self._tallies)

    @property
    def methods(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(method for method, _ in self.keys()))

    @property
    def metrics(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(metric for _, metric in self.keys()))

    def __iter__(self) -> Iterator[Key]:
        return iter(self.keys())

    def __contains__(self, key: object) -> bool:
        return key in self.keys()

    def __getitem__(self, key: Key) -> Tensor:
        self._require(key)
        if not self._kept:
            raise ValueError("Single trials were not kept. Use summary(), or simulate with keep_trials=True.")
        return self._kept[key]

    def _require(self, key: Key) -> None:
        if key not in self:
            raise KeyError(
                f"{key!r} is no (method, metric). Methods: {self.methods}. Metrics: {self.metrics}."
            )

    def _tally(self, key: Key) -> Tally:
        self._require(key)
        if key not in self._tallies:
            self._tallies[key] = Tally.of(self._kept[key])
        return self._tallies[key]

    def _labels(self, key: Key) -> Sequence[Any]:
        shape = self._tally(key).shape
        if not shape:
            return ["all"]
        return (
            self.groups if self.groups and len(self.groups) == math.prod(shape) else range(math.prod(shape))
        )

    def distribution(self, method: str, metric: str, group: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The distinct values of a metric and the number of trials with each, also without kept trials.

        `group` is an entry of the summary's column of that name; it may be left out if there is only one.
        """
        labels = self._labels((method, metric))
        if group not in labels and (group is not None or len(labels) > 1):
            raise ValueError(f"group must be one of the {len(labels)} in the summary, such as {labels[0]!r}.")
        values, counts = self._tally((method, metric)).distribution(
            0 if group is None else labels.index(group)
        )
        return values.copy(), counts.copy()

    def summary(self) -> "DataFrame":
        """A row for each method, metric and group, describing its spread over the trials.

        The columns are `mean`, `sd`, `se` (the mean's Monte Carlo standard error), `min`, the quantiles
        `q01` to `q99`, `max` and `trials`. A quantile is a value that occurred. It is exact for a metric
        with up to 4,096 distinct values, and beyond that the least of its bin, one of up to 4,096.
        """
        import pandas

        rows = []
        for key in self.keys():
            tally = self._tally(key)
            for group, label in enumerate(self._labels(key)):
                mean, sd = tally.moments(group)
                spread = *tally.quantiles(group, [Fraction(0), *_QUANTILES.values()]), tally.highest[group]
                rows.append((*key, label, mean, sd, sd / math.sqrt(tally.trials), *spread, tally.trials))
        columns = ["method", "metric", "group", "mean", "sd", "se", "min", *_QUANTILES, "max", "trials"]
        return pandas.DataFrame(rows, columns=columns)

    def plot(self, metric: str | None = None) -> "Figure":
        """Each method's distribution over the trials, the error set against alpha and alpha + epsilon."""
        from gespi_torch.plots.overview import overview_figure

        return overview_figure(self._measures(), self.methods, metric)

    @functools.cached_property
    def _summary(self) -> "DataFrame":
        """`summary()`, worked out once for the tables and all the plots. Do not change it."""
        return self.summary()

    def _measures(self) -> dict[str, "Measure"]:
        from gespi_torch.plots.measures import measures_from

        distributions = {key: (self._tally(key).points.imag, self._tally(key).counts) for key in self}
        return measures_from(self._summary, distributions, self.alpha, self.epsilon)

    def __repr__(self) -> str:
        names = f"methods: {', '.join(self.methods)}; metrics: {', '.join(self.metrics)}"
        return f"<Results of {self.trials:,} trials on {self.device}, seed {self.seed}; {names}>"
