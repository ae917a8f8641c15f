"""The ranks of synthetic-powered predictive inference (SPI; arXiv 2505.13432), a baseline."""

import itertools
import math
from fractions import Fraction

from gespi_torch.core.levels import conformal_rank


def spi_ranks(n: int, n_synthetic: int, alpha: Fraction, beta: Fraction) -> tuple[int, int, int]:
    """a, K + 1 and b, for the threshold max(S_a, min(T_(K+1), S_b)).

    S and T are the sorted real and synthetic scores, counted from 1 and infinite past their ends.
    With F_r the CDF of the synthetic rank of the r-th of n + 1 real points, a is the largest r with
    F_r(K) >= 1 - beta/2 and b the largest with F_r(K) > beta/2. F_r(K) is the chance that r or more real
    points precede the K-th synthetic one, which is counted here in whole numbers.
    """
    rank = conformal_rank(alpha, n_synthetic)
    if rank > n_synthetic:
        return n + 1, rank + 1, n + 1
    later = n_synthetic - rank
    ways = [math.comb(n + 1 + later, n + 1)]  # for exactly j real points to precede it, from j = 0
    for j in range(n + 1):
        rest = n + 1 - j
        ways.append(ways[j] * (j + rank) * rest // ((j + 1) * (rest + later)))
    total = sum(ways)
    at_least = [total - fewer for fewer in itertools.accumulate(ways[:-1])]
    most = math.ceil((1 - beta / 2) * total)
    least = math.floor(beta / 2 * total)
    a = sum(count >= most for count in at_least)
    b = sum(count > least for count in at_least)
    return a, rank + 1, b
