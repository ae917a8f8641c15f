"""The tally in Triton: a hash table counts a row's values, and tiles of trials add their digits.

One program owns a table, so barriers order all that touches it. Within a round, lanes first only read;
those that found a slot empty then claim it by an atomic maximum, and read again who won. If the bins
outgrow the limit, the program drops one more bit and starts the row again. At the end it ranks its bins.
"""

import triton
import triton.language as tl
from torch import Tensor

from gespi_torch.kernels.backends.triton_launch import Kernel, padded, tile_of, tiles
from gespi_torch.kernels.dispatch import OutOfReachError
from gespi_torch.kernels.tally import layout

_LIMIT, _NO_TRIAL = tl.constexpr(layout.LIMIT), tl.constexpr(layout.NO_TRIAL)
_DIGIT, _DIGIT_MASK = tl.constexpr(layout.DIGIT), tl.constexpr(layout.DIGIT_MASK)
_SUMS = tl.constexpr(len(layout.POWERS))
_LARGEST = tl.constexpr(2**63 - 1)
_INFINITY = tl.constexpr(2047 << 52)
_EMPTY = tl.constexpr(-_LARGEST.value)  # the key of a NaN, and below every other
_GOLDEN = tl.constexpr(0x9E3779B97F4A7C15 - 2**64)
_TILE = 1024  # values counted at once. A table of twice the limit has room for that many more bins
_MOST_TABLES = 512
_DEPTH, _LANES = tl.constexpr(4), tl.constexpr(32)  # so many digits as the depth sum within an int32


@triton.jit
def _ordered(bits: tl.tensor) -> tl.tensor:
    """A float's bits as an integer that sorts as the float does, or back again."""
    return bits ^ ((bits >> 63) & _LARGEST)


@triton.jit
def _find(table: tl.tensor, slots: tl.int32, size: tl.tensor, key: tl.tensor, live: tl.tensor) -> tl.tuple:
    """Each key's slot, and the new size. A table holds keys, counts, least values and the slots in use."""
    mixed = (key ^ (key >> 32)) * _GOLDEN
    slot = (mixed >> 51).to(tl.int32) & (slots - 1)
    step = (mixed >> 38).to(tl.int32) & (slots - 1) | 1
    waiting = live
    while tl.max(waiting.to(tl.int32)) > 0:
        found = tl.load(table + slot, waiting, 0, volatile=True)
        claims = waiting & (found == _EMPTY)
        if tl.max(claims.to(tl.int32)) > 0:
            tl.debug_barrier()
            is_first = claims & (tl.atomic_max(table + slot, key, claims, sem="relaxed") == _EMPTY)
            tl.store(table + slots + slot, 0, is_first)
            tl.store(table + 2 * slots + slot, _LARGEST, is_first)
            tl.store(table + 3 * slots + size + tl.cumsum(is_first.to(tl.int32), 0) - 1, slot, is_first)
            size += tl.sum(is_first.to(tl.int32))
            tl.debug_barrier()
            found = tl.where(claims, tl.load(table + slot, claims, 0, volatile=True), found)
        waiting &= found != key
        slot = tl.where(waiting, (slot + step) & (slots - 1), slot)
    return slot, size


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
    for start in range(0, size, 256):
        item = start + tl.arange(0, 256)
        live = item < size
        slot = tl.load(table + 3 * slots + item, live, 0, volatile=True)
        key = tl.load(table + slot, live, 0, volatile=True)
        smaller = tl.zeros((16, 256), tl.int32)
        for other_start in range(0, size, 16):
            other = other_start + tl.arange(0, 16)
            other_slot = tl.load(table + 3 * slots + other, other < size, 0, volatile=True)
            other_key = tl.load(table + other_slot, other < size, _LARGEST, volatile=True)
            smaller += (other_key[:, None] < key[None, :]).to(tl.int32)
        rank = tl.sum(smaller, 0)
        least = tl.where(dropped > 0, tl.load(table + 2 * slots + slot, live, 0, volatile=True), key)
        tl.store(lowest + rank, _ordered(least).to(tl.float64, bitcast=True), live)
        tl.store(counts + rank, tl.load(table + slots + slot, live, 0, volatile=True), live)


