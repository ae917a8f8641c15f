"""Means, spreads and their Monte Carlo errors, from exact sums. Each figure rounds only at its last steps."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

UNIT = 1074 + 53  # every float64 mantissa is a whole number of 2^-UNIT


@dataclass(frozen=True)
class Moments:
    """The sums of x, x^2 and, if known, x^3 and x^4 over `n` trials. That of x^d counts 2^(-UNIT * d)."""

    n: int
    sums: tuple[int, ...]

    @property
    def mean(self) -> float:
        return self.sums[0] / (self.n << UNIT)

    @functools.cached_property
    def second(self) -> int:
        """n^2 times the second central moment."""
        return self.n * self.sums[1] - self.sums[0] ** 2

    @functools.cached_property
    def fourth(self) -> int:
        """n^4 times the fourth central moment."""
        n = self.n
        s1, s2, s3, s4 = self.sums
        return n**3 * s4 - s1 * (4 * n**2 * s3 - s1 * (6 * n * s2 - 3 * s1**2))

    @functools.cached_property
    def sd(self) -> float:
        if self.n < 2:
            return math.nan
        return math.isqrt(self.second // (self.n * (self.n - 1))) / 2**UNIT

    @property
    def se(self) -> float:
        return self.sd / math.sqrt(self.n)

    @property
    def sd_se(self) -> float:
        """Var(s^2) = (m4 - (n - 3) / (n - 1) * s^4) / n for any distribution, and s moves half as much."""
        if self.n < 2 or len(self.sums) < 4:
            return math.nan
        n, squared = self.n, self.second**2
        if not squared:
            return 0.0
        excess = (self.fourth * (n - 1) ** 3 - squared * n**2 * (n - 3)) / (squared * n**2 * (n - 1))
        return self.sd / 2 * math.sqrt(excess / n)


class Comparison(NamedTuple):
    difference: float
    se: float
    sd_ratio: float
    sd_ratio_se: float


class Products(NamedTuple):
    """Sums over the trials of products of two metrics."""

    xy: int
    xxy: int
    xyy: int
    xxyy: int

    def swapped(self) -> "Products":
        return Products(self.xy, self.xyy, self.xxy, self.xxyy)


def compared(x: Moments, y: Moments, products: Products) -> Comparison:
    """The mean of x - y, and sd(x) / sd(y), of the same trials."""
    differences = Moments(x.n, (x.sums[0] - y.sums[0], x.sums[1] - 2 * products.xy + y.sums[1]))
    return Comparison(differences.mean, differences.se, *_sd_ratio(x, y, products))


def _sd_ratio(x: Moments, y: Moments, products: Products) -> tuple[float, float]:
    """By the delta method, its log varies as half the mean of a^2 - b^2, with a and b standardised."""
    if not y.sd > 0:
        return (math.inf if x.sd > 0 else math.nan), math.nan
    if not x.second:
        return 0.0, 0.0
    n = x.n
    x1, x2 = x.sums[:2]
    y1, y2 = y.sums[:2]
    joint = (  # n^4 times the mean product of the squared deviations
        n**3 * products.xxyy
        - 2 * n**2 * (y1 * products.xxy + x1 * products.xyy)
        + n * (y1**2 * x2 + x1**2 * y2 + 4 * x1 * y1 * products.xy)
        - 3 * (x1 * y1) ** 2
    )
    both = x.second * y.second
    variance = (x.fourth * y.second**2 - 2 * joint * both + y.fourth * x.second**2) / both**2
    ratio = x.sd / y.sd
    return ratio, ratio / 2 * math.sqrt(variance / n)
