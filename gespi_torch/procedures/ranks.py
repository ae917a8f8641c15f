"""Which order statistic gives a stated confidence. Equality with the level counts."""

import bisect
from fractions import Fraction
from math import ceil, comb

import numpy as np

from gespi_torch.kernels.binomial_tails import tails

_COUNTABLE = 2000


def upper_rank(size: int, q: Fraction, level: Fraction) -> int:
    """The smallest k for which the k-th smallest of `size` points falls below the q-quantile with a chance
    of at most `level`: P(Binomial(size, q) >= k) <= level. It is size + 1 if no point will do.
    """

    def is_safe(k: int) -> bool:
        return bool(tails(np.array(k), np.array(size), q, "greater")[1] <= float(level))

    return bisect.bisect_left(range(size + 1), True, key=is_safe)


def among_smallest(count: int, marked: int, total: int, smallest: int) -> Fraction:
    """The chance that `count` or more `marked` points are among the `smallest` of `total` in random order.

    Exact, unless all the numbers are large, and then good to float64.
    """
    smallest = min(smallest, total)
    few, many = sorted((marked, smallest))
    if count > few:
        return Fraction(0)
    if few > _COUNTABLE:
        from scipy.stats import hypergeom  # takes a second to import

        return Fraction(float(hypergeom.sf(count - 1, total, marked, smallest)))
    first = max(count, 0, few + many - total)
    ways = 0
    term = comb(many, first) * comb(total - many, few - first)
    for j in range(first, few + 1):
        ways += term
        term = term * (many - j) * (few - j) // ((j + 1) * (total - many - few + j + 1))
    return Fraction(ways, comb(total, few))


def batch_rank(size: int, batch: int, covered: int, level: Fraction) -> int:
    """The smallest k for which the k-th smallest of `size` points covers fewer than `covered` of `batch` new
    points with a chance of at most `level`. That happens when k of the smallest k + covered - 1 are old.
    """

    def is_safe(k: int) -> bool:
        return among_smallest(k, size, size + batch, k + covered - 1) <= level

    return bisect.bisect_left(range(size + 1), True, key=is_safe)


def points_for_largest(share: Fraction, level: Fraction, batch: int | None = None) -> int:
    """The fewest points whose largest covers `share` of the population, or of a batch, at `level`."""

    def is_enough(size: int) -> bool:
        if batch is None:
            all_below = float(share**size) if size <= 200 else float(share) ** size
            return all_below <= float(level)
        return among_smallest(size, size, size + batch, size + ceil(share * batch) - 1) <= level

    most = 1
    while not is_enough(most):
        most *= 2
    return bisect.bisect_left(range(most), True, key=is_enough)
