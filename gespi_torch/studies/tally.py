"""A summary of one method's metric that merges exactly, in any order, in bounded memory.

For each group it keeps the bins and the sums of powers that `kernels.tally` describes. A tally read from
version 1 of the run folder has no such sums: its bins give them until bits are dropped, and after that it
knows only the first two.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

import numpy as np

from gespi_torch.kernels.tally import layout
from gespi_torch.kernels.tally.layout import LIMIT, POWERS
from gespi_torch.kernels.tally.running import Counted
from gespi_torch.kernels.tally.sums import PowerSums
from gespi_torch.studies.moments import UNIT, Moments, Products


@dataclass(frozen=True, eq=False)
class Tally:
    """Group g has the increasing `values` from `edges[g]` up to `edges[g + 1]`."""

    shape: tuple[int, ...]
    trials: int
    edges: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    highest: np.ndarray
    dropped: np.ndarray  # the bits dropped in each group
    powers: PowerSums | None
    first_sums: dict[int, tuple[int, ...]]  # without `powers`: two for each group that has dropped bits

    @classmethod
    def of(cls, counted: Counted, start: int, shape: tuple[int, ...], trials: int) -> Self:
        """The metric whose groups are the rows from `start` on."""
        stop = start + math.prod(shape)
        edges = counted.edges[start : stop + 1]
        bins = slice(edges[0], edges[-1])
        return cls(
            shape=shape,
            trials=trials,
            edges=edges - edges[0],
            values=counted.lowest[bins],
            counts=counted.counts[bins],
            highest=counted.highest[start:stop],
            dropped=counted.dropped[start:stop],
            powers=counted.sums.rows(start, stop),
            first_sums={},
        )

    @property
    def groups(self) -> range:
        return range(len(self.highest))

    def merge(self, other: Self) -> Self:
        points = np.concatenate([self._points(), other._points()])
        order = points.argsort(kind="stable")  # linear on two sorted runs
        points = points[order]
        starts = np.flatnonzero(np.append(True, points[1:] != points[:-1]))
        points = points[starts]
        merged = replace(
            self,
            trials=self.trials + other.trials,
            edges=np.searchsorted(points.real, np.arange(len(self.edges))),
            values=points.imag.copy(),
            counts=np.add.reduceat(np.concatenate([self.counts, other.counts])[order], starts),
            highest=np.maximum(self.highest, other.highest),
            dropped=np.maximum(self.dropped, other.dropped),
        )._binned()
        if self.powers and other.powers:
            return replace(merged, powers=self.powers + other.powers)
        first_sums: dict[int, tuple[int, ...]] = {}
        for group in np.flatnonzero(merged.dropped).tolist():
            mine, theirs = self._sums(group), other._sums(group)
            first_sums[group] = mine[0] + theirs[0], mine[1] + theirs[1]
        return replace(merged, powers=None, first_sums=first_sums)

    def _points(self) -> np.ndarray:
        """group + 1j * value, since NumPy orders complex numbers by group and then by value."""
        points = np.empty(len(self.values), np.complex128)
        points.real = np.repeat(np.arange(len(self.highest)), np.diff(self.edges))
        points.imag = self.values
        return points

    def _binned(self) -> Self:
        """Bring each group within the limit."""
        crowded = np.flatnonzero((np.diff(self.edges) > LIMIT) | (self.dropped > 0)).tolist()
        if not crowded:
            return self
        keep, dropped = np.ones(len(self.values), bool), self.dropped.copy()
        for group in crowded:
            start, stop = self.edges[group : group + 2]
            bits = self.values[start:stop].view(np.uint64)
            differ = bits[1:] ^ bits[:-1]
            if len(differ) >= LIMIT:
                too_fine = int(np.partition(differ, -LIMIT)[-LIMIT])
                dropped[group] = max(dropped[group], too_fine.bit_length())
            keep[start + 1 : stop] = differ >> np.uint64(dropped[group]) > 0
        starts = np.flatnonzero(keep)
        counts, edges = np.add.reduceat(self.counts, starts), starts.searchsorted(self.edges)
        return replace(self, edges=edges, values=self.values[starts], counts=counts, dropped=dropped)

    def distribution(self, group: int) -> tuple[np.ndarray, np.ndarray]:
        """The increasing values of a group, and how many trials gave each."""
        start, stop = self.edges[group : group + 2]
        return self.values[start:stop], self.counts[start:stop]

    def quantiles(self, group: int, shares: Sequence[Fraction]) -> np.ndarray:
        """The smallest values with at least these shares of the trials at or below them."""
        values, counts = self.distribution(group)
        return values[counts.cumsum().searchsorted([math.ceil(share * self.trials) for share in shares])]

    def above(self, bound: float) -> tuple[int, int]:
        """The least and the most values, of all groups, that may exceed a bound: a bin may lie across it."""
        sizes = np.diff(self.edges)
        dropped = np.repeat(self.dropped, sizes)
        shares_bin = self.values.view(np.int64) >> dropped == np.float64(bound).view(np.int64) >> dropped
        may_exceed = shares_bin & (dropped > 0) & (np.repeat(self.highest, sizes) > bound)
        exceeds = self.values > bound
        return int(self.counts[exceeds].sum()), int(self.counts[exceeds | may_exceed].sum())

    def _sums(self, group: int) -> tuple[int, ...]:
        """The sums that are known, in the order of POWERS. Only finite values count."""
        if self.powers:
            numbers = zip(self.powers.whole_numbers(group), POWERS, strict=True)
            return tuple(number << (UNIT - layout.UNIT) * (p + q) for number, (p, q) in numbers)
        if group in self.first_sums:
            return self.first_sums[group]
        values, counts = self.distribution(group)
        fractions, exponents = np.frexp(np.where(np.isfinite(values), values, 0.0))
        mantissas = np.ldexp(fractions, 53).astype(np.int64).astype(object)
        starts = np.flatnonzero(np.append(True, exponents[1:] != exponents[:-1]))
        shifts = (exponents[starts] + (UNIT - 53)).astype(object)
        terms, sums = counts.astype(object), []
        for power in range(1, 5):
            terms = terms * mantissas
            sums.append((np.add.reduceat(terms, starts) << power * shifts).sum())
        return tuple(sums)

    def moments(self, group: int) -> Moments | None:
        """None if a value is infinite."""
        if math.isinf(self.values[self.edges[group]]) or math.isinf(self.highest[group]):
            return None
        return Moments(self.trials, self._sums(group)[:4])

    def mean(self, group: int) -> float:
        if moments := self.moments(group):
            return moments.mean
        return float(self.values[self.edges[group]]) + float(self.highest[group])

    def products(self, group: int) -> Products:
        """With the method that this one was paired with. It needs `powers`."""
        return Products(*self._sums(group)[4:])

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Plain arrays, for safetensors. Run folders store these, so they are part of that format."""
        binned = np.flatnonzero(self.dropped).tolist()
        sums = json.dumps({group: [hex(x) for x in self._sums(group)[:2]] for group in binned})
        arrays = {
            "shape": np.array([self.trials, *self.shape], np.int64),
            "edges": self.edges.astype(np.int64),
            "values": self.values,
            "counts": self.counts.astype(np.uint32 if self.trials < 2**32 else np.int64),
            "highest": self.highest,
            "dropped": self.dropped,
            "sums": np.frombuffer(sums.encode(), np.uint8),
        }
        if self.powers:
            arrays |= {"powers": self.powers.digits, "places": self.powers.places}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        trials, *shape = arrays["shape"].tolist()
        powers = PowerSums(arrays["powers"], arrays["places"]) if "powers" in arrays else None
        stored = {} if powers else json.loads(arrays["sums"].tobytes())
        return cls(
            shape=tuple(shape),
            trials=trials,
            edges=arrays["edges"],
            values=arrays["values"],
            counts=arrays["counts"].astype(np.int64),
            highest=arrays["highest"],
            dropped=arrays["dropped"],
            powers=powers,
            first_sums={int(group): tuple(int(x, 16) for x in both) for group, both in stored.items()},
        )