@Kernel
def _count_values(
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
    tile: tl.constexpr,
) -> None:
    lane = tl.arange(0, tile)
    table = tables + tl.program_id(0).to(tl.int64) * 4 * slots
    for number in range(tl.program_id(0), rows, tl.num_programs(0)):
        row = tl.cast(number, tl.int64)
        drop = tl.load(old_dropped + row) - 1
        top = tl.full((tile,), _EMPTY, tl.int64)
        nan = tl.full((tile,), _NO_TRIAL, tl.int64)
        size = tl.full((), _LIMIT + 1, tl.int32)
        while size > _LIMIT:
            drop += 1
            tl.debug_barrier()
            for start in range(0, slots, tile):
                tl.store(table + start + lane, _EMPTY, start + lane < slots)
            tl.debug_barrier()
            size = tl.zeros((), tl.int32)
            done = tl.zeros((), tl.int32)
            while (done < old_width + trials) & (size <= _LIMIT):
                item = done + lane  # the old bins come first, and then the values
                trial = item - old_width
                is_new = (trial >= 0) & (trial < trials)
                weight = tl.load(old_counts + row * old_width + item, trial < 0, 0) + is_new.to(tl.int64)
                live = weight > 0
                source = tl.where(is_new, values + row * stride + trial, old_lowest + row * old_width + item)
                bits = tl.load(source, live, 0.0).to(tl.int64, bitcast=True)
                is_nan = (bits & _LARGEST) > _INFINITY
                nan = tl.where(is_nan, tl.minimum(nan, first + trial), nan)
                order = _ordered(tl.where(is_nan | ((bits & _LARGEST) == 0), 0, bits))
                top = tl.where(live, tl.maximum(top, order), top)
                slot, size = _find(table, slots, size, order >> drop, live)
                tl.atomic_add(table + slots + slot, weight, live, sem="relaxed")
                tl.atomic_min(table + 2 * slots + slot, order, live & (drop > 0), sem="relaxed")
                done += tile
        tl.debug_barrier()
        _write_bins(table, slots, size, drop, lowest + row * width, counts + row * width)
        for start in range(size, width, tile):
            tl.store(lowest + row * width + start + lane, 0.0, start + lane < width)
            tl.store(counts + row * width + start + lane, 0, start + lane < width)
        old_top = _ordered(tl.load(old_highest + row).to(tl.int64, bitcast=True))
        tl.store(highest + row, _ordered(tl.maximum(old_top, tl.max(top))).to(tl.float64, bitcast=True))
        tl.store(first_nan + row, tl.minimum(tl.load(old_first_nan + row), tl.min(nan)))
        tl.store(dropped + row, drop)


def _rows_apart(values: Tensor) -> tuple[Tensor, int]:
    if max(values.shape) >= 2**30:
        raise OutOfReachError("there are over 2^30 trials or columns")
    values = values if values.stride(1) == 1 else values.contiguous()
    return values, values.stride(0)


def count_values(
    values: Tensor, lowest: Tensor, counts: Tensor, dropped: Tensor, highest: Tensor, nan: Tensor, first: int
) -> tuple[Tensor, ...]:
    (rows, trials), width = values.shape, layout.width_after(values, counts)
    old = [x.contiguous() for x in (lowest, counts, dropped, highest, nan)]
    new = [x.new_empty((rows, width) if x.ndim == 2 else rows) for x in old]
    programs, slots = min(rows, _MOST_TABLES), 2 * padded(width)
    tables = counts.new_empty((programs, 4, slots))
    given = *_rows_apart(values), trials, first
    _count_values(programs, *given, *old, counts.shape[1], *new, width, rows, tables, slots, _TILE, warps=8)
    return tuple(new)


@triton.jit
def _split(values: tl.tensor) -> tl.tuple:
    """The signed mantissa, which is 0 for what is not finite, and the position of its lowest bit."""
    bits = values.to(tl.int64, bitcast=True)
    exponent = (bits >> 52).to(tl.int32) & 2047
    mantissa = (bits & (2**52 - 1)) | ((exponent > 0).to(tl.int64) << 52)
    mantissa = tl.where(exponent == 2047, 0, tl.where(bits < 0, -mantissa, mantissa))
    return mantissa, tl.maximum(exponent, 1) + 1


@triton.jit
def _digits(mantissa: tl.tensor, position: tl.tensor) -> tl.tuple:
    size, shift = tl.abs(mantissa), position % _DIGIT
    sign = tl.where(mantissa < 0, -1, 1)
    low = ((size & _DIGIT_MASK) << shift) & _DIGIT_MASK
    rest = size >> (-shift + _DIGIT)
    return _signed(low, sign), _signed(rest & _DIGIT_MASK, sign), _signed(rest >> _DIGIT, sign)


