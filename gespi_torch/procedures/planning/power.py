"""The exact chance that a binomial test rejects, by summing over the counts.

A randomised run rejects when the one shared U is below some share. So the runs' chances of rejecting are
nested events, and the rule acts on the chances themselves, with the minimum and the maximum.
"""

import bisect
import dataclasses
from fractions import Fraction

import numpy as np

from gespi_torch.core.levels import Levels
from gespi_torch.core.rule import Order, combine
from gespi_torch.kernels.binomial_tails import tails

MOST_POINTS = 10**7
CHANCES = Order(meet=np.minimum, join=np.maximum)
_ROUNDING = 1e-12


def likely_counts(size: int, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """The counts outside which lies less than 1e-17 (Hoeffding's bound), and their chances."""
    from scipy.stats import binom  # takes a second to import

    reach = np.sqrt(20 * size)
    least = max(0, int(size * rate - reach))
    most = min(size, int(size * rate + reach) + 1)
    counts = np.arange(least, most + 1)
    return counts, binom.pmf(counts, size, rate)


@dataclasses.dataclass(frozen=True)
class BinomialTest:
    p: Fraction
    alternative: str
    randomized: bool

    def rejects(self, counts: np.ndarray, size: int, level: Fraction) -> np.ndarray:
        """The chance of rejecting, for each count."""
        strict, inclusive = tails(counts, np.array(size), self.p, self.alternative)
        chance = (inclusive <= float(level)).astype(float)
        if self.randomized:
            edge = (strict < float(level)) & (chance == 0)
            chance[edge] = (float(level) - strict[edge]) / (inclusive[edge] - strict[edge])
        return chance

    def power(self, size: int, rate: float, level: Fraction) -> float:
        counts, chances = likely_counts(size, rate)
        return float(chances @ self.rejects(counts, size, level))

    def gespi_power(self, n: int, extra: int, real: float, synthetic: float, levels: Levels) -> float:
        counts, chances = likely_counts(n, real)
        more, more_chances = likely_counts(extra, synthetic)
        totals = np.arange(counts[0] + more[0], counts[-1] + more[-1] + 1)
        pooled = self.rejects(totals, n + extra, levels.alpha)
        alone, guarded = (self.rejects(counts, n, level) for level in (levels.alpha, levels.relaxed))
        power = 0.0
        # Counts with equal answers on the real data are summed together. There are only a few such groups.
        for answers in np.unique([alone, guarded], axis=1).T:
            weights = chances * ((alone == answers[0]) & (guarded == answers[1]))
            gespi = combine(answers[0], answers[1], pooled, CHANCES, levels.guardrails)
            power += float(np.convolve(weights, more_chances) @ gespi)
        return min(power, 1.0)

    def worst_error(self, n: int, extra: int, levels: Levels) -> float:
        """Under the null, with synthetic data that are all successes or all failures, whichever rejects."""
        counts, chances = likely_counts(n, float(self.p))
        pooled = np.maximum(*(self.rejects(counts + more, n + extra, levels.alpha) for more in (0, extra)))
        alone, guarded = (self.rejects(counts, n, level) for level in (levels.alpha, levels.relaxed))
        return float(chances @ combine(alone, guarded, pooled, CHANCES, levels.guardrails))

    def is_alternative(self, rate: Fraction) -> bool:
        return {"greater": rate > self.p, "less": rate < self.p}.get(self.alternative, rate != self.p)

    def points_for(self, power: float, n: int, rate: float, level: Fraction) -> int | None:
        """The fewest real points that alone reach `power`; not fewer than n, unless n exceed it."""
        at_n = self.power(n, rate, level)
        if abs(at_n - power) <= _ROUNDING:
            return n
        least = n if at_n < power else 1

        def reaches(test: BinomialTest, size: int) -> bool:
            return test.power(size, rate, level) >= power - _ROUNDING

        # Power is a saw-tooth in the size, so bisection would find some crossing, not the first. The
        # randomised test has as much power and is smooth, so the search walks on from where that crosses.
        smooth, most = dataclasses.replace(self, randomized=True), least
        while not reaches(smooth, most):
            most *= 2
            if most > MOST_POINTS:
                return None
        start = bisect.bisect_left(range(most), True, least, key=lambda size: reaches(smooth, size))
        if self.alternative == "two-sided":  # whose randomised power still has small teeth
            start = max(least, start - 30)
        return next((size for size in range(start, MOST_POINTS) if reaches(self, size)), None)
