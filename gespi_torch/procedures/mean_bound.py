"""The Hoeffding-Bentkus confidence bound on the mean of losses between 0 and 1.

If the true mean is above `risk`, the chance that m independent losses sum to s or less is at most both
exp(-m KL(s/m, risk)) (Hoeffding 1963) and e P(Binomial(m, risk) <= ceil(s)) (Bentkus 2004). Both rise with
s, so the bound is at most `risk` exactly when the sum is within a budget that depends on m alone.
"""

import bisect
import math
from fractions import Fraction

import numpy as np

from gespi_torch.kernels.binomial_tails import tails


def largest_sum(size: int, risk: Fraction, level: Fraction) -> float:
    """The largest sum of `size` losses that shows the mean to be at most `risk`; negative if none does."""
    if size < points_for_risk(risk, level):
        return -1.0
    return max(_by_hoeffding(size, float(risk), float(level)), _by_bentkus(size, risk, float(level)))


def points_for_risk(risk: Fraction, level: Fraction) -> int:
    """The fewest losses that can show it: when all are 0, the bound on the chance is (1 - risk)^m."""
    size = math.ceil(math.log(level) / math.log1p(-risk))
    is_enough = size <= 1000 and (1 - risk) ** (size - 1) <= level  # the logarithms may round past equality
    return size - 1 if is_enough else size


def _by_hoeffding(size: int, risk: float, level: float) -> float:
    def divergence(mean: float) -> float:
        return mean * math.log(mean / risk) + (1 - mean) * (math.log1p(-mean) - math.log1p(-risk))

    needed = -math.log(level) / size
    safe, unsafe = 0.0, risk
    for _ in range(60):
        middle = (safe + unsafe) / 2
        safe, unsafe = (middle, unsafe) if divergence(middle) >= needed else (safe, middle)
    return safe * size


def _by_bentkus(size: int, risk: Fraction, level: float) -> int:
    def is_unsafe(count: int) -> bool:
        at_most_count = tails(np.array(count), np.array(size), risk, "less")[1]
        return bool(math.e * at_most_count > level)

    return bisect.bisect_left(range(size + 1), True, key=is_unsafe) - 1
