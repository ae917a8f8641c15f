"""The pools of a conformal study, sorted once, with the code of every score."""

import math

import torch
from jaxtyping import Float, Int64
from torch import Tensor

from gespi_torch.core.devices import Tables
from gespi_torch.kernels.conformal.design import Window
from gespi_torch.kernels.draws.order_statistics import OrderStatistics


def _sorted_by_group(own: Tensor, groups: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each group's sorted scores padded with inf, their item numbers padded with len(own), and its size."""
    order = own.argsort(stable=True)
    order = order[groups[order].argsort(stable=True)]
    sizes = groups.bincount(minlength=count)
    filled = torch.arange(int(sizes.max()), device="cpu") < sizes[:, None]
    scores = own.new_full(filled.shape, math.inf).masked_scatter_(filled, own[order])
    return scores, order.new_full(filled.shape, len(own)).masked_scatter_(filled, order), sizes


class RankedPools:
    def __init__(
        self,
        real: Float[Tensor, " items"],
        real_groups: Int64[Tensor, " items"],
        synthetic: Float[Tensor, " extra"],
        synthetic_groups: Int64[Tensor, " extra"],
        groups: int,
    ) -> None:
        real, self.items, sizes = _sorted_by_group(real, real_groups, groups)
        synthetic, _, synthetic_sizes = _sorted_by_group(synthetic, synthetic_groups, groups)
        end = real.new_full((groups, 1), math.inf)
        self.candidates = torch.cat([-end, real, synthetic, end], 1).sort().values
        self.infinite = self.candidates.shape[1] - 1
        self.sizes = sizes
        self.groups, self.synthetic_sizes = groups, synthetic_sizes.tolist()
        self._windows: dict[tuple[int, Window, torch.device], OrderStatistics] = {}
        self.tables = Tables(
            candidates=self.candidates,
            sizes=sizes,
            synthetic_sizes=synthetic_sizes,
            real_codes=torch.searchsorted(self.candidates, real),
            synthetic_codes=torch.searchsorted(self.candidates, synthetic),
            covered=torch.searchsorted(real, self.candidates, right=True).minimum(sizes[:, None]),
            items=self.items,
        )

    def order_statistics(self, count: int, window: Window, device: torch.device) -> OrderStatistics:
        """The law of a window of `count` synthetic places, drawn without replacement."""
        key = count, window, device
        if key not in self._windows:
            self._windows[key] = OrderStatistics(self.synthetic_sizes, count, *window, device)
        return self._windows[key]
