"""Whether a row equals a statistic of other rows, and how likely an ordinary row is to do so."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gespi_torch.files.table import Table

TOTAL, MEAN, DEVIATION, GRAND_TOTAL = "sum", "mean", "standard deviation", "sum of the subtotals"
RANKS = {"minimum": 0, "lower quartile": 0.25, "median": 0.5, "upper quartile": 0.75, "maximum": 1}
# Every further statistic is another chance to agree, so those that people seldom add must agree better.
_HANDICAPS, _SELDOM = {TOTAL: 2, MEAN: 2, DEVIATION: 4}, 20
_MOST_DECIMALS, _NEIGHBOURS = 12, 5


@dataclass(frozen=True)
class Match:
    """A row's agreement with one statistic.

    Attributes:
        columns: Where it agrees, the most telling first.
        is_far: Whether the row lies outside the range of the others there.
        has_more_digits: Whether it has more decimals there than any of the others, as what is computed has.
    """

    statistic: str
    columns: list[str]
    chance: float
    is_far: bool
    has_more_digits: bool


class Sample:
    """The `values` of some rows, NaN where not finite, and the moments of the `rest` about their `centre`."""

    def __init__(self, table: Table, rows: np.ndarray, columns: Sequence[str]) -> None:
        self.columns = columns
        self.values, self.rest = np.empty((len(rows), len(columns))), np.empty((3, len(columns)))
        self.centre = np.empty(len(columns))
        for j, column in enumerate(columns):
            whole = table.numbers_or_nan(column)
            if (
                0 < (largest := np.fmax.reduce(np.abs(whole[rows]))) < 1e-6
            ):  # or its decimals would be too many
                whole = whole * 10 ** -np.floor(np.log10(largest))
            self.values[:, j] = np.where(np.isfinite(whole[rows]), whole[rows], np.nan)
            self.centre[j] = np.nanmedian(self.values[:, j])
            parts = np.array_split(whole, len(whole) // 2**16 + 1)  # so that no long column is copied
            self.rest[:, j] = sum(_moments(part - self.centre[j]) for part in parts)
        self.rest -= _moments(self.values - self.centre)
        self.rest[:, self.rest[0] == 0] = 0
        scaled = np.nan_to_num(self.values)[..., None] * 10.0 ** np.arange(_MOST_DECIMALS)
        is_whole = np.abs(scaled - scaled.round()) <= 1e-15 * np.abs(scaled)
        self.decimals = np.where(is_whole.any(-1), is_whole.argmax(-1), _MOST_DECIMALS)


def _moments(values: np.ndarray) -> np.ndarray:
    """The count, the sum and the sum of squares of the finite numbers."""
    is_finite = np.isfinite(values)
    values = values if is_finite.all() else np.where(is_finite, values, 0)
    return np.array([np.count_nonzero(is_finite, 0), values.sum(0), np.square(values).sum(0)])


class Points:
    """The rows that are taken for points: those of a sample where `kept` is true, and all of the rest."""

    def __init__(self, sample: Sample, kept: np.ndarray) -> None:
        self.sample, self.values = sample, sample.values[kept]
        self.decimals = sample.decimals[kept].max(0)
        self.sampled = np.isfinite(self.values).sum(0)
        self.count, total, squares = _moments(self.values - sample.centre) + sample.rest
        count = np.where(self.count > 1, self.count, np.nan)
        mean, variance = sample.centre + total / count, (squares - total**2 / count) / (count - 1)
        ranks = dict(zip(RANKS, _quantiles(self.values, self.sampled), strict=True))
        self.statistics = {
            TOTAL: mean * count,
            GRAND_TOTAL: np.where(count > 5, mean * count / 2, np.nan),
            MEAN: mean,
            "mean in per cent": np.where(
                (ranks["minimum"] == 0) & (ranks["maximum"] == 1), 100 * mean, np.nan
            ),
            DEVIATION: np.sqrt(variance),
            "population standard deviation": np.sqrt(variance * (count - 1) / count),
            "variance": variance,
            "standard error": np.sqrt(variance / count),
            "count": count,
            **ranks,
        }

    def matches(self, row: int, *, is_marked: bool) -> list[Match]:
        """Each statistic that a row of the sample agrees with."""
        value, decimals = self.sample.values[row], self.sample.decimals[row]
        expected = np.array(list(self.statistics.values()))
        errors = np.abs(expected - value)
        # The row was rounded, and the points may have been rounded after it was worked out.
        unit, root = 10.0**-self.decimals * (is_marked | (self.decimals > 0)), np.sqrt(self.count)
        drift = [unit * root if x in (TOTAL, GRAND_TOTAL) else unit / root for x in self.statistics]
        agrees = errors <= 0.5 * 10.0**-decimals + drift + 3e-7 * np.abs(expected)
        # Nothing is rounded by a tenth of itself, but for a mean near 0.
        least = np.outer([is_marked and x == MEAN for x in self.statistics], self.statistics[DEVIATION])
        agrees &= errors <= 0.1 * np.fmax(np.abs(expected), least)
        if (
            not is_marked
        ):  # the last of 1, 2, 4, 8 is about the sum of the others, and so is that of 0, 0, 8, 8
            neighbour = self.values[0 if row < len(self.sample.values) / 2 else -1]
            for usual in (2 * neighbour, self.statistics["maximum"], self.statistics["minimum"]):
                agrees[0] &= np.abs(value - usual) > 0.01 * np.abs(value)
        if not agrees.any():
            return []
        grid = _spacing(self.values, self.decimals)
        step = np.where(decimals > self.decimals, 10.0**-decimals, grid)
        chances = np.fmin(self._density(value, grid) * np.maximum(2 * errors, step), 1)
        found = zip(self.statistics, agrees, chances, strict=True)
        return [self._weighed(row, name, where, chance) for name, where, chance in found if where.any()]

    def _density(self, value: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Of the points about a value, from its nearest neighbours. It falls quickly beyond their range."""
        distances = np.sort(np.abs(self.values - value), 0)
        last = np.clip(self.sampled // 3, 1, _NEIGHBOURS) - 1
        reach = np.maximum(distances[last, np.arange(len(last))], grid / 2)
        spread = np.maximum(self.statistics["maximum"] - self.statistics["minimum"], grid)
        share = (distances <= reach).sum(0) / self.sampled
        return share / (2 * reach) * np.minimum(1, spread / distances[0]) ** 2

    def _weighed(self, row: int, statistic: str, agrees: np.ndarray, chances: np.ndarray) -> Match:
        value = self.sample.values[row]
        places = sorted(np.flatnonzero(agrees).tolist(), key=chances.__getitem__)
        # A column that repeats another is no further evidence, and a column that disagrees is against.
        telling = list({value[j]: j for j in reversed(places)}.values())
        against = int((~agrees & np.isfinite(value)).sum())
        chance = math.prod(chances[telling]) * _HANDICAPS.get(statistic, _SELDOM)
        chance *= _SELDOM * math.comb(len(telling) + against, against) if against else 1
        first = places[0]
        is_far = not self.statistics["minimum"][first] <= value[first] <= self.statistics["maximum"][first]
        decimals = self.decimals[first]
        spare = 0 if decimals == 0 and self.count[first] >= 8 else 1
        is_rounded = decimals < _MOST_DECIMALS - 4 and self.count[first] > 2
        more = is_rounded and self.sample.decimals[row, first] > decimals + spare
        return Match(statistic, [self.sample.columns[j] for j in places], min(chance, 1), is_far, bool(more))


def _quantiles(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Those of `RANKS`, as np.nanquantile has them in ten times as long."""
    ordered = np.sort(values, 0)  # NaN goes last
    places = np.outer(list(RANKS.values()), np.maximum(counts - 1, 0))
    low, high = (np.take_along_axis(ordered, end(places).astype(int), 0) for end in (np.floor, np.ceil))
    return low + (high - low) * (places % 1)


def _spacing(values: np.ndarray, decimals: np.ndarray) -> np.ndarray:
    """Of the grid on which each column lies: 0.5 for 1.5, 2 and 4."""
    scaled = np.nan_to_num(values) * 10.0**decimals
    whole = np.where(np.abs(scaled) < 2**53, scaled.round(), 1).astype(np.int64)
    return np.maximum(np.gcd.reduce(whole, 0), 1) / 10.0**decimals
