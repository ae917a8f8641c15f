"""Conformal outlier tests without p-values, on items in which the strangest is the smallest.

With m reference scores, p <= t holds just when fewer than c of them reach the test score, where c is the
largest whole number with c/(m + 1) <= t: that is, when the test score is stranger than the c-th strangest
reference score. So each threshold is one cutoff, and only the strangest few of a reference set matter.
"""

import torch
from jaxtyping import Float64, Int, Int64
from torch import Tensor

from gespi_torch.core.tensors import ratio
from gespi_torch.kernels.selection import smallest


def strangest(items: Int[Tensor, "trials size"], count: int) -> Int[Tensor, "trials kept"]:
    """The `count` smallest items in increasing order, or all if there are fewer."""
    return smallest(items, min(count, items.shape[1]))


def cutoffs(
    ordered: Int[Tensor, "trials kept"],
    sizes: Int64[Tensor, "#trials 1"],
    thresholds: Float64[Tensor, " steps"],
) -> Int[Tensor, "trials steps"]:
    """An item's p-value is within a threshold just when the item is below that threshold's cutoff.

    `ordered` is the beginning of each sorted reference set, whose whole sizes are `sizes`.
    """
    allowed = (thresholds * (sizes + 1)).to(torch.int64)
    # The product rounds. Settle the last unit by the comparison that `outlier_test` makes.
    allowed += ratio(allowed + 1, sizes + 1) <= thresholds
    allowed -= (ratio(allowed, sizes + 1) > thresholds).to(torch.int64)
    padded = torch.nn.functional.pad(ordered, (1, 0))  # nothing is below 0
    return padded.gather(1, allowed.expand(len(ordered), -1)) & -2  # the last bit is the flag, not the score