@triton.jit
def _signed(digit: tl.tensor, sign: tl.tensor) -> tl.tensor:
    """Widened from int32, so that the compiler knows that one instruction multiplies two digits."""
    return (digit.to(tl.int32) * sign).to(tl.int64)


@triton.jit
def _times(first: tl.tuple, second: tl.tuple) -> tl.tuple:
    """Carried, so that only the last digit has a sign."""
    total = first[0] * second[0]
    digits = (total & _DIGIT_MASK,)
    for place in tl.static_range(1, len(first) + len(second) - 1):
        total >>= _DIGIT
        for index in tl.static_range(len(first)):
            if index <= place and place - index < len(second):
                total += first[index] * second[place - index]
        digits += (total & _DIGIT_MASK,)
    return digits + ((total >> _DIGIT).to(tl.int32).to(tl.int64),)  # noqa: RUF005 (Triton cannot unpack)


@triton.jit
def _add(start: tl.tensor, digits: tl.tuple) -> None:
    """A row that is past the end, or has nothing left, has only zeros, and so is not touched."""
    lane = tl.arange(0, _LANES)[None, :]
    totals = tl.zeros((start.shape[0], _LANES), tl.int64)
    for place in tl.static_range(len(digits)):
        by_lane = tl.sum(digits[place].to(tl.int32), 0).to(tl.int64)
        totals = tl.where(lane == place, tl.sum(by_lane, 1, keep_dims=True), totals)
    tl.atomic_add(start[:, None] + lane, totals, totals != 0, sem="relaxed")


@Kernel
def _sum_powers(
    values: tl.tensor,
    stride: tl.int64,
    others: tl.tensor,
    other_stride: tl.int64,
    partners: tl.tensor,
    sums: tl.tensor,
    places: tl.int64,
    least: tl.int32,
    rows: tl.int32,
    trials: tl.int32,
    height: tl.constexpr,
) -> None:
    """Each round takes, in each row, the trials that share one pair of scales. Most tiles need one round.

    A tile is `[depth, height, lanes]`, so that a warp has a row to itself and sums it with no barrier.
    """
    down = tl.cdiv(rows, height)
    row = tile_of(tl.program_id(0) % down, height)
    trial = tile_of(tl.program_id(0) // down, _DEPTH)[:, None, None] * _LANES + tl.arange(0, _LANES)
    live = (row[:, None] < rows) & (trial < trials)
    partner = tl.load(partners + row, row < rows, 0)
    x_left, x_position = _split(tl.load(values + row[:, None] * stride + trial, live, 0.0))
    y_all, y_position = _split(tl.load(others + partner[:, None] * other_stride + trial, live, 0.0))
    y_position = tl.where(y_all == 0, x_position, y_position)
    pair = (x_position // _DIGIT - least) * 128 + (y_position // _DIGIT - least)
    out = sums + row * _SUMS * places
    while tl.max((x_left != 0).to(tl.int32)) > 0:
        chosen = tl.max(tl.max(tl.where(x_left != 0, pair, 0), 0), 1)
        is_due = pair == chosen[:, None]
        i, j = chosen // 128, chosen % 128
        x = _digits(tl.where(is_due, x_left, 0), x_position)
        y = _digits(tl.where(is_due, y_all, 0), y_position)
        xx = _times(x, x)
        _add(out + i, x)
        _add(out + places + 2 * i, xx)
        _add(out + 2 * places + 3 * i, _times(x, xx))
        _add(out + 3 * places + 4 * i, _times(xx, xx))
        _add(out + 4 * places + i + j, _times(x, y))
        _add(out + 5 * places + 2 * i + j, _times(y, xx))
        yy = _times(y, y)
        _add(out + 6 * places + i + 2 * j, _times(x, yy))
        _add(out + 7 * places + 2 * i + 2 * j, _times(xx, yy))
        x_left = tl.where(is_due, 0, x_left)


def sum_powers(values: Tensor, partners: Tensor, others: Tensor, scales: range) -> Tensor:
    (rows, trials), height = values.shape, 8
    sums = partners.new_zeros((rows, len(layout.POWERS), layout.places(scales)))
    _sum_powers(
        tiles(rows, height) * tiles(trials, _DEPTH.value * _LANES.value),
        *_rows_apart(values),
        *_rows_apart(others),
        partners.contiguous(),
        sums,
        places=sums.shape[2],
        least=scales.start,
        rows=rows,
        trials=trials,
        height=height,
        warps=height,
    )
    return sums
