"""Binomial tail probabilities. torch has no incomplete beta function, so these are NumPy arrays.

A small test can have a p-value exactly equal to the level, and equality must reject. So up to `_EXACT`
trials the tails are counted in whole numbers and rounded once, as the level is.
"""

import bisect
import functools
import itertools
from fractions import Fraction
from math import comb

import numpy as np
from torch import Tensor

_EXACT = 200
_TIED = 1e-7  # outcomes whose chances differ by less than this share are equally likely, as in SciPy


def tails(k: np.ndarray, n: np.ndarray, p: Fraction, alternative: str) -> np.ndarray:
    """P(an outcome more extreme than k) and P(one at least as extreme), stacked on a first axis.

    For "two-sided", an outcome is the more extreme for being the less likely.
    """
    k, n = np.broadcast_arrays(k, n)
    shape, k, n = k.shape, k.ravel(), n.ravel()
    result = np.empty((2, len(k)))
    small = n <= _EXACT
    if small.any():
        sizes, which = np.unique(n[small], return_inverse=True)
        table = np.concatenate([_exact_tails(int(size), p, alternative) for size in sizes], axis=1)
        result[:, small] = table[:, (np.cumsum(sizes + 1) - sizes - 1)[which] + k[small]]
    if not small.all():
        # A large batch repeats few outcomes.
        cases, which = np.unique(k[~small] + 1j * n[~small], return_inverse=True)
        result[:, ~small] = _large_tails(cases.real, cases.imag, float(p), alternative)[:, which]
    return result.reshape(2, *shape)


def p_value(both_tails: Tensor, u: Tensor | None) -> Tensor:
    """The p-value from the strict and the inclusive tail; randomised by `u`, if there is one."""
    strict, inclusive = both_tails
    return inclusive if u is None else strict + u * (inclusive - strict)


@functools.lru_cache(maxsize=1024)
def _exact_tails(n: int, p: Fraction, alternative: str) -> np.ndarray:
    win, lose = p.numerator, p.denominator - p.numerator
    ways = [comb(n, k) * win**k * lose ** (n - k) for k in range(n + 1)]
    mildness = {"greater": list(range(n, -1, -1)), "less": list(range(n + 1)), "two-sided": ways}[alternative]
    ordered, weights = zip(*sorted(zip(mildness, ways, strict=True)), strict=True)
    total = p.denominator**n
    chances = [count / total for count in itertools.accumulate(weights, initial=0)]
    finders = bisect.bisect_left, bisect.bisect_right
    return np.array([[chances[find(ordered, x)] for x in mildness] for find in finders])


def _large_tails(k: np.ndarray, n: np.ndarray, p: float, alternative: str) -> np.ndarray:
    from scipy.stats import binom  # takes a second to import

    if alternative == "greater":
        return binom.sf([k, k - 1], n, p)
    if alternative == "less":
        return binom.cdf([k - 1, k], n, p)
    limits = binom.pmf(k, n, p) * np.array([[1 - _TIED], [1 + _TIED]])
    mode = np.floor((n + 1) * p)

    def edge(rare: np.ndarray, common: np.ndarray) -> np.ndarray:
        """Bisect for the outcome nearest to `common` that is no likelier than the limit."""
        for _ in range(int(n.max() + 2).bit_length()):
            middle = rare + np.trunc((common - rare) / 2)
            is_rare = binom.pmf(middle, n, p) <= limits
            rare, common = np.where(is_rare, middle, rare), np.where(is_rare, common, middle)
        return rare

    below, above = edge(-np.ones_like(n), mode + 1), edge(n + 1, mode)
    return np.minimum(binom.cdf(below, n, p) + binom.sf(above - 1, n, p), 1)
