"""Tallying a metric: how often each value came up, and exact sums of its powers. A row is one column of it.

Beyond `LIMIT` distinct values, neighbours share a bin: low bits of the float are dropped, as few as bring
the bins within the limit, and a bin is known by its smallest value. That depends only on the set of
values, not on their order or on how they were split.

A finite float64 is a whole number of three digits, times a power of the digits' base: its *scale*. Products
of such numbers are taken digit by digit and added at their place in one long number, so nothing rounds. A
mean, a variance or a fourth moment that is read from these sums loses nothing to a large common offset.
"""

from jaxtyping import Float64, Int64
from torch import Tensor

from gespi_torch.kernels.dispatch import Operation
from gespi_torch.kernels.tally.layout import Bins

_COUNT_VALUES = Operation(__name__, "count_values", batched=6)
_SUM_POWERS = Operation(__name__, "sum_powers", batched=2)
_SCALES = Operation(__name__, "scales", batched=1)
_COST = 4  # of tallying a number, in those that other operations touch


def count_values(values: Float64[Tensor, "rows trials"], bins: Bins, first: int) -> Bins:
    """New bins, that also hold these values of the trials from `first` on."""
    if not values.numel():
        return bins
    work = _COST * values.numel() + bins.counts.numel()
    return Bins(*_COUNT_VALUES(values, *bins, first, work=work))


def sum_powers(
    values: Float64[Tensor, "rows trials"], partners: Int64[Tensor, " rows"], scales: range
) -> Int64[Tensor, "rows powers places"]:
    """The sums of x^p y^q for each of `POWERS`, where y is from the row's partner. Only finite values count.

    `scales` holds the scale of every value but 0. A sum's first digit is at place (p + q) * scales.start.
    Digits are not carried, so forms may spell one number differently.
    """
    return _SUM_POWERS(values, partners, values, scales, work=_COST * values.numel())


def scales_of(values: Float64[Tensor, "rows trials"]) -> range:
    """The fewest scales that serve `sum_powers`. This waits for the device."""
    if not values.numel():
        return range(1)
    least, most = _SCALES(values, work=_COST * values.numel())
    stop = int(most.max()) + 1
    return range(min(int(least.min()), stop - 1), stop)
