"""The pools of a conformal study, sorted once, with the code of every score."""

import math

import numpy as np
import torch
from jaxtyping import Float, Int64
from torch import Tensor

from gespi_torch.core.devices import Tables
from gespi_torch.kernels.conformal.design import Window
from gespi_torch.kernels.draws.order_statistics import OrderStatistics


def _by_group(values: np.ndarray, groups: np.ndarray, sizes: np.ndarray, padding: float | int) -> np.ndarray:
    """A row for each group, with its values in their order."""
    narrow = groups.astype(np.min_scalar_type(len(sizes)))  # NumPy sorts short integers by radix
    rows = np.full((len(sizes), sizes.max()), padding, values.dtype)
    rows[np.arange(rows.shape[1]) < sizes[:, None]] = values[narrow.argsort(kind="stable")]
    return rows


class RankedPools:
    """Rows are padded: scores with inf, and `items`, the real items in order of score, with their number."""

    def __init__(
        self,
        real: Float[Tensor, " items"],
        real_groups: Int64[Tensor, " items"],
        synthetic: Float[Tensor, " extra"],
        synthetic_groups: Int64[Tensor, " extra"],
        groups: int,
    ) -> None:
        sizes, synthetic_sizes = (x.bincount(minlength=groups) for x in (real_groups, synthetic_groups))
        order = real.numpy().argsort(kind="stable")
        items = _by_group(order, real_groups.numpy()[order], sizes.numpy(), len(real))
        own = np.append(real.numpy(), real.new_full((1,), math.inf).numpy())[items]
        extra = _by_group(synthetic.numpy(), synthetic_groups.numpy(), synthetic_sizes.numpy(), math.inf)
        extra.sort()
        end = np.full((groups, 1), math.inf, own.dtype)
        candidates = np.concatenate([-end, own, extra, end], 1)
        candidates.sort()

        self.candidates, self.items = torch.from_numpy(candidates), torch.from_numpy(items)
        self.infinite = candidates.shape[1] - 1
        self.sizes = sizes
        self.groups, self.synthetic_sizes = groups, synthetic_sizes.tolist()
        self._windows: dict[tuple[int, Window, torch.device], OrderStatistics] = {}
        covered = torch.searchsorted(torch.from_numpy(own), self.candidates, right=True)
        self.tables = Tables(
            candidates=self.candidates,
            sizes=sizes,
            synthetic_sizes=synthetic_sizes,
            real_codes=torch.searchsorted(self.candidates, torch.from_numpy(own)),
            synthetic_codes=torch.searchsorted(self.candidates, torch.from_numpy(extra)),
            covered=covered.clamp_(max=sizes[:, None]),
            items=self.items,
        )

    def order_statistics(self, count: int, window: Window, device: torch.device) -> OrderStatistics:
        """The law of a window of `count` synthetic places, drawn without replacement."""
        key = count, window, device
        if key not in self._windows:
            self._windows[key] = OrderStatistics(self.synthetic_sizes, count, *window, device)
        return self._windows[key]
