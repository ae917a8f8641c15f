"""A simulation's metrics in the form that plots and tables need: by group, and over all groups."""

import math
import weakref
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from pandas import DataFrame

from gespi_torch.studies.results import Results

_PERCENTS = np.array([5, 25, 50, 75, 95])
_ERRORS = ("coverage", "risk", "error", "reject", "any_reject")
_AMOUNTS = ("size", "threshold", "cost")  # no rates, even where they happen to be only 0 or 1
_LABELS = {
    "coverage": "Error (1 \N{MINUS SIGN} coverage)",
    "size": "Set size",
    "threshold": "Threshold",
    "risk": "Risk",
    "cost": "Cost",
    "infeasible": "Share of trials with no feasible threshold",
    "reject": "Rejection rate",
    "any_reject": "Share of trials with any rejection",
    "error": "Error",
    "power": "Power",
}
_summaries: weakref.WeakKeyDictionary[Results, DataFrame] = weakref.WeakKeyDictionary()


class Spread(NamedTuple):
    mean: float
    se: float
    sd: float
    q05: float
    q25: float
    q50: float
    q75: float
    q95: float

    def complement(self) -> "Spread":
        return Spread(1 - self.mean, self.se, self.sd, *(1 - x for x in reversed(self[3:])))


@dataclass(frozen=True)
class Measure:
    """One metric of one simulation."""

    results: Results
    metric: str
    by_group: dict[str, dict[object, Spread]]
    overall: dict[str, Spread]
    is_rate: bool  # each trial gives 0 or 1, so only the mean and its standard error say anything
    complemented: bool = False

    @property
    def groups(self) -> list[object]:
        return list(dict.fromkeys(group for spreads in self.by_group.values() for group in spreads))

    @property
    def is_error(self) -> bool:
        return self.metric in _ERRORS

    @property
    def label(self) -> str:
        return _LABELS.get(self.metric, self.metric)

    @property
    def levels(self) -> tuple[float, float]:
        """alpha and alpha + epsilon, or NaN where they do not bear on this metric."""
        alpha, epsilon = self.results.alpha, self.results.epsilon
        if alpha is None or not self.is_error:
            return math.nan, math.nan
        return alpha, math.nan if epsilon is None else alpha + epsilon

    def plotted(self) -> Self:
        """Coverage is drawn as its error, so that alpha means the same in every plot."""
        if self.metric != "coverage" or self.complemented:
            return self
        by_group = {m: {g: x.complement() for g, x in xs.items()} for m, xs in self.by_group.items()}
        overall = {method: spread.complement() for method, spread in self.overall.items()}
        return replace(self, by_group=by_group, overall=overall, complemented=True)

    def distribution(self, method: str) -> tuple[np.ndarray, np.ndarray]:
        """Values and their counts, over all trials and groups, in no order."""
        tally = self.results._tally((method, self.metric))
        return 1 - tally.points.imag if self.complemented else tally.points.imag, tally.counts

    def highest(self, count: int) -> tuple[str, list[object]]:
        """GESPI or else the last method, and the groups in which its plotted mean is highest."""
        method = "gespi" if "gespi" in self.by_group else list(self.by_group)[-1]
        spreads = self.plotted().by_group[method]
        return method, sorted(spreads, key=lambda group: -spreads[group].mean)[:count]


def summary_of(results: Results) -> DataFrame:
    """`results.summary()`, worked out once for the tables and all the plots. Do not change it."""
    if results not in _summaries:
        _summaries[results] = results.summary()
    return _summaries[results]


def measures_of(results: Results) -> dict[str, Measure]:
    spreads: dict[str, dict[str, dict[object, Spread]]] = {}
    summary = summary_of(results)[["metric", "method", "group", *Spread._fields]]
    for metric, method, group, *numbers in summary.itertuples(index=False, name=None):
        spreads.setdefault(metric, {}).setdefault(method, {})[group] = Spread(*numbers)
    measures = {}
    for metric, by_group in spreads.items():
        overall, is_rate = {}, metric not in _AMOUNTS
        for method, groups in by_group.items():
            tally = results._tally((method, metric))
            overall[method] = _mixture(list(groups.values()), tally.points.imag, tally.counts, results.trials)
            is_rate = is_rate and bool(np.isin(tally.points.imag, (0, 1)).all())
        measures[metric] = Measure(results, metric, by_group, overall, is_rate)
    return measures


def _mixture(groups: list[Spread], values: np.ndarray, counts: np.ndarray, trials: int) -> Spread:
    """The spread over trials and groups together.

    Groups may be correlated, and tallies do not say how. So `se` is the mean of theirs, which bounds
    the standard error of their mean whatever the correlation.
    """
    if len(groups) == 1:
        return groups[0]
    means, ses, sds = np.array(groups).T[:3]
    order, total = values.argsort(), trials * len(groups)
    ranks = [-(-total * int(percent) // 100) for percent in _PERCENTS]
    quantiles = values[order][counts[order].cumsum().searchsorted(ranks)]
    with np.errstate(invalid="ignore", over="ignore"):
        squares = (trials - 1) * (sds**2).sum() + trials * ((means - means.mean()) ** 2).sum()
        return Spread(means.mean(), ses.mean(), math.sqrt(squares / (total - 1)), *quantiles)
