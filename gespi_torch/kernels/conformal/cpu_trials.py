"""A conformal trial from its keys to its codes, and their coverage, without leaving the cache.

A sample without replacement is sorted by marking each place and reading the marks back in order.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels.backends.numba_kernel import inline, kernel
from gespi_torch.kernels.backends.numba_lanes import (
    bit_count,
    bits,
    convert,
    count_at_most,
    full,
    larger,
    load,
    lowest_bit,
    smaller,
    store,
    view,
)
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.conformal.design import Design, Rank, Window
from gespi_torch.kernels.conformal.pools import RankedPools
from gespi_torch.kernels.dispatch import OutOfReachError
from gespi_torch.kernels.draws.cpu import deal, new_deck, outputs, to_unit

_MARKS = 64  # that are read at once
_AT_ONCE = 4  # a hand has room for so many more
_METHODS = 8  # in a vector
_SPARSEST = 2**12  # places in a pool for each one drawn; beyond this, sorting beats reading the marks


class _Plan(NamedTuple):
    """What is drawn from each group. The window's law is as in `OrderStatistics`."""

    n: int
    drawn: int  # with the test items
    sizes: np.ndarray
    real_codes: np.ndarray
    width: int
    rank: int
    tail: int
    mirrored: bool
    cdf: np.ndarray
    synthetic_sizes: np.ndarray
    synthetic_codes: np.ndarray
    infinite: int
    asked: np.ndarray  # for each rank: how many real and synthetic codes take part, and its place among them


@inline
def _sort(hand: np.ndarray, count: int, wanted: int, population: int, marks: np.ndarray) -> None:
    """Put the `wanted` smallest of the first `count` cards first, in order. `marks` is left all zeros."""
    for i in range(count):
        marks[hand[0, i]] = 1
    found = 0
    for first in range(0, population, _MARKS):
        marked = bits(load(marks, first, _MARKS) > 0)
        store(marks, first, full(0, np.int8, _MARKS))
        place, found = found, found + bit_count(marked)
        while place < wanted:  # more are written than there are, since a branch on each would be mispredicted
            for _ in range(_AT_ONCE):
                hand[0, place] = first + lowest_bit(marked)
                marked &= marked - 1
                place += 1
            if not marked:
                break


@kernel
def _calibrate(
    real_keys: np.ndarray,
    synthetic_keys: np.ndarray,
    plan: _Plan,
    deck: np.ndarray,
    hand: np.ndarray,
    marks: np.ndarray,
    ordered: np.ndarray,
    codes: np.ndarray,
    places: np.ndarray,
) -> None:
    """`ordered[0, i]` is the i-th smallest real code from 1, after a 0; `ordered[1]` is the window's."""
    n, width, asked, kept = plan.n, plan.width, plan.asked, places.shape[2]
    for group in range(len(plan.sizes)):
        size, population = plan.sizes[group], plan.synthetic_sizes[group]
        for trial in range(len(real_keys)):
            deal(outputs(real_keys[trial], group)[0], size, plan.drawn, deck, hand)
            for i in range(kept):
                places[trial, group, i] = hand[0, plan.drawn - kept + i]
            _sort(hand, n, n, size, marks)
            for i in range(n):
                ordered[0, i + 1] = plan.real_codes[group, hand[0, i]]

            if width:
                keys = outputs(outputs(synthetic_keys[trial], group)[0], 0)
                below = view(view(to_unit(keys), np.int64) - 1, np.float64)[0]  # the float just before it
                anchor = count_at_most(plan.cdf, group, plan.cdf.shape[1], below) + plan.rank - 1
                deal(keys[1], population - anchor - 1, plan.tail, deck, hand)
                _sort(hand, plan.tail, width - 1, population - anchor - 1, marks)
                for i in range(width):
                    place = anchor + 1 + hand[0, i - 1] if i else anchor
                    slot = width - i if plan.mirrored else i + 1
                    place = population - 1 - place if plan.mirrored else place
                    ordered[1, slot] = plan.synthetic_codes[group, place]

            for which in range(len(asked)):  # as `kth_of_sorted`
                code, rank = plan.infinite, asked[which, 2]
                for i in range(larger(rank - asked[which, 1], 0), smaller(rank, asked[which, 0]) + 1):
                    code = smaller(code, larger(ordered[0, i], ordered[1, rank - i]))
                codes[trial, which, group] = code


