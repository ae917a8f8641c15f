"""Counting each row's values in a hash table.

One program owns a table, so barriers order all that touches it. Within a round, lanes first only read;
those that found a slot empty then claim it by an atomic maximum, and read again who won. If the bins
outgrow the limit, the program drops one more bit and starts the row again. At the end it ranks its bins.

A table has six arrays. By slot: the keys, the earlier trials' counts, the least values, and the new trials'
counts, which are int32. In the order in which they were claimed: the keys again, and their int32 slots.
"""

import triton
import triton.language as tl

from gespi_torch.kernels.backends.triton_launch import Kernel
from gespi_torch.kernels.tally import layout

WORDS = tl.constexpr(5)  # int64 a slot
_TILE = tl.constexpr(1024)  # values at once. A table of twice the limit has room for that many more bins
_LIMIT, _NO_TRIAL = tl.constexpr(layout.LIMIT), tl.constexpr(layout.NO_TRIAL)
_LARGEST = tl.constexpr(2**63 - 1)
_INFINITY = tl.constexpr(2047 << 52)
_EMPTY = tl.constexpr(-_LARGEST.value)  # the key of a NaN, and below every other
_GOLDEN = tl.constexpr(0x9E3779B97F4A7C15 - 2**64)


@triton.jit
def _ordered(bits: tl.tensor) -> tl.tensor:
    """A float's bits as an integer that sorts as the float does, or back again."""
    return bits ^ ((bits >> 63) & _LARGEST)


@triton.jit
def _arrays(table: tl.tensor, slots: tl.int32) -> tl.tuple:
    narrow = (table + 4 * slots).to(tl.pointer_type(tl.int32))
    return table, table + slots, table + 2 * slots, narrow, table + 3 * slots, narrow + slots


@triton.jit
def _find(table: tl.tensor, slots: tl.int32, size: tl.tensor, key: tl.tensor, live: tl.tensor) -> tl.tuple:
    """Each key's slot, and the new number of bins."""
    keys, earlier, least, fresh, claimed_keys, claimed_slots = _arrays(table, slots)
    mixed = (key ^ (key >> 32)) * _GOLDEN
    slot = (mixed >> 51).to(tl.int32) & (slots - 1)
    step = (mixed >> 38).to(tl.int32) & (slots - 1) | 1
    waiting = live
    while tl.max(waiting.to(tl.int32)) > 0:
        found = tl.load(keys + slot, waiting, 0, volatile=True)
        claims = waiting & (found == _EMPTY)
        if tl.max(claims.to(tl.int32)) > 0:
            tl.debug_barrier()
            is_first = claims & (tl.atomic_max(keys + slot, key, claims, sem="relaxed") == _EMPTY)
            tl.store(earlier + slot, 0, is_first)
            tl.store(least + slot, _LARGEST, is_first)
            tl.store(fresh + slot, 0, is_first)
            tl.debug_barrier()
            found = tl.where(claims, tl.load(keys + slot, claims, 0, volatile=True), found)
            place = size + tl.cumsum(is_first.to(tl.int32), 0) - 1
            tl.store(claimed_keys + place, found, is_first)
            tl.store(claimed_slots + place, slot, is_first)
            size += tl.sum(is_first.to(tl.int32))
        waiting &= found != key
        slot = tl.where(waiting, (slot + step) & (slots - 1), slot)
    return slot, size


@triton.jit
def _count(
    table: tl.tensor,
    slots: tl.int32,
    size: tl.tensor,
    dropped: tl.tensor,
    order: tl.tensor,
    old_weight: tl.tensor,
    new_weight: tl.tensor,
) -> tl.tensor:
    """Add a tile of old bins and new values to the table. Gives the new number of bins."""
    _, earlier, least, fresh, _, _ = _arrays(table, slots)
    live = (old_weight > 0) | (new_weight > 0)
    slot, size = _find(table, slots, size, order >> dropped, live)
    tl.atomic_add(earlier + slot, old_weight, old_weight > 0, sem="relaxed")
    tl.atomic_add(fresh + slot, new_weight, new_weight > 0, sem="relaxed")
    if dropped > 0:  # otherwise a bin's key is its value
        is_lower = live & (order < tl.load(least + slot, live, 0, volatile=True))
        tl.atomic_min(least + slot, order, is_lower, sem="relaxed")
    return size


