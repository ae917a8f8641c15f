"""The trials of a conformal study, on ranks instead of scores.

A threshold is always one of its group's own scores, or infinite. These candidates are sorted once, and a
threshold is then its *code*, the first place of its value among them. Codes compare as their values do,
ties included, so the rule can work on codes, and coverage is a look-up. A draw is a set of places in a
sorted pool, so only the needed order statistics of the synthetic draw are drawn, from their exact law.

Label c is in an item's set when its score's rank among c's candidates is at most c's code. The count over
a whole pool is therefore a sum of look-ups in cumulative tables, and the few calibration items are counted
directly and taken away. All of it is in whole numbers, until one division gives each share.
"""

from jaxtyping import Float, Float64, Int64
from torch import Tensor

from gespi_torch.kernels.conformal.design import Design, Rank, Window
from gespi_torch.kernels.conformal.labels import LabelRanks
from gespi_torch.kernels.conformal.pools import RankedPools
from gespi_torch.kernels.dispatch import Operation

_CALIBRATE = Operation(__name__, "calibrate", batched=2)
_COVER = Operation(__name__, "cover", batched=2)
_SET_SIZES = Operation(__name__, "set_sizes", batched=2)


def calibrate(
    real_keys: Int64[Tensor, " trials"],
    synthetic_keys: Int64[Tensor, " trials"],
    pools: RankedPools,
    design: Design,
    window: Window,
    ranks: tuple[Rank, ...],
) -> tuple[Int64[Tensor, "trials ranks groups"], Int64[Tensor, "trials groups count"]]:
    """Draw each trial. Gives the code at each of `ranks`, and places in the real pools, in the order drawn.

    The places are those of the test items if there is an n_test, and otherwise of the calibration items.
    """
    work = len(real_keys) * pools.groups * (design.n + design.n_test + window.last - window.first + 2)
    return _CALIBRATE(real_keys, synthetic_keys, pools, design, window, ranks, work=work)


def cover(
    codes: Int64[Tensor, "trials methods groups"],
    places: Int64[Tensor, "trials groups count"],
    pools: RankedPools,
    design: Design,
) -> tuple[Float64[Tensor, "trials methods groups"], Float[Tensor, "trials methods groups"]]:
    """The coverage of each code, and the threshold that it stands for."""
    return _COVER(codes, places, pools, design, work=places.numel())


def set_sizes(
    codes: Int64[Tensor, "trials methods groups"],
    places: Int64[Tensor, "trials groups count"],
    labels: LabelRanks,
    design: Design,
) -> Float64[Tensor, "trials methods groups"]:
    """The mean number of labels in the sets of each group's items."""
    return _SET_SIZES(codes, places, labels, design, work=places.numel() * labels.classes)
