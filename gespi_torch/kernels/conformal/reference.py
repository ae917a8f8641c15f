"""A conformal study's trials, from the draws and selections of other operations."""

import torch
from torch import Tensor

from gespi_torch.core.devices import tile_elements
from gespi_torch.kernels import draws
from gespi_torch.kernels.conformal.design import Design, Rank, Window
from gespi_torch.kernels.conformal.labels import LabelRanks
from gespi_torch.kernels.conformal.pools import RankedPools
from gespi_torch.kernels.selection import kth_of_sorted, smallest


def look_up(table: Tensor, places: Tensor) -> Tensor:
    """table[group, place] for places `[trials, groups, count]`."""
    return table.expand(len(places), -1, -1).gather(-1, places)


def rank_labels(scores: Tensor, candidates: Tensor, dtype: torch.dtype) -> Tensor:
    """How many of its label's candidates lie below each score. With one group, all labels share them."""
    ranks = torch.empty_like(scores, dtype=dtype, memory_format=torch.contiguous_format)
    step = max(1, 4 * tile_elements(scores.device) // scores.shape[1])
    for some, out in zip(scores.split(step), ranks.split(step), strict=True):
        by_group = some.T.reshape(len(candidates), -1).contiguous()
        out.copy_(torch.searchsorted(candidates, by_group).view(scores.shape[1], -1).T)
    return ranks


def calibrate(
    real_keys: Tensor,
    synthetic_keys: Tensor,
    pools: RankedPools,
    design: Design,
    window: Window,
    ranks: tuple[Rank, ...],
) -> tuple[Tensor, Tensor]:
    tables, n = pools.tables.on(real_keys.device), design.n
    keys = draws.split(real_keys, pools.groups)
    places = draws.draw(keys, tables.sizes, n + design.n_test, design.replace, pools.items.shape[1])
    real = look_up(tables.real_codes, smallest(places[..., :n], n))
    synthetic = look_up(tables.synthetic_codes, _draw_window(synthetic_keys, pools, design, window))

    def code(data: str, rank: int) -> Tensor:
        first = real[..., :0] if data == "synthetic" else real
        second = synthetic[..., :0] if data == "real" else synthetic
        rank -= 0 if data == "real" else window.first - 1
        if 1 <= rank <= first.shape[-1] + second.shape[-1]:
            return kth_of_sorted(first, second, rank)
        return real.new_full(keys.shape, pools.infinite if rank > 0 else 0)

    return torch.stack([code(*rank) for rank in ranks], 1), places[..., n:] if design.n_test else places


def _draw_window(keys: Tensor, pools: RankedPools, design: Design, window: Window) -> Tensor:
    """The window's places in the synthetic pools, in increasing order."""
    keys = draws.split(keys, pools.groups)
    if window.first > window.last:
        return keys.new_empty((*keys.shape, 0))
    if not design.replace:
        return pools.order_statistics(design.n_synthetic, window, keys.device).draw(keys)
    drawn = draws.draw(keys, pools.tables.on(keys.device).synthetic_sizes, design.n_synthetic, True)
    return smallest(drawn, window.last)[..., window.first - 1 :]


def cover(codes: Tensor, places: Tensor, pools: RankedPools, design: Design) -> tuple[Tensor, Tensor]:
    tables, by_group = pools.tables.on(codes.device), codes.mT.contiguous()
    own = look_up(tables.real_codes, smallest(places, places.shape[-1]))
    of_places = torch.searchsorted(own, by_group, right=True)
    coverage = design.share(look_up(tables.covered, by_group), of_places, tables.sizes[:, None])
    return coverage.mT, look_up(tables.candidates, by_group).mT


def sum_rows(table: Tensor, rows: Tensor) -> Tensor:
    """table[rows].sum(1)."""
    per_sum = rows.shape[1] * table.shape[1]
    step = max(1, tile_elements(table.device) // per_sum)
    return torch.cat([table[part].sum(1) for part in rows.split(step)])


def count_in_sets(ranks: Tensor, items: Tensor, codes: Tensor) -> Tensor:
    """The number of (item, label) with rank <= code, for each trial, method and group of items."""
    tile, per_item = 4 * tile_elements(ranks.device), items.shape[1] * codes.shape[1] * codes.shape[2]
    counts = []
    step = max(1, tile // (per_item * items.shape[2]))
    for some_items, some_codes in zip(items.split(step), codes.split(step), strict=True):
        parts = some_items.split(max(1, tile // per_item), 2)
        counts.append(
            sum((ranks[part][:, None] <= some_codes[:, :, None, None]).sum((3, 4)) for part in parts)
        )
    return torch.cat(counts)  # type: ignore[arg-type]


def set_sizes(codes: Tensor, places: Tensor, labels: LabelRanks, design: Design) -> Tensor:
    tables = labels.tables.on(codes.device)
    limits = codes.to(tables.ranks.dtype).expand(-1, -1, labels.classes)
    of_pool = of_places = codes
    if design.counts_places:
        of_places = count_in_sets(tables.ranks, look_up(tables.items, places), limits)
    if design.counts_pool and hasattr(tables, "below"):
        rows = codes + torch.arange(codes.shape[-1], device=codes.device) * labels.codes
        of_pool = sum_rows(tables.below, rows.flatten(0, 1)).view(codes.shape)
    elif design.counts_pool:
        of_pool = count_in_sets(tables.ranks, tables.items.expand(len(codes), -1, -1), limits)
    return design.share(of_pool, of_places, tables.sizes)
