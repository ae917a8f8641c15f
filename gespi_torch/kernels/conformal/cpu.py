"""The CPU forms, and the choice between the two ways of counting sets."""

from torch import Tensor

from gespi_torch.kernels.conformal.cpu_ranks import rank_labels as rank_labels
from gespi_torch.kernels.conformal.cpu_sizes import count_places, sum_rows, sweep
from gespi_torch.kernels.conformal.cpu_trials import calibrate as calibrate
from gespi_torch.kernels.conformal.cpu_trials import cover as cover
from gespi_torch.kernels.conformal.design import Design
from gespi_torch.kernels.conformal.labels import SPARE, LabelRanks
from gespi_torch.kernels.dispatch import OutOfReachError

_SMALL_POOL = 8  # items for each one drawn, up to which the sweep is the quicker


def set_sizes(codes: Tensor, places: Tensor, labels: LabelRanks, design: Design) -> Tensor:
    if labels.classes >= 2**15 or max(labels.items.shape[1], places.shape[2]) * labels.classes >= 2**31:
        raise OutOfReachError("the counts would overflow")
    places = places.contiguous()
    limits = codes.new_full((*codes.shape[:2], labels.classes + SPARE), -1, dtype=labels.ranks.dtype)
    limits[..., : labels.classes] = codes
    is_small = labels.items.shape[1] <= _SMALL_POOL * places.shape[2] and labels.classes > SPARE
    if is_small or (design.counts_pool and not labels.is_tabled):
        return design.share(*sweep(limits, places, labels), labels.sizes)
    of_pool = sum_rows(codes, labels) if design.counts_pool else codes
    of_places = count_places(limits, places, labels) if design.counts_places else codes
    return design.share(of_pool, of_places, labels.sizes)