@triton.jit
def _write_bins(
    table: tl.tensor,
    slots: tl.int32,
    size: tl.tensor,
    dropped: tl.tensor,
    lowest: tl.tensor,
    counts: tl.tensor,
) -> None:
    """Each bin goes to the place that the number of smaller keys gives."""
    _, earlier, least, fresh, claimed_keys, claimed_slots = _arrays(table, slots)
    for start in range(0, size, _TILE):
        item = start + tl.arange(0, _TILE)
        live = item < size
        key = tl.load(claimed_keys + item, live, 0, volatile=True)
        smaller = tl.zeros((8, _TILE), tl.int32)
        for other_start in range(0, size, 8):
            other = other_start + tl.arange(0, 8)
            other_key = tl.load(claimed_keys + other, other < size, _LARGEST, volatile=True)
            smaller += (other_key[:, None] < key[None, :]).to(tl.int32)
        rank = tl.sum(smaller, 0)
        slot = tl.load(claimed_slots + item, live, 0, volatile=True)
        order = tl.where(dropped > 0, tl.load(least + slot, live & (dropped > 0), 0, volatile=True), key)
        count = tl.load(earlier + slot, live, 0, volatile=True)
        count += tl.load(fresh + slot, live, 0, volatile=True)
        tl.store(lowest + rank, _ordered(order).to(tl.float64, bitcast=True), live)
        tl.store(counts + rank, count, live)


@triton.jit
def _weights(bits: tl.tensor, is_new: tl.tensor, is_leader: tl.tensor, leader: tl.tensor) -> tl.tensor:
    """A tile's first new value stands for its equals, so that a common value does not queue at one slot."""
    follows = is_new & (bits == leader.to(tl.int64, bitcast=True))
    return tl.where(is_leader, tl.sum(follows.to(tl.int32)), (is_new & ~follows).to(tl.int32))


@Kernel
def count_values(
    values: tl.tensor,
    stride: tl.int64,
    trials: tl.int32,
    first: tl.int64,
    old_lowest: tl.tensor,
    old_counts: tl.tensor,
    old_dropped: tl.tensor,
    old_highest: tl.tensor,
    old_first_nan: tl.tensor,
    old_width: tl.int32,
    lowest: tl.tensor,
    counts: tl.tensor,
    dropped: tl.tensor,
    highest: tl.tensor,
    first_nan: tl.tensor,
    width: tl.int32,
    rows: tl.int32,
    tables: tl.tensor,
    slots: tl.int32,
) -> None:
    lane = tl.arange(0, _TILE)
    table = tables + tl.program_id(0).to(tl.int64) * WORDS * slots
    for number in range(tl.program_id(0), rows, tl.num_programs(0)):
        row = tl.cast(number, tl.int64)
        drop = tl.load(old_dropped + row) - 1
        top = tl.full((_TILE,), _EMPTY, tl.int64)
        nan = tl.full((_TILE,), _NO_TRIAL, tl.int64)
        size = tl.full((), _LIMIT + 1, tl.int32)
        while size > _LIMIT:
            drop += 1
            tl.debug_barrier()
            for start in range(0, slots, _TILE):
                tl.store(table + start + lane, _EMPTY, start + lane < slots)
            tl.debug_barrier()
            size = tl.zeros((), tl.int32)
            done = tl.zeros((), tl.int32)
            while (done < old_width + trials) & (size <= _LIMIT):
                item = done + lane  # the old bins come first, and then the values
                trial = item - old_width
                is_new = (trial >= 0) & (trial < trials)
                old_weight = tl.load(old_counts + row * old_width + item, trial < 0, 0)
                live = is_new | (old_weight > 0)
                old = tl.load(old_lowest + row * old_width + item, old_weight > 0, 0.0)
                new = tl.load(values + row * stride + trial, is_new, 0.0)
                bits = tl.where(is_new, new, old).to(tl.int64, bitcast=True)
                leader = tl.maximum(done - old_width, 0)
                new_weight = _weights(bits, is_new, trial == leader, tl.load(values + row * stride + leader))
                is_nan = (bits & _LARGEST) > _INFINITY
                nan = tl.where(is_nan, tl.minimum(nan, first + trial), nan)
                order = _ordered(tl.where(is_nan | ((bits & _LARGEST) == 0), 0, bits))
                top = tl.where(live, tl.maximum(top, order), top)
                size = _count(table, slots, size, drop, order, old_weight, new_weight)
                done += _TILE
        tl.debug_barrier()
        _write_bins(table, slots, size, drop, lowest + row * width, counts + row * width)
        for start in range(size, width, _TILE):
            tl.store(lowest + row * width + start + lane, 0.0, start + lane < width)
            tl.store(counts + row * width + start + lane, 0, start + lane < width)
        old_top = _ordered(tl.load(old_highest + row).to(tl.int64, bitcast=True))
        tl.store(highest + row, _ordered(tl.maximum(old_top, tl.max(top))).to(tl.float64, bitcast=True))
        tl.store(first_nan + row, tl.minimum(tl.load(old_first_nan + row), tl.min(nan)))
        tl.store(dropped + row, drop)
