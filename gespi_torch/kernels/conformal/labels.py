"""The rank of every label's score among that label's candidates, for counting the labels in sets."""

import torch
from jaxtyping import Float, Int64
from torch import Tensor

from gespi_torch.core.devices import Tables
from gespi_torch.kernels.conformal.pools import RankedPools

_LARGEST_TABLE = 2**28  # entries; with more classes than this allows, pools are counted directly


def _narrowest(largest: int) -> torch.dtype:
    return next(t for t in (torch.int16, torch.int32, torch.int64) if largest <= torch.iinfo(t).max)


class LabelRanks:
    """The tables are `ranks[item, label]`, `items[group, place]`, `sizes[group]` and, if it is small enough,
    `below[owner * codes + code, group]`: the labels of that owner which the code admits, in the group.
    """

    def __init__(
        self, pools: RankedPools, scores: Float[Tensor, "items classes"], groups: Int64[Tensor, " items"]
    ) -> None:
        self.classes, self.codes = scores.shape[1], pools.infinite + 1
        # With one group, all labels share its candidates.
        ranks = torch.searchsorted(pools.candidates, scores.T.reshape(pools.groups, -1).contiguous())
        ranks = ranks.view(self.classes, -1).T
        padding = ranks.new_full((1, self.classes), self.codes)  # an item in no set
        narrow = torch.cat([ranks, padding]).to(_narrowest(self.codes))
        tables = {"ranks": narrow, "items": pools.items, "sizes": pools.sizes}
        if pools.groups**2 * self.codes <= _LARGEST_TABLE:
            dtype = _narrowest(pools.items.shape[1] * self.classes // pools.groups)
            owners = torch.arange(self.classes, device="cpu") % pools.groups
            cells = ((owners * self.codes + ranks) * pools.groups + groups[:, None]).flatten()
            table = torch.zeros(pools.groups**2 * self.codes, dtype=dtype, device="cpu")
            table.index_add_(0, cells, table.new_ones(len(cells)))
            tables["below"] = table.view(pools.groups, self.codes, -1).cumsum(1, dtype=dtype).flatten(0, 1)
        self.tables = Tables(**tables)
