"""Adding up the powers of each row's values, digit by digit as the reference does.

A tile is `[depth, height, lanes]`, so that a warp has a row to itself and sums it with no barrier. Each round
takes, in each row, the trials that share one pair of scales; most tiles need one round. A row's totals stay
in registers, a digit to a lane, until its pair of scales changes.
"""

import triton
import triton.language as tl

from gespi_torch.kernels.backends.triton_launch import Kernel, tile_of
from gespi_torch.kernels.tally import layout

SPAN = tl.constexpr(2048)  # trials of a program
_DIGIT, _DIGIT_MASK = tl.constexpr(layout.DIGIT), tl.constexpr(layout.DIGIT_MASK)
_SUMS = tl.constexpr(len(layout.POWERS))
_DEPTH, _LANES = tl.constexpr(4), tl.constexpr(32)  # so many digits as the depth sum within an int32
_HALF = tl.constexpr(_LANES.value // 2)  # lanes for the digits of one sum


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
    digits: tl.tuple = (total & _DIGIT_MASK,)
    for place in tl.static_range(1, len(first) + len(second) - 1):
        total >>= _DIGIT
        for index in tl.static_range(len(first)):
            if index <= place and place - index < len(second):
                total += first[index] * second[place - index]
        digits += (total & _DIGIT_MASK,)
    return digits + ((total >> _DIGIT).to(tl.int32).to(tl.int64),)  # noqa: RUF005 (Triton cannot unpack)


@triton.jit
def _add(totals: tl.tensor, first_lane: tl.constexpr, digits: tl.tuple) -> tl.tensor:
    lane = tl.arange(0, _LANES)[None, :]
    for place in tl.static_range(len(digits)):
        by_lane = tl.sum(digits[place].to(tl.int32), 0).to(tl.int64)
        totals += tl.where(lane == first_lane + place, tl.sum(by_lane, 1, keep_dims=True), 0)
    return totals


@triton.jit
def _add_powers(totals: tl.tuple, x: tl.tuple, y_mantissa: tl.tensor, y_position: tl.tensor) -> tl.tuple:
    """In the order of `POWERS`, two to each of the totals."""
    first, second, third, fourth = totals
    xx = _times(x, x)
    first = _add(first, 0, x)
    first = _add(first, _HALF, xx)
    second = _add(second, 0, _times(x, xx))
    second = _add(second, _HALF, _times(xx, xx))
    # The branch also keeps the compiler from starting all products at once, for which it lacks registers.
    if tl.max((y_mantissa != 0).to(tl.int32)) > 0:
        y = _digits(y_mantissa, y_position)
        third = _add(third, 0, _times(x, y))
        third = _add(third, _HALF, _times(y, xx))
        yy = _times(y, y)
        fourth = _add(fourth, 0, _times(x, yy))
        fourth = _add(fourth, _HALF, _times(xx, yy))
    return first, second, third, fourth


@triton.jit
def _store(
    out: tl.tensor, places: tl.int32, totals: tl.tuple, pair: tl.tensor, is_due: tl.tensor
) -> tl.tuple:
    """Move some rows' totals to memory. A row past the end has only zeros, and so is not touched."""
    lane = tl.arange(0, _LANES)[None, :]
    i, j = pair // 128, pair % 128
    starts = (i, 2 * i, 3 * i, 4 * i, i + j, 2 * i + j, i + 2 * j, 2 * i + 2 * j)
    left: tl.tuple = ()
    for index in tl.static_range(len(totals)):
        start = tl.where(lane < _HALF, starts[2 * index], places + starts[2 * index + 1])
        place = 2 * index * places + start + lane % _HALF
        tl.atomic_add(out + place, totals[index], is_due & (totals[index] != 0), sem="relaxed")
        left += (tl.where(is_due, 0, totals[index]),)
    return left


@Kernel
def sum_powers(
    values: tl.tensor,
    stride: tl.int64,
    others: tl.tensor,
    other_stride: tl.int64,
    partners: tl.tensor,
    sums: tl.tensor,
    places: tl.int32,
    least: tl.int32,
    rows: tl.int32,
    trials: tl.int32,
    height: tl.constexpr,
) -> None:
    down = tl.cdiv(rows, height)
    row = tile_of(tl.program_id(0) % down, height)[:, None]
    first = tl.program_id(0) // down * SPAN
    own = values + row * stride
    other = others + tl.load(partners + row, row < rows, 0) * other_stride
    is_alone = own.to(tl.int64) == other.to(tl.int64)
    out = sums + row * _SUMS * places
    held = tl.zeros((height, 1), tl.int32)
    zeros = tl.zeros((height, _LANES), tl.int64)
    totals = (zeros, zeros, zeros, zeros)
    for start in range(first, tl.minimum(first + SPAN, trials), _DEPTH * _LANES):
        trial = start + tl.arange(0, _DEPTH)[:, None, None] * _LANES + tl.arange(0, _LANES)
        live = (row < rows) & (trial < trials)
        x_values = tl.load(own + trial, live, 0.0)
        y_values = tl.where(is_alone, x_values, tl.load(other + trial, live & ~is_alone, 0.0))
        x_left, x_position = _split(x_values)
        y_all, y_position = _split(y_values)
        y_position = tl.where(y_all == 0, x_position, y_position)
        pair = (x_position // _DIGIT - least) * 128 + (y_position // _DIGIT - least)
        while tl.max((x_left != 0).to(tl.int32)) > 0:
            chosen = tl.max(tl.max(tl.where(x_left != 0, pair, -1), 0), 1, keep_dims=True)
            chosen = tl.where(chosen < 0, held, chosen)
            totals = _store(out, places, totals, held, chosen != held)
            held = chosen
            is_due = pair == chosen
            x = _digits(tl.where(is_due, x_left, 0), x_position)
            totals = _add_powers(totals, x, tl.where(is_due, y_all, 0), y_position)
            x_left = tl.where(is_due, 0, x_left)
    _store(out, places, totals, held, row < rows)
