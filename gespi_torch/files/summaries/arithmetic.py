"""Whether a row equals a statistic of other rows, and how likely an ordinary row is to do so."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gespi_torch.files.table import Table

TOTAL, MEAN, DEVIATION, GRAND_TOTAL = "sum", "mean", "standard deviation", "sum of the subtotals"
# Every further statistic is another chance to agree, so those that people seldom add must agree better.
_HANDICAPS, _SELDOM = {TOTAL: 2, MEAN: 2, DEVIATION: 4}, 20
_MOST_DECIMALS = 12
_NEIGHBOURS = 5
_CHUNK = 1 << 16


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


class Numbers:
    """The numbers in some rows of a table, and the moments of the rest.

    Attributes:
        values: `[rows, columns]`, NaN where there is no finite number.
        rest: The count, the sum and the sum of squares of the other rows, less `centre`: `[3, columns]`.
    """

    def __init__(self, table: Table, rows: np.ndarray, columns: Sequence[str]) -> None:
        self.columns = list(columns)
        self.values = np.empty((len(rows), len(columns)))
        self.centre = np.zeros(len(columns))
        self.rest = np.zeros((3, len(columns)))
        for j, column in enumerate(columns):
            whole = table.numbers_or_nan(column)
            sampled = whole[rows]
            finite = np.isfinite(sampled)
            self.values[:, j] = np.where(finite, sampled, np.nan)
            if finite.any():
                self.centre[j] = np.sort(sampled[finite])[finite.sum() // 2]
            if len(rows) < len(whole):
                self.rest[:, j] = _moments(whole, self.centre[j]) - _moments(sampled, self.centre[j])
        self.decimals = _decimals(self.values)


def _moments(values: np.ndarray, centre: float) -> np.ndarray:
    moments = np.zeros(3)
    for start in range(0, len(values), _CHUNK):
        part = values[start : start + _CHUNK] - centre
        if not np.isfinite(part.sum()):
            part = part[np.isfinite(part)]
        moments += len(part), part.sum(), np.square(part).sum()
    return moments


def _decimals(values: np.ndarray) -> np.ndarray:
    """How many decimal places each number needs."""
    scaled = np.nan_to_num(values)[..., None] * 10.0 ** np.arange(_MOST_DECIMALS)
    is_whole = np.abs(scaled - scaled.round()) <= 1e-15 * np.abs(scaled)
    return np.where(is_whole.any(-1), is_whole.argmax(-1), _MOST_DECIMALS)


class Body:
    """The rows that are taken for points: those of `numbers` where `kept` is true, and all of the rest."""

    def __init__(self, numbers: Numbers, kept: np.ndarray) -> None:
        self.numbers = numbers
        self.values = numbers.values[kept]
        self.decimals = numbers.decimals[kept].max(0)
        self.sampled = np.isfinite(self.values).sum(0)
        self.count = self.sampled + numbers.rest[0]
        self.ordered = np.sort(self.values, 0)  # NaN goes last

    def _quantile(self, share: float) -> np.ndarray:
        place = share * np.maximum(self.sampled - 1, 0)
        columns = np.arange(len(place))
        low = self.ordered[np.floor(place).astype(int), columns]
        high = self.ordered[np.ceil(place).astype(int), columns]
        return low + (high - low) * (place % 1)

    @cached_property
    def _range(self) -> tuple[np.ndarray, np.ndarray]:
        return self.ordered[0], self._quantile(1)

    @cached_property
    def _moments(self) -> dict[str, np.ndarray]:
        centred = np.nan_to_num(self.values - self.numbers.centre)
        count = np.where(self.count > 1, self.count, np.nan)
        offset = (centred.sum(0) + self.numbers.rest[1]) / count
        squares = np.square(centred).sum(0) + self.numbers.rest[2] - count * offset**2
        mean = self.numbers.centre + offset
        variance = squares / (count - 1)
        return {
            TOTAL: mean * count,
            MEAN: mean,
            DEVIATION: np.sqrt(variance),
            "population standard deviation": np.sqrt(squares / count),
            "variance": variance,
            "standard error": np.sqrt(variance / count),
            GRAND_TOTAL: mean * count / 2,
        }

    @cached_property
    def _ranks(self) -> dict[str, np.ndarray]:
        shares = {"median": 0.5, "minimum": 0, "maximum": 1, "lower quartile": 0.25, "upper quartile": 0.75}
        return {name: self._quantile(share) for name, share in shares.items()} | {"count": self.count}

    @cached_property
    def _step(self) -> np.ndarray:
        """The spacing of the grid on which the points lie: 0.5 for 1.5, 2 and 4."""
        scale = 10.0**self.decimals
        scaled = np.nan_to_num(self.values) * scale
        whole = np.where(np.abs(scaled) < 2**53, scaled.round(), 1).astype(np.int64)
        return np.maximum(np.gcd.reduce(whole, 0), 1) / scale

    def match(self, row: int, *, is_marked: bool) -> Match | None:
        """The statistic that a row of `numbers` agrees with most tellingly, if any.

        Many an ordinary row equals the maximum or the median, so those count only in a marked row.
        """
        statistics = self._moments | (self._ranks if is_marked else {})
        names = list(statistics)
        expected = np.stack(list(statistics.values()))
        value = self.numbers.values[row]
        errors = np.abs(expected - value)
        agrees = errors <= self._tolerances(row, names, is_marked) + 3e-7 * np.abs(expected)
        # A mean may be rounded to 0. Nothing else is rounded by a tenth of itself.
        agrees &= (errors <= 0.1 * np.abs(expected)) | (np.array(names) == MEAN)[:, None] & is_marked
        if not is_marked:
            agrees[0] &= ~self._doubles(row)
        if not agrees.any():
            return None
        decimals = self.numbers.decimals[row]
        step = np.where(decimals > self.decimals, 10.0**-decimals, self._step)
        chances = self._density(value) * np.maximum(2 * errors, step)
        found = [self._weigh(row, names[i], agrees[i], chances[i]) for i in np.flatnonzero(agrees.any(1))]
        return min(found, key=lambda match: match.chance)

    def _tolerances(self, row: int, names: list[str], is_marked: bool) -> np.ndarray:
        """The row was rounded, and the points may have been rounded after it was worked out."""
        own = 0.5 * 10.0 ** -self.numbers.decimals[row]
        unit = 10.0**-self.decimals * (is_marked | (self.decimals > 0))
        root = np.sqrt(self.count)
        return np.stack([own + (unit * root if x in (TOTAL, GRAND_TOTAL) else unit / root) for x in names])

    def _doubles(self, row: int) -> np.ndarray:
        """In 1, 2, 4, 8, every number is about the sum of those before it."""
        value = self.numbers.values[row]
        neighbour = self.values[0 if row < len(self.numbers.values) / 2 else -1]
        return np.abs(value - 2 * neighbour) <= 0.01 * np.abs(value)

    def _density(self, value: np.ndarray) -> np.ndarray:
        """Of the points about a value, from its nearest neighbours. It falls quickly beyond their range."""
        distances = np.sort(np.abs(self.values - value), 0)
        last = np.clip(self.sampled // 3, 1, _NEIGHBOURS) - 1
        reach = np.maximum(distances[last, np.arange(len(last))], self._step / 2)
        count = (distances <= reach).sum(0)
        low, high = self._range
        spread = np.maximum(high - low, self._step)
        return count / (2 * reach * self.sampled) * np.minimum(1, spread / distances[0]) ** 2

    def _weigh(self, row: int, statistic: str, agrees: np.ndarray, chances: np.ndarray) -> Match:
        value = self.numbers.values[row]
        chances = np.fmin(chances, 1)
        places = sorted(np.flatnonzero(agrees), key=chances.__getitem__)
        # A column that repeats another is no further evidence, and a column that disagrees is against.
        telling = list({value[j]: j for j in reversed(places) if chances[j] < 1}.values())[::-1]
        against = int((~agrees & np.isfinite(value)).sum())
        chance = math.prod(chances[telling]) * math.comb(len(telling) + against, against)
        chance *= _HANDICAPS.get(statistic, _SELDOM)
        first = places[0]
        low, high = self._range
        is_far = not low[first] <= value[first] <= high[first]
        decimals = self.decimals[first]
        spare = 0 if decimals == 0 and self.count[first] >= 8 else 1
        more = decimals < _MOST_DECIMALS - 4 and self.numbers.decimals[row, first] > decimals + spare
        columns = [self.numbers.columns[j] for j in telling or places[:1]]
        return Match(statistic, columns, min(chance, 1), is_far, bool(more))
