"""An upper confidence bound on the mean of independent losses between 0 and 1, from their sum S.

Among m losses of mean `risk`, those that are all 0 or 1 have the most spread: a convex function of S has at
most the mean that it has of B ~ Binomial(m, risk). So for any h above s, by Markov's inequality,

    P(S <= s) <= E max(h - S, 0)/(h - s) <= E max(h - B, 0)/(h - s),

and a larger mean only lowers that. It is within the level for s up to h - E max(h - B, 0)/level. For a whole
h this is the sum of 1 - P(B <= j)/level over j < h, and the best h takes in all the terms that are positive.

Hoeffding's and Bentkus's bounds follow from the same comparison with B, so this one is never the looser.
"""

from fractions import Fraction

import numpy as np

from gespi_torch.kernels.binomial_tails import tails


def largest_sum(size: int, risk: Fraction, level: Fraction) -> float:
    """The largest sum of `size` losses that shows the mean to be at most `risk`; negative if none does."""
    _, at_most = tails(np.arange(size + 1), np.array(size), risk, "less")
    terms = 1 - at_most[at_most <= float(level)] / float(level)
    return float(terms.sum()) if len(terms) else -1.0
