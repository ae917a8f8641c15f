"""A simulation's metrics in the form that plots and tables need: by group, and over all groups."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

if TYPE_CHECKING:
    from pandas import DataFrame

_PERCENTS = np.array([5, 25, 50, 75, 95])
ERRORS = ("coverage", "risk", "error", "reject", "any_reject")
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
Distribution = tuple[np.ndarray, np.ndarray]
"""Values, and how many trials gave each."""


class Spread(NamedTuple):
    mean: float
    se: float
    sd: float
    sd_se: float
    q05: float
    q25: float
    q50: float
    q75: float
    q95: float

    def complement(self) -> "Spread":
        quantiles = (1 - x for x in (self.q95, self.q75, self.q50, self.q25, self.q05))
        return Spread(1 - self.mean, self.se, self.sd, self.sd_se, *quantiles)


@dataclass(frozen=True)
class Measure:
    """One metric of one simulation."""

    metric: str
    trials: int
    alpha: float | None
    epsilon: float | None
    distributions: dict[str, Distribution]  # of each method, over all groups
    by_group: dict[str, dict[object, Spread]]
    overall: dict[str, Spread]
    is_rate: bool  # each trial gives 0 or 1, so only the mean and its standard error say anything
    complemented: bool = False

    @property
    def groups(self) -> list[object]:
        return list(dict.fromkeys(group for spreads in self.by_group.values() for group in spreads))

    @property
    def subject(self) -> str:
        """GESPI, or else the last method."""
        return "gespi" if "gespi" in self.by_group else list(self.by_group)[-1]

    @property
    def is_error(self) -> bool:
        return self.metric in ERRORS

    @property
    def label(self) -> str:
        return _LABELS.get(self.metric, self.metric)

    @property
    def levels(self) -> tuple[float, float]:
        """alpha and alpha + epsilon, or NaN where they do not bear on this metric."""
        if self.alpha is None or not self.is_error:
            return math.nan, math.nan
        return self.alpha, math.nan if self.epsilon is None else self.alpha + self.epsilon

    def plotted(self) -> Self:
        """Coverage is drawn as its error, so that alpha means the same in every plot."""
        if self.metric != "coverage" or self.complemented:
            return self
        by_group = {m: {g: x.complement() for g, x in xs.items()} for m, xs in self.by_group.items()}
        overall = {method: spread.complement() for method, spread in self.overall.items()}
        return replace(self, by_group=by_group, overall=overall, complemented=True)

    def distribution(self, method: str) -> Distribution:
        """Values and their counts, over all trials and groups, in no order."""
        values, counts = self.distributions[method]
        return 1 - values if self.complemented else values, counts

    def highest(self, count: int) -> tuple[str, list[object]]:
        """The subject, and the groups in which its plotted mean is highest."""
        spreads = self.plotted().by_group[self.subject]
        return self.subject, sorted(spreads, key=lambda group: -spreads[group].mean)[:count]


def measures_from(
    summary: "DataFrame",
    distributions: Mapping[tuple[str, str], Distribution],
    alpha: float | None,
    epsilon: float | None,
) -> dict[str, Measure]:
    """A measure for each metric of a simulation's summary. `distributions` go by (method, metric)."""
    trials = int(summary["trials"].iloc[0])
    spreads: dict[str, dict[str, dict[object, Spread]]] = {}
    rows = summary[["metric", "method", "group", *Spread._fields]].itertuples(index=False, name=None)
    for metric, method, group, *numbers in rows:
        spreads.setdefault(metric, {}).setdefault(method, {})[group] = Spread(*numbers)
    measures = {}
    for metric, by_group in spreads.items():
        own = {method: distributions[method, metric] for method in by_group}
        overall = {method: _mixture(list(by_group[method].values()), *own[method], trials) for method in own}
        is_binary = all(np.isin(values, (0, 1)).all() for values, _ in own.values())
        is_rate = is_binary and metric not in _AMOUNTS
        measures[metric] = Measure(metric, trials, alpha, epsilon, own, by_group, overall, is_rate)
    return measures


def _mixture(groups: list[Spread], values: np.ndarray, counts: np.ndarray, trials: int) -> Spread:
    """The spread over trials and groups together.

    Groups may be correlated, and tallies do not say how. So `se` is the mean of theirs, which bounds
    the standard error of their mean whatever the correlation. `sd_se` likewise adds up how far the error
    of each group's spread and mean can move the whole spread.
    """
    if len(groups) == 1:
        return groups[0]
    means, ses, sds, sd_ses = np.array(groups).T[:4]
    order, total = values.argsort(), trials * len(groups)
    ranks = [-(-total * int(percent) // 100) for percent in _PERCENTS]
    quantiles = values[order][counts[order].cumsum().searchsorted(ranks)]
    with np.errstate(invalid="ignore", over="ignore"):
        offsets = np.abs(means - means.mean())
        squares = (trials - 1) * (sds**2).sum() + trials * (offsets**2).sum()
        sd = math.sqrt(squares / (total - 1))
        sd_se = (sds * sd_ses + offsets * ses).mean() / sd if sd else 0.0
        return Spread(means.mean(), ses.mean(), sd, sd_se, *quantiles)
