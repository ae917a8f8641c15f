"""The outcome of a simulation."""

import functools
import html
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from gespi_torch.studies.collect import Key, partners_of, tallies_of
from gespi_torch.studies.moments import Comparison, compared
from gespi_torch.studies.tally import Tally

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from gespi_torch.plots.measures import Measure

_QUANTILES = {f"q{percent:02}": Fraction(percent, 100) for percent in (1, 5, 25, 50, 75, 95, 99)}
_SHOWN_ROWS = 40


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results:
    """What `simulate` returns. `results[method, metric]` is a CPU tensor with a row a trial.

    Attributes:
        trials: How many trials were run.
        seed: The seed that repeats them.
        device: Where they ran.
        alpha, epsilon: The study's levels, if it has any.
        groups: Names for the classes or features, if the study gave any.
        precision: The standard error that was asked for, if any.
    """

    trials: int
    seed: int
    device: str
    alpha: float | None = None
    epsilon: float | None = None
    groups: tuple[str, ...] | None = None
    precision: float | None = None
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
        if not self._tallies:
            self._tallies.update(tallies_of(self._kept))
        return self._tallies[key]

    def _merged(self, other: Self) -> Self:
        """The tallies of both together, without single trials."""
        tallies = {key: self._tally(key).merge(other._tally(key)) for key in self}
        return replace(self, trials=self.trials + other.trials, _kept={}, _tallies=tallies)

    def _to_arrays(self) -> dict[str, np.ndarray]:
        """What a block of a run folder stores."""
        arrays = {}
        for method, metric in self:
            stored = self._tally((method, metric)).to_arrays()
            if self._kept:
                stored["trials"] = self[method, metric].contiguous().numpy()
            arrays |= {f"{method}/{metric}/{name}": array for name, array in stored.items()}
        return arrays

    @classmethod
    def _from_arrays(
        cls, arrays: Mapping[str, np.ndarray], keys: Sequence[Sequence[str]], *, kept: bool, **fields: Any
    ) -> Self:
        by_owner: dict[str, dict[str, np.ndarray]] = {}
        for name, array in arrays.items():
            owner, _, last = name.rpartition("/")
            by_owner.setdefault(owner, {})[last] = array
        stored = {(method, metric): by_owner[f"{method}/{metric}"] for method, metric in keys}
        rows = {key: torch.from_numpy(x["trials"]) for key, x in stored.items()} if kept else {}
        return cls(**fields, _kept=rows, _tallies={key: Tally.from_arrays(x) for key, x in stored.items()})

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
        `q01` to `q99`, `max`, `trials` and `sd_se` (the standard error of `sd`). A quantile is a value that
        occurred. It is exact for a metric with up to 4,096 distinct values, and beyond that the least of
        its bin, one of up to 4,096.
        """
        import pandas

        rows = []
        for key in self.keys():
            tally = self._tally(key)
            for group, label in enumerate(self._labels(key)):
                if moments := tally.moments(group):
                    mean, sd, sd_se = moments.mean, moments.sd, moments.sd_se
                else:
                    mean, sd, sd_se = tally.mean(group), math.nan, math.nan
                spread = *tally.quantiles(group, [Fraction(0), *_QUANTILES.values()]), tally.highest[group]
                rows.append((*key, label, mean, sd, sd / math.sqrt(self.trials), *spread, self.trials, sd_se))
        numbers = ["mean", "sd", "se", "min", *_QUANTILES, "max", "trials", "sd_se"]
        return pandas.DataFrame(rows, columns=["method", "metric", "group", *numbers])

    def compare(self, a: str, b: str) -> "DataFrame":
        """Two methods on the same draws: a row for each metric and group that both have.

        `difference` is the mean of a less the mean of b, and `sd_ratio` is the spread of a over that of b.
        Their Monte Carlo standard errors, `se` and `sd_ratio_se`, allow for the pairing. Without kept
        trials, one of the two must be "gespi" or, in a study that has none, its last method.
        """
        import pandas

        for method in (a, b):
            if method not in self.methods:
                raise ValueError(
                    f"{method!r} is no method. Choose from {', '.join(map(repr, self.methods))}."
                )
        shapes = self._shapes()
        metrics = [x for x in self.metrics if (a, x) in shapes and shapes[a, x] == shapes.get((b, x))]
        if not metrics:
            raise ValueError(f"{a!r} and {b!r} have no metric of the same shape, so nothing to compare.")
        rows = []
        for metric in metrics:
            for label, figures in zip(self._labels((a, metric)), self._compared(a, b, metric), strict=True):
                rows.append((metric, label, *figures))
        return pandas.DataFrame(rows, columns=["metric", "group", *Comparison._fields])

    def _shapes(self) -> dict[Key, tuple[int, ...]]:
        return {key: self._tally(key).shape for key in self}

    def _compared(self, a: str, b: str, metric: str) -> list[Comparison]:
        """For each group."""
        first, second = (a, metric), (b, metric)
        x, y, partners = self._tally(first), self._tally(second), partners_of(self._shapes())
        if x.powers and partners[first] == second:
            return _comparisons(x, y, x)
        if y.powers and partners[second] == first:
            return _comparisons(x, y, y)
        if self._kept:
            x, y = tallies_of({("", metric): self[first], ("gespi", metric): self[second]}).values()
            return _comparisons(x, y, x)
        if not x.powers:
            raise ValueError(
                "These results hold blocks of version 1, which did not record how the methods move together, "
                "so they cannot be compared. Run the study again in a new folder."
            )
        raise ValueError(
            f"Single trials were not kept, so a method can be compared only with {partners[first][0]!r}. "
            f"To compare {a!r} with {b!r}, simulate with keep_trials=True."
        )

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

        distributions = {key: (self._tally(key).values, self._tally(key).counts) for key in self}
        return measures_from(self._summary, distributions, self.alpha, self.epsilon)

    def __repr__(self) -> str:
        names = f"methods: {', '.join(self.methods)}; metrics: {', '.join(self.metrics)}"
        return f"<Results of {self.trials:,} trials on {self.device}, seed {self.seed}; {names}>"

    def _repr_html_(self) -> str:
        """The summary, under what it was computed from."""
        said = [f"{self.trials:,} trials on {self.device}", f"seed {self.seed}"]
        settings = {"alpha": self.alpha, "epsilon": self.epsilon, "precision asked": self.precision}
        said += [f"{name} {value:g}" for name, value in settings.items() if value is not None]
        said.append("single trials kept" if self._kept else "single trials not kept")
        shown = self._summary[["metric", "method", "group", "mean", "se", "sd", "sd_se", "q05", "q50", "q95"]]
        rest = f" Of its {len(shown):,} rows, summary() has all." if len(shown) > _SHOWN_ROWS else ""
        table = shown.to_html(index=False, max_rows=_SHOWN_ROWS, float_format="{:.4g}".format, border=0)
        return f"<p><b>Results</b> of {html.escape(', '.join(said))}.{rest}</p>{table}"


def _comparisons(x: Tally, y: Tally, paired: Tally) -> list[Comparison]:
    """`paired` is the one of the two that holds their products."""
    comparisons = []
    for group in range(len(x.highest)):
        first, second, products = x.moments(group), y.moments(group), paired.products(group)
        if first and second:
            comparisons.append(compared(first, second, products if paired is x else products.swapped()))
        else:
            comparisons.append(Comparison(x.mean(group) - y.mean(group), math.nan, math.nan, math.nan))
    return comparisons
