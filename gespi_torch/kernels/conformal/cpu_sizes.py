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

from gespi_torch.kernels.backends.numba_jit import jit
from gespi_torch.kernels.backends.numba_lanes import bit_count, bits, convert, full, load, lowest_bit, store
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.conformal.labels import SPARE, LabelRanks

_LABELS = 32  # in a vector of the direct count, and groups in one of the table
_SWEPT = SPARE  # trials, and labels, in a vector of the sweep


@jit
def _add_rows(below: np.ndarray, per_owner: int, codes: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(codes)):
        for first in range(0, below.shape[1], _LABELS):
            total = full(0, np.int32, _LABELS)
            for owner in range(codes.shape[1]):
                total += convert(load(below, (owner * per_owner + codes[i, owner], first), _LABELS), np.int32)
            store(out, (i, first), total)


def sum_rows(codes: Tensor, labels: LabelRanks) -> Tensor:
    below, rows = labels.tables.on(codes.device).below.numpy(), codes.flatten(0, 1).contiguous().numpy()
    groups = below.shape[1]
    out = np.empty((len(rows), groups + -groups % _LABELS), np.int32)
    in_parallel(lambda part: _add_rows(below, labels.codes, rows[part], out[part]), len(out))
    return torch.from_numpy(out)[:, :groups].unflatten(0, codes.shape[:2])


@jit
def _count_drawn(
    ranks: np.ndarray, items: np.ndarray, limits: np.ndarray, places: np.ndarray, out: np.ndarray
) -> None:
    for trial in range(len(places)):
        for group in range(places.shape[1]):
            for method in range(limits.shape[1]):
                count = 0
                for first in range(0, ranks.shape[1], _LABELS):
                    limit = load(limits, (trial, method, first), _LABELS)
                    for i in range(places.shape[2]):
                        item = items[group, np.uint64(places[trial, group, i])]
                        count += bit_count(bits(limit >= load(ranks, (item, first), _LABELS)))
                out[trial, method, group] = count


def count_places(limits: Tensor, places: Tensor, labels: LabelRanks) -> Tensor:
    ranks, items, given, drawn = (x.numpy() for x in (labels.ranks, labels.items, limits, places))
    out = np.empty((*given.shape[:2], len(items)), np.int64)
    in_parallel(lambda part: _count_drawn(ranks, items, given[part], drawn[part], out[part]), len(out))
    return torch.from_numpy(out)


@jit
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
                        label = np.uint64(first + lowest_bit(in_some))
                        in_some &= in_some - 1
                        admits = load(limits, (method, label, 0), _SWEPT) >= ranks[np.uint64(item), label]
                        count += convert(admits, np.int16)
                store(counts, (place, method, 0), count + always)
        for method in range(len(limits)):
            total = full(0, np.int32, _SWEPT)
            for place in range(sizes[group]):
                total += convert(load(counts, (place, method, 0), _SWEPT), np.int32)
            store(out, (0, method, group, 0), total)
            for trial in range(len(places)):
                drawn = 0
                for i in range(places.shape[2]):
                    drawn += counts[np.uint64(places[trial, group, i]), method, trial]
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