def _plan(pools: RankedPools, design: Design, window: Window, ranks: tuple[Rank, ...]) -> _Plan:
    tables, width = pools.tables.on(pools.sizes.device), max(0, window.last - window.first + 1)
    asked = []
    for data, rank in ranks:
        place = rank if data == "real" else rank - window.first + 1
        asked.append([design.n * (data != "synthetic"), width * (data != "real"), max(place, 0)])
    law = pools.order_statistics(design.n_synthetic, window, pools.sizes.device) if width else None
    return _Plan(
        n=design.n,
        drawn=design.n + design.n_test,
        sizes=tables.sizes.numpy(),
        real_codes=tables.real_codes.numpy(),
        width=width,
        rank=law.rank if law else 0,
        tail=law.tail if law else 0,
        mirrored=law.mirrored if law else False,
        cdf=law.cdf.numpy() if law else np.ones((1, 1)),
        synthetic_sizes=tables.synthetic_sizes.numpy(),
        synthetic_codes=tables.synthetic_codes.numpy(),
        infinite=pools.infinite,
        asked=np.array(asked, np.int64),
    )


def calibrate(
    real_keys: Tensor,
    synthetic_keys: Tensor,
    pools: RankedPools,
    design: Design,
    window: Window,
    ranks: tuple[Rank, ...],
) -> tuple[Tensor, Tensor]:
    if design.replace:
        raise OutOfReachError("a draw with replacement may repeat a place")
    size, population = pools.items.shape[1], max(pools.synthetic_sizes)
    if size > _SPARSEST * design.n or 0 < _SPARSEST * design.n_synthetic < population:
        raise OutOfReachError("the pools are far larger than the draws")
    plan, largest = _plan(pools, design, window, ranks), max(size, population)
    first, second = real_keys.contiguous().numpy(), synthetic_keys.contiguous().numpy()
    codes = np.empty((len(first), len(ranks), pools.groups), np.int64)
    places = np.empty((len(first), pools.groups, design.n_test or design.n), np.int64)

    def draw(part: slice) -> None:
        deck, hand = new_deck(largest, max(plan.drawn, plan.tail))
        marks = np.zeros(largest + _MARKS, np.int8)
        ordered = np.zeros((2, max(plan.n, plan.width) + 1), np.int64)
        _calibrate(first[part], second[part], plan, deck, hand, marks, ordered, codes[part], places[part])

    in_parallel(draw, len(first), most=max(64, 2**13 // pools.groups))
    return torch.from_numpy(codes), torch.from_numpy(places)


@kernel
def _cover(
    codes: np.ndarray,
    places: np.ndarray,
    covered: np.ndarray,
    candidates: np.ndarray,
    ends: np.ndarray,
    of_pool: np.ndarray,
    of_places: np.ndarray,
    thresholds: np.ndarray,
) -> None:
    """A pool is sorted, so the items that a code covers are its first places."""
    methods, groups = codes.shape[1], codes.shape[2]
    for trial in range(len(codes)):
        for first in range(0, methods, _METHODS):
            some = smaller(_METHODS, methods - first)
            for group in range(groups):
                for i in range(some):
                    code = codes[trial, first + i, group]
                    of_pool[trial, first + i, group] = ends[group, i] = covered[group, code]
                    thresholds[trial, first + i, group] = candidates[group, code]
            for group in range(groups):
                end, counts = load(ends, (group, 0), _METHODS), full(0, np.int32, _METHODS)
                for i in range(places.shape[2]):
                    counts += convert(end > places[trial, group, i], np.int32)
                store(ends, (group, 0), counts)
            for i in range(some):
                for group in range(groups):
                    of_places[trial, first + i, group] = ends[group, i]


def cover(codes: Tensor, places: Tensor, pools: RankedPools, design: Design) -> tuple[Tensor, Tensor]:
    if max(pools.items.shape[1], places.shape[2]) >= 2**31:
        raise OutOfReachError("the counts would overflow")
    tables = pools.tables.on(codes.device)
    given, drawn = codes.contiguous().numpy(), places.contiguous().numpy()
    covered, candidates = tables.covered.numpy(), tables.candidates.numpy()
    of_pool, of_places = np.empty_like(given), np.empty_like(given)
    thresholds = np.empty(given.shape, candidates.dtype)

    def count(part: slice) -> None:
        ends = np.zeros((pools.groups, _METHODS), np.int32)
        answers = of_pool[part], of_places[part], thresholds[part]
        _cover(given[part], drawn[part], covered, candidates, ends, *answers)

    in_parallel(count, len(given))
    coverage = design.share(torch.from_numpy(of_pool), torch.from_numpy(of_places), tables.sizes)
    return coverage, torch.from_numpy(thresholds)
