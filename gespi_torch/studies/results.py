"""The outcome of a simulation."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core.text import printable
from gespi_torch.core.wording import as_json, html_page, html_table
from gespi_torch.plots.measures import Measure, measures_from
from gespi_torch.studies import account
from gespi_torch.studies.collect import Key, tallies_of
from gespi_torch.studies.comparing import comparisons, partners
from gespi_torch.studies.moments import Comparison
from gespi_torch.studies.precision import shortfall
from gespi_torch.studies.tally import Tally

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_QUANTILES = {f"q{percent:02}": Fraction(percent, 100) for percent in (1, 5, 25, 50, 75, 95, 99)}
_SHOWN_ROWS = 40
_SHOWN_NAMES, _SHOWN_NUMBERS = ["metric", "method", "group"], ["mean", "se", "sd", "sd_se"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results:
    """What `simulate` returns. `results[method, metric]` is a CPU tensor with a row a trial.

    Print it for an account of what was simulated, with the means and spreads.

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
    _about: dict[str, Any] = field(default_factory=dict)  # what the study said of itself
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

    def _all_tallies(self) -> dict[Key, Tally]:
        if not self._tallies:
            self._tallies.update(tallies_of(self._kept))
        return self._tallies

    def _tally(self, key: Key) -> Tally:
        self._require(key)
        return self._all_tallies()[key]

    def _merged(self, other: Self) -> Self:
        """The tallies of both together, without single trials."""
        tallies = {key: self._tally(key).merge(other._tally(key)) for key in self}
        trials, about = self.trials + other.trials, self._about or other._about
        return replace(self, trials=trials, _about=about, _kept={}, _tallies=tallies)

    def _to_arrays(self) -> dict[str, np.ndarray]:
        """What a block of a run folder stores."""
        arrays: dict[str, np.ndarray] = {}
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
        rows = {key: torch.from_numpy(x["trials"]) for key, x in stored.items() if "trials" in x}
        tallies = {key: Tally.from_arrays(x) for key, x in stored.items()}
        if rows and account.lacking(tallies):  # version 1 has fewer sums, but its kept trials give them all
            tallies = tallies_of(rows)
        return cls(**fields, _kept=rows if kept else {}, _tallies=tallies)

    def _labels(self, key: Key) -> Sequence[Any]:
        tally = self._tally(key)
        if not tally.shape:
            return ["all"]
        return self.groups if self.groups and len(self.groups) == len(tally.groups) else tally.groups

    def distribution(self, method: str, metric: str, group: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The distinct values of a metric and the number of trials with each, also without kept trials.

        `group` is an entry of the summary's column of that name; it may be left out if there is only one.
        """
        labels = self._labels((method, metric))
        if group not in labels and (group is not None or len(labels) > 1):
            raise ValueError(f"group must be one of the {len(labels)} in the summary, such as {labels[0]!r}.")
        index = 0 if group is None else labels.index(group)
        values, counts = self._tally((method, metric)).distribution(index)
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
                rows.append((*key, label, *_figures(tally, group)))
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
        shapes = {key: tally.shape for key, tally in self._all_tallies().items()}
        metrics = [x for x in self.metrics if (a, x) in shapes and shapes[a, x] == shapes.get((b, x))]
        if not metrics:
            raise ValueError(f"{a!r} and {b!r} have no metric of the same shape, so nothing to compare.")
        rows = []
        for metric in metrics:
            for label, figures in zip(self._labels((a, metric)), self._compared(a, b, metric), strict=True):
                rows.append((metric, label, *figures))
        return pandas.DataFrame(rows, columns=["metric", "group", *Comparison._fields])

    def _compared(self, a: str, b: str, metric: str) -> list[Comparison]:
        """For each group."""
        tallies, first, second = self._all_tallies(), (a, metric), (b, metric)
        found = comparisons(tallies, first, second)
        if found is None and self._kept:
            pair = tallies_of({("a", metric): self[first], ("b", metric): self[second]})
            found = comparisons(pair, *pair)
        if found is not None:
            return found
        partner, _ = partners(tallies)[first]
        raise ValueError(
            account.lacking(tallies)
            or f"Single trials were not kept, so a method can be compared only with {partner!r}. "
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

    def _measures(self) -> dict[str, Measure]:
        distributions = {key: (x.values, x.counts) for key, x in self._all_tallies().items()}
        return measures_from(self._summary, distributions, self.alpha, self.epsilon)

    def __repr__(self) -> str:
        names = f"methods: {', '.join(self.methods)}; metrics: {', '.join(self.metrics)}"
        return f"<Results of {self.trials:,} trials on {self.device}, seed {self.seed}; {names}>"

    def to_dict(self) -> dict[str, Any]:
        """What was simulated, the rows of `summary()` and any notes, as strict JSON values.

        Infinities and NaN become the strings "inf", "-inf" and "nan".
        """
        return as_json(self._fields() | {"summary": self._summary.to_dict("records"), "notes": self._notes()})

    def _fields(self) -> dict[str, Any]:
        names = "trials", "seed", "device", "alpha", "epsilon", "precision", "groups", "methods", "metrics"
        fields = self._about | {name: getattr(self, name) for name in names}
        fields["group_count"] = max(len(tally.groups) for tally in self._all_tallies().values())
        return {name: value for name, value in fields.items() if value is not None}

    def _notes(self) -> list[str]:
        return [note for note in (shortfall(self), account.lacking(self._all_tallies())) if note]

    def _shown(self) -> tuple[list[list[str]], list[str]]:
        """A table of text with its header, and the lines to put under it."""
        summary = self._summary[self._is_shown()]
        rows = []
        for row in summary[_SHOWN_NAMES + _SHOWN_NUMBERS].itertuples(index=False):
            names = [printable(" ".join(str(name).split())) for name in row[: len(_SHOWN_NAMES)]]
            rows.append([*names, *(f"{x:.4g}" for x in row[len(_SHOWN_NAMES) :])])
        below = ["sd is the spread over the trials; se and sd_se are Monte Carlo standard errors."]
        if len(summary) < len(self._summary):
            below.append(f"Only the first groups are shown: summary() has all {len(self._summary):,} rows.")
        return [_SHOWN_NAMES + _SHOWN_NUMBERS, *rows], below + self._notes()

    def _is_shown(self) -> list[bool]:
        """For each row of the summary. Every method and metric is shown, in as many groups as fit."""
        tallies = self._all_tallies()
        most = _SHOWN_ROWS if len(self._summary) <= _SHOWN_ROWS else max(1, _SHOWN_ROWS // len(tallies))
        return [group < most for key in self for group in tallies[key].groups]

    def __str__(self) -> str:
        table, below = self._shown()
        lines = account.aligned(table, names=len(_SHOWN_NAMES))
        return "\n".join([*account.opening(self._fields()), *lines, *below])

    def _repr_html_(self) -> str:
        (header, *rows), below = self._shown()
        return html_page(account.opening(self._fields()), html_table(header, rows, "right"), below)


def _figures(tally: Tally, group: int) -> tuple[float, ...]:
    """The numbers in a row of the summary."""
    if moments := tally.moments(group):
        mean, sd, se, sd_se = moments.mean, moments.sd, moments.se, moments.sd_se
    else:
        mean, sd, se, sd_se = tally.mean(group), math.nan, math.nan, math.nan
    quantiles = tally.quantiles(group, [Fraction(0), *_QUANTILES.values()])
    return mean, sd, se, *quantiles, tally.highest[group], tally.trials, sd_se


def with_settings(table: "DataFrame", settings: Mapping[str, Any]) -> "DataFrame":
    """A copy with a column for each swept setting. One with a name already taken gains `sweep_`."""
    table = table.copy()
    for name, value in settings.items():
        table[f"sweep_{name}" if name in table else name] = value
    return table
