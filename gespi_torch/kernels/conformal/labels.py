"""The rank of every label's score among that label's candidates, for counting the labels in sets."""

import threading

import numpy as np
import torch
from jaxtyping import Float, Int64
from torch import Tensor

from gespi_torch.core.devices import Tables
from gespi_torch.kernels.conformal.pools import RankedPools
from gespi_torch.kernels.dispatch import Operation

_RANK_LABELS = Operation(__package__, "rank_labels", batched=1)
_LARGEST_TABLE = 2**28  # entries; with more classes than this allows, pools are counted directly
_BUILDING = threading.Lock()
SPARE = 64  # entries after the end of a table, so that the CPU may read it in whole vectors


def narrowest(largest: int) -> torch.dtype:
    return next(t for t in (torch.int16, torch.int32, torch.int64) if largest <= torch.iinfo(t).max)


def _table(rows: int, columns: int, dtype: torch.dtype) -> Tensor:
    """Zeros, with `SPARE` more behind them. NumPy asks the system for huge pages, which torch does not."""
    memory = torch.from_numpy(np.zeros((rows * columns + SPARE) * dtype.itemsize, np.uint8))
    return memory.view(dtype)[:-SPARE].view(rows, columns)


class LabelRanks:
    """`ranks[item, label]`, with a last item that is in no set."""

    def __init__(
        self, pools: RankedPools, scores: Float[Tensor, "items classes"], groups: Int64[Tensor, " items"]
    ) -> None:
        self.classes, self.codes = scores.shape[1], pools.infinite + 1
        self.items, self.sizes = pools.items, pools.sizes
        self.is_tabled = pools.groups**2 * self.codes <= _LARGEST_TABLE
        self.ranks = _table(len(scores) + 1, self.classes, narrowest(self.codes))
        # The work is understated, since set-up happens once and a small one does not repay compiling.
        self.ranks[:-1] = _RANK_LABELS(scores, pools.candidates, self.ranks.dtype, work=scores.numel() // 8)
        self.ranks[-1] = self.codes
        self._groups = groups.clone()
        self._tables: Tables | None = None

    @property
    def tables(self) -> Tables:
        """`ranks`, `items[group, place]`, `sizes[group]` and, if `is_tabled`, `below`. Made on first use."""
        with _BUILDING:
            if self._tables is None:
                tables = {"below": self._below()} if self.is_tabled else {}
                self._tables = Tables(ranks=self.ranks, items=self.items, sizes=self.sizes, **tables)
            return self._tables

    def _below(self) -> Tensor:
        """`below[owner * codes + code, group]`: the labels of that owner which the code admits, in the group.

        With one group, it owns all the labels.
        """
        groups = len(self.sizes)
        table = _table(groups * self.codes, groups, narrowest(self.items.shape[1] * self.classes // groups))
        first_rows = torch.arange(self.classes, device="cpu") % groups * self.codes
        step = max(1, 2**20 // self.classes)
        for ranks, members in zip(self.ranks[:-1].split(step), self._groups.split(step), strict=True):
            cells = (first_rows + ranks).mul_(groups).add_(members[:, None]).flatten()
            table.view(-1).index_add_(0, cells, table.new_ones(len(cells)))
        by_owner = table.view(groups, self.codes, groups).numpy()
        by_owner.cumsum(1, dtype=by_owner.dtype, out=by_owner)
        return table
