"""What every form of the tally agrees on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

LIMIT = 4096  # bins of a row
NO_TRIAL = 2**63 - 1

DIGIT = 28  # bits, so that six products of two digits fit an int64
DIGIT_MASK = 2**DIGIT - 1
# A value of scale s is a whole number of 2^(DIGIT * s - UNIT). Those from 2^-16 up to 2^12 share one scale.
UNIT = 1076
SCALES = range(2047 // DIGIT + 1)
POWERS = ((1, 0), (2, 0), (3, 0), (4, 0), (1, 1), (2, 1), (1, 2), (2, 2))


def places(scales: range) -> int:
    """The digits that hold any of the sums."""
    return 4 * len(scales) + 10


class Bins(NamedTuple):
    """A row's bins come in increasing order, and zeros follow them."""

    lowest: Tensor  # float64 [rows, width]: the smallest value in each bin
    counts: Tensor  # int64 [rows, width]
    dropped: Tensor  # int64 [rows]: the low bits that do not tell bins apart
    highest: Tensor  # float64 [rows]
    first_nan: Tensor  # int64 [rows]: the first trial with a NaN, which is counted as 0; or NO_TRIAL

    @classmethod
    def empty(cls, rows: int, device: torch.device) -> "Bins":
        counts = torch.zeros((rows, 1), dtype=torch.int64, device=device)
        highest = torch.full((rows,), -math.inf, dtype=torch.float64, device=device)
        first_nan = torch.full((rows,), NO_TRIAL, dtype=torch.int64, device=device)
        return cls(counts.view(torch.float64), counts, counts[:, 0], highest, first_nan)


def width_after(values: Tensor, counts: Tensor) -> int:
    """Room enough for a row's bins, known without a look at any value."""
    return min(LIMIT, counts.shape[1] + values.shape[1])
