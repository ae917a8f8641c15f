"""A summary of one metric that merges exactly, in any order, in bounded memory.

For each group it keeps the distinct values and how often each came up. Beyond `LIMIT` distinct values,
neighbours share a bin: low bits of the float are dropped, as few as bring the bins within the limit, and
a bin is represented by its smallest value. That depends only on the set of values, not on how it was
split. Sums and sums of squares are whole numbers of a tiny unit, so they round only when they are read.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels.selection import smallest

LIMIT = 4096
_UNIT = 1074 + 53  # every float64 mantissa is a whole number of 2^-_UNIT
Sums = dict[int, tuple[int, int]]


@dataclass(frozen=True, eq=False)
class Tally:
    """`points` holds group + 1j * value, since NumPy orders complex numbers by group and then by value."""

    shape: tuple[int, ...]
    trials: int
    points: np.ndarray
    counts: np.ndarray
    highest: np.ndarray
    dropped: np.ndarray  # the bits dropped in each group
    sums: Sums  # only of the groups that have dropped bits; the others' follow from their points

    @classmethod
    def of(cls, values: Tensor) -> Self:
        """The tally of `[trials, *shape]`."""
        rows = values.reshape(len(values), -1).T
        rows = rows.to(torch.float64, memory_format=torch.contiguous_format) + 0.0  # -0.0 becomes 0.0
        ordered = smallest(rows, len(values)).cpu().numpy()
        fresh = np.ones(ordered.shape, bool)
        np.not_equal(ordered[:, 1:], ordered[:, :-1], out=fresh[:, 1:])
        starts = np.flatnonzero(fresh)
        points = np.empty(len(starts), np.complex128)
        points.real, points.imag = starts // len(values), ordered.ravel()[starts]
        counts, dropped = np.diff(starts, append=fresh.size), np.zeros(len(ordered), np.int64)
        tally = cls(tuple(values.shape[1:]), len(values), points, counts, ordered[:, -1].copy(), dropped, {})
        return tally._binned([tally])

    def merge(self, other: Self) -> Self:
        points = np.concatenate([self.points, other.points])
        order = points.argsort(kind="stable")  # linear on two sorted runs
        points, counts = points[order], np.concatenate([self.counts, other.counts])[order]
        starts = np.flatnonzero(np.append(True, points[1:] != points[:-1]))
        highest, dropped = np.maximum(self.highest, other.highest), np.maximum(self.dropped, other.dropped)
        trials, counts = self.trials + other.trials, np.add.reduceat(counts, starts)
        return type(self)(self.shape, trials, points[starts], counts, highest, dropped, {})._binned(
            [self, other]
        )

    def _binned(self, parts: Sequence[Self]) -> Self:
        """Bring each group within the limit. The exact sums come from the `parts` that made this tally."""
        edges, dropped = self._edges(), self.dropped.copy()
        crowded = np.flatnonzero((np.diff(edges) > LIMIT) | (dropped > 0)).tolist()
        if not crowded:
            return self
        keep, sums = np.ones(len(self.points), bool), {}
        for group in crowded:
            bits = self.points.imag[edges[group] : edges[group + 1]].copy().view(np.uint64)
            differ = bits[1:] ^ bits[:-1]
            if len(differ) >= LIMIT:
                dropped[group] = max(dropped[group], int(np.partition(differ, -LIMIT)[-LIMIT]).bit_length())
            keep[edges[group] + 1 : edges[group + 1]] = differ >> np.uint64(dropped[group]) > 0
            totals, squares = zip(*(part._sums(group) for part in parts), strict=True)
            sums[group] = sum(totals), sum(squares)
        starts = np.flatnonzero(keep)
        counts = np.add.reduceat(self.counts, starts)
        return type(self)(self.shape, self.trials, self.points[starts], counts, self.highest, dropped, sums)

    def _edges(self) -> np.ndarray:
        return np.searchsorted(self.points.real, np.arange(len(self.highest) + 1))

    def distribution(self, group: int) -> tuple[np.ndarray, np.ndarray]:
        """The increasing values of a group, and how many trials gave each."""
        start, stop = self.points.searchsorted([complex(group, -math.inf), complex(group + 1, -math.inf)])
        return self.points.imag[start:stop], self.counts[start:stop]

    def _sums(self, group: int) -> tuple[int, int]:
        """The sum and the sum of squares of the finite values, in units of 2^-_UNIT and its square."""
        if group in self.sums:
            return self.sums[group]
        values, counts = self.distribution(group)
        fractions, exponents = np.frexp(np.where(np.isfinite(values), values, 0.0))
        mantissas = np.ldexp(fractions, 53).astype(np.int64).astype(object)
        starts = np.flatnonzero(np.append(True, exponents[1:] != exponents[:-1]))
        shifts, weighted = (
            (exponents[starts] + (_UNIT - 53)).astype(object),
            mantissas * counts.astype(object),
        )
        total = np.add.reduceat(weighted, starts) << shifts
        return total.sum(), (np.add.reduceat(weighted * mantissas, starts) << 2 * shifts).sum()

    def moments(self, group: int) -> tuple[float, float]:
        """The mean and the sample standard deviation. The latter is NaN for one trial or infinite values."""
        ends = float(self.distribution(group)[0][0]), float(self.highest[group])
        if not all(map(math.isfinite, ends)):
            return sum(ends), math.nan
        (total, squares), n = self._sums(group), self.trials
        spread = math.isqrt((n * squares - total**2) // (n * (n - 1))) / 2**_UNIT if n > 1 else math.nan
        return total / (n << _UNIT), spread

    def quantiles(self, group: int, shares: Sequence[Fraction]) -> np.ndarray:
        """The smallest values with at least these shares of the trials at or below them."""
        values, counts = self.distribution(group)
        return values[counts.cumsum().searchsorted([math.ceil(share * self.trials) for share in shares])]

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Plain arrays, for safetensors. Run folders store these, so they are part of that format."""
        sums = json.dumps({group: [hex(x) for x in both] for group, both in self.sums.items()})
        return {
            "shape": np.array([self.trials, *self.shape], np.int64),
            "edges": self._edges().astype(np.int64),
            "values": self.points.imag.copy(),
            "counts": self.counts.astype(np.uint32 if self.trials < 2**32 else np.int64),
            "highest": self.highest,
            "dropped": self.dropped,
            "sums": np.frombuffer(sums.encode(), np.uint8),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        trials, *shape = arrays["shape"].tolist()
        points = np.empty(len(arrays["values"]), np.complex128)
        points.real = np.repeat(np.arange(len(arrays["highest"])), np.diff(arrays["edges"]))
        points.imag = arrays["values"]
        stored = json.loads(arrays["sums"].tobytes())
        sums = {int(group): (int(total, 16), int(squares, 16)) for group, (total, squares) in stored.items()}
        counts = arrays["counts"].astype(np.int64)
        return cls(tuple(shape), trials, points, counts, arrays["highest"], arrays["dropped"], sums)
