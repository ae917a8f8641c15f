"""Counting the labels in sets, in one of two ways.

With large pools and few classes, the pool's count is a sum of rows of a table, and the few items drawn are
counted directly. With small pools or many classes, one sweep over all ranks serves 64 trials at once: a
label's threshold varies little between trials, so nearly every rank is within all their codes or beyond
them all, and only the rest are compared trial by trial.

A vector may run past the end of a row, into the next or into the table's spare entries. No code admits those.
"""

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels.backends.numba_kernel import kernel
from gespi_torch.kernels.backends.numba_lanes import (
    bit_count,
    bits,
    convert,
    full,
    load,
    lowest_bit,
    smaller,
    store,
    total,
)
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.conformal.labels import SPARE, LabelRanks

_LABELS = 32  # in a vector of the direct count, and groups in one of the table
_ITEMS = 128  # in a tile of the direct count
_SWEPT = SPARE  # trials, and labels, in a vector of the sweep


@kernel
def _add_rows(below: np.ndarray, per_owner: int, codes: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(codes)):
        for first in range(0, below.shape[1], _LABELS):
            sums = full(0, np.int32, _LABELS)
            for owner in range(codes.shape[1]):
                sums += convert(load(below, (owner * per_owner + codes[i, owner], first), _LABELS), np.int32)
            store(out, (i, first), sums)


def sum_rows(codes: Tensor, labels: LabelRanks) -> Tensor:
    below, rows = labels.tables.on(codes.device).below.numpy(), codes.flatten(0, 1).contiguous().numpy()
    groups = below.shape[1]
    out = np.empty((len(rows), groups + -groups % _LABELS), np.int32)
    in_parallel(lambda part: _add_rows(below, labels.codes, rows[part], out[part]), len(out))
    return torch.from_numpy(out)[:, :groups].unflatten(0, codes.shape[:2])


@kernel
def _count_drawn(
    ranks: np.ndarray,
    items: np.ndarray,
    limits: np.ndarray,
    places: np.ndarray,
    tile: np.ndarray,
    out: np.ndarray,
) -> None:
    """Some ranks of some drawn items are copied to `tile`, where each method counts them."""
    for trial in range(len(places)):
        for group in range(places.shape[1]):
            for start in range(0, places.shape[2], _ITEMS):
                count = smaller(_ITEMS, places.shape[2] - start)
                for first in range(0, ranks.shape[1], _LABELS):
                    for i in range(count):
                        item = items[group, places[trial, group, start + i]]
                        store(tile, i * _LABELS, load(ranks, (item, first), _LABELS))
                    for method in range(limits.shape[1]):
                        limit, beyond = (
                            load(limits, (trial, method, first), _LABELS),
                            full(0, np.int16, _LABELS),
                        )
                        for i in range(count):
                            beyond += convert(load(tile, i * _LABELS, _LABELS) > limit, np.int16)
                        out[trial, method, group] += count * _LABELS - total(beyond)


def count_places(limits: Tensor, places: Tensor, labels: LabelRanks) -> Tensor:
    ranks, items, given, drawn = (x.numpy() for x in (labels.ranks, labels.items, limits, places))
    out = np.zeros((*given.shape[:2], len(items)), np.int64)

    def count(part: slice) -> None:
        tile = torch.empty(_ITEMS * _LABELS, dtype=labels.ranks.dtype, device="cpu").numpy()
        _count_drawn(ranks, items, given[part], drawn[part], tile, out[part])

    in_parallel(count, len(out))
    return torch.from_numpy(out)


@kernel
def _count_every(
    ranks: np.ndarray,
    items: np.ndarray,
    sizes: np.ndarray,
    limits: np.ndarray,
    ends: np.ndarray,
    places: np.ndarray,
    first_group: int,
    last_group: int,
    counts: np.ndarray,
    out: np.ndarray,
) -> None:
    """`limits[method, label, trial]` lie from `ends[0, method, label]` to `ends[1, method, label]`.

    `counts[place, method, trial]` is room for the size of each set in a group.
    """
    for group in range(first_group, last_group):
        for place in range(sizes[group]):
            item = items[group, place]
            for method in range(len(limits)):
                always, count = 0, full(0, np.int16, _SWEPT)
                for first in range(0, ranks.shape[1], _SWEPT):
                    some = load(ranks, (item, first), _SWEPT)
                    in_all = bits(load(ends, (0, method, first), _SWEPT) >= some)
                    in_some = bits(load(ends, (1, method, first), _SWEPT) >= some) ^ in_all
                    always += bit_count(in_all)
                    while in_some:
                        label = first + lowest_bit(in_some)
                        in_some &= in_some - 1
                        admits = load(limits, (method, label, 0), _SWEPT) >= ranks[item, label]
                        count += convert(admits, np.int16)
                store(counts, (place, method, 0), count + always)
        for method in range(len(limits)):
            sums = full(0, np.int32, _SWEPT)
            for place in range(sizes[group]):
                sums += convert(load(counts, (place, method, 0), _SWEPT), np.int32)
            store(out, (0, method, group, 0), sums)
            for trial in range(len(places)):
                drawn = 0
                for i in range(places.shape[2]):
                    drawn += counts[places[trial, group, i], method, trial]
                out[1, method, group, trial] = drawn


def sweep(limits: Tensor, places: Tensor, labels: LabelRanks) -> tuple[Tensor, Tensor]:
    """The counts over each pool, and over its places."""
    blocks = zip(limits.split(_SWEPT), places.split(_SWEPT), strict=True)
    of_pool, of_places = torch.cat([_sweep_block(*block, labels) for block in blocks], 1)
    return of_pool, of_places


def _sweep_block(limits: Tensor, places: Tensor, labels: LabelRanks) -> Tensor:
    (trials, methods, _), (groups, largest) = limits.shape, labels.items.shape
    ranks, items, sizes = (x.numpy() for x in (labels.ranks, labels.items, labels.sizes))
    ends = np.stack([limits.numpy().min(0), limits.numpy().max(0)])
    by_trial = limits.new_zeros((*limits.shape[1:], _SWEPT))
    by_trial[..., :trials] = limits.permute(1, 2, 0)
    out = np.empty((2, methods, groups, _SWEPT), np.int32)

    def count(part: slice) -> None:
        counts = np.empty((largest, methods, _SWEPT), np.int16)
        first, last = part.start, min(part.stop, groups)
        _count_every(ranks, items, sizes, by_trial.numpy(), ends, places.numpy(), first, last, counts, out)

    in_parallel(count, groups)
    return torch.from_numpy(out)[..., :trials].permute(0, 3, 1, 2)
