"""The tally in Numba: NumPy sorts each row, which is then merged with its bins; sums use wide integers."""

from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from gespi_torch.kernels.backends.numba_jit import inner, jit
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.dispatch import OutOfReachError
from gespi_torch.kernels.tally.layout import DIGIT, DIGIT_MASK, LIMIT, POWERS, UNIT, places, width_after

_SORTED_AT_ONCE = 2**16
_STEP = DIGIT // 4  # a mantissa is shifted by fewer bits than this, so it stays within one word
_WORDS = 5  # hold a product of four such mantissas, summed over any number of trials
_PIECES = 10  # digits that hold it for up to 2^44 trials
_SUMS = len(POWERS)
_ONE = 1023 << 52  # the bits of 1.0


@inner
def _append(bits: np.ndarray, counts: np.ndarray, size: int, value: int, count: int, dropped: int) -> int:
    """Add a value, no smaller than any before it, to the last bin or as a new one. Gives the new size."""
    if size and value >> dropped == bits[size - 1] >> dropped:
        counts[size - 1] += count
        return size
    bits[size], counts[size] = value, count
    return size + 1


@inner
def _too_fine(bits: np.ndarray, size: int, dropped: int) -> bool:
    bins = 1
    for index in range(1, size):
        bins += (bits[index] ^ bits[index - 1]) >> dropped != 0
    return bins > LIMIT


@jit
def _merge(
    ordered: np.ndarray,
    old_lowest: np.ndarray,
    old_counts: np.ndarray,
    lowest: np.ndarray,
    counts: np.ndarray,
    dropped: np.ndarray,
) -> int:
    """`lowest` receives the bits of its floats. Gives the most bins in a row."""
    trials, old_width = ordered.shape[1], old_counts.shape[1]
    bits, weights = np.empty(trials + old_width, np.int64), np.empty(trials + old_width, np.int64)
    width = 0
    for row in range(len(ordered)):
        size = old = new = 0
        while True:
            has_old = old < old_width and old_counts[row, old] > 0
            if has_old and (new == trials or old_lowest[row, old] <= ordered[row, new]):
                value, count = old_lowest[row, old], old_counts[row, old]
                old += 1
            elif new < trials:
                value, start = ordered[row, new], new
                while new < trials and ordered[row, new] == value:
                    new += 1
                count = new - start
            else:
                break
            unsigned_zero = int(np.float64(value + 0.0).view(np.int64))
            size = _append(bits, weights, size, unsigned_zero, count, dropped[row])
        while size > LIMIT and _too_fine(bits, size, dropped[row]):
            dropped[row] += 1
        kept = 0
        for index in range(size):
            kept = _append(lowest[row], counts[row], kept, bits[index], weights[index], dropped[row])
        width = max(width, kept)
    return width


def count_values(
    values: Tensor, lowest: Tensor, counts: Tensor, dropped: Tensor, highest: Tensor, nan: Tensor, first: int
) -> tuple[Tensor, ...]:
    rows, room = values.numpy(), width_after(values, counts)
    new_dropped, largest = dropped.numpy().copy(), np.empty(len(rows))
    merged: list[tuple[slice, np.ndarray]] = []

    def merge(part: slice) -> None:
        ordered = np.sort(rows[part])
        largest[part] = ordered[:, -1] + 0.0
        if np.isnan(largest[part]).any():
            raise OutOfReachError("a value is NaN")
        old_lowest, old_counts = (np.ascontiguousarray(x.numpy()[part]) for x in (lowest, counts))
        bins = np.zeros((2, len(ordered), room), np.int64)
        width = _merge(ordered, old_lowest, old_counts, bins[0], bins[1], new_dropped[part])
        merged.append((part, bins[..., :width].copy()))

    in_parallel(merge, len(rows), most=_SORTED_AT_ONCE // rows.shape[1])
    joined = np.zeros((2, len(rows), max(bins.shape[2] for _, bins in merged)), np.int64)
    for part, bins in merged:
        joined[:, part, : bins.shape[2]] = bins
    arrays = joined[0].view(np.float64), joined[1], new_dropped
    return *map(torch.from_numpy, arrays), highest.maximum(torch.from_numpy(largest)), nan


@intrinsic
def _add_product(typing: Any, totals: Any, row: Any, factors: Any) -> Any:
    """Add the product of a tuple of words to a row of a contiguous array, which is one wide integer."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def product(words: list[Any]) -> Any:
            if len(words) == 1:
                return words[0]
            wide = ir.IntType(64 * len(words))
            return builder.mul(*(builder.zext(product(half), wide) for half in (words[::2], words[1::2])))

        words = [builder.extract_value(arguments[2], index) for index in range(len(factors))]
        wide = ir.IntType(64 * (len(words) + 1))
        data = context.make_array(totals)(context, builder, arguments[0]).data
        start = builder.gep(data, [builder.mul(arguments[1], arguments[1].type(_WORDS))])
        address = builder.bitcast(start, wide.as_pointer())
        total = builder.add(builder.load(address, align=8, typ=wide), builder.zext(product(words), wide))
        builder.store(total, address, align=8)

    return types.none(totals, types.int64, factors), emit


@inner
def _split(bits: int, least: int) -> tuple[int, int]:
    """A value's magnitude as a word, or 0 if it is not finite; and its steps above the scale `least`."""
    exponent = (bits >> 52) & 2047
    mantissa = (bits & (2**52 - 1)) | ((exponent > 0) << 52)
    if exponent == 2047 or mantissa == 0:
        return 0, 0
    position = np.uint32(max(exponent, 1) + 1)
    steps = int(np.int64(position // np.uint32(_STEP)))
    return mantissa << (int(position) - steps * _STEP), steps - 4 * least


@inner
def _spill(totals: np.ndarray, sums: np.ndarray) -> None:
    """Move the wide integers into digits. Their rows go by steps, then by sign, then by power."""
    for row in range(len(totals)):
        if not (totals[row, 0] | totals[row, 1] | totals[row, 2] | totals[row, 3] | totals[row, 4]):
            continue
        steps, sign = row // (2 * _SUMS), 1 - 2 * (row // _SUMS % 2)
        for piece in range(_PIECES):
            word, shift = piece * DIGIT // 64, piece * DIGIT % 64
            digit = totals[row, word] >> shift
            if shift + DIGIT > 64:
                digit = (digit & ((1 << (64 - shift)) - 1)) | (totals[row, word + 1] << (64 - shift))
            sums[row % _SUMS, steps // 4 + piece] += sign * ((digit & DIGIT_MASK) << (steps % 4 * _STEP))
        for word in range(_WORDS):
            totals[row, word] = 0


@inner
def _add_rates(x: np.ndarray, y: np.ndarray, least: int, sums: np.ndarray) -> bool:
    """If both rows hold only 0 and 1, their sums are two counts. Says whether they do."""
    ones = both = others = 0
    for trial in range(len(x)):
        ones += x[trial] == _ONE
        both += (x[trial] & y[trial]) == _ONE
        others += ((x[trial] != 0) & (x[trial] != _ONE)) | ((y[trial] != 0) & (y[trial] != _ONE))
    if others or not ones:
        return others == 0
    for index in range(_SUMS):
        p, q = POWERS[index]
        position = (p + q) * (UNIT - DIGIT * least)
        sums[index, position // DIGIT] = (both if q else ones) << position % DIGIT
    return True


@jit
def _sum_powers(
    bits: np.ndarray, rows: np.ndarray, partners: np.ndarray, trials: int, least: int, sums: np.ndarray
) -> None:
    """`rows` and `partners` say where each row begins in `bits`."""
    totals = np.zeros((4 * (sums.shape[2] - _PIECES) * 2 * _SUMS, _WORDS), np.int64)
    for row in range(len(rows)):
        own, other = bits[rows[row] : rows[row] + trials], bits[partners[row] : partners[row] + trials]
        if _add_rates(own, other, least, sums[row]):
            continue
        is_alone = rows[row] == partners[row]
        for trial in range(trials):
            x_bits, y_bits = own[trial], other[trial]
            x, x_steps = _split(x_bits, least)
            if x == 0:
                continue
            i, x_sign = x_steps * 2 * _SUMS, (x_bits < 0) * _SUMS
            _add_product(totals, i + x_sign, (x,))
            _add_product(totals, 2 * i + 1, (x, x))
            _add_product(totals, 3 * i + x_sign + 2, (x, x, x))
            _add_product(totals, 4 * i + 3, (x, x, x, x))
            if is_alone:
                continue
            y, y_steps = _split(y_bits, least)
            j, y_sign = y_steps * 2 * _SUMS, (y_bits < 0) * _SUMS
            _add_product(totals, i + j + (x_sign ^ y_sign) + 4, (x, y))
            _add_product(totals, 2 * i + j + y_sign + 5, (x, y, x))
            _add_product(totals, i + 2 * j + x_sign + 6, (y, x, y))
            _add_product(totals, 2 * i + 2 * j + 7, (x, y, x, y))
        _spill(totals, sums[row])


def _flat_bits(values: Tensor) -> tuple[np.ndarray, int]:
    """The rows' bits as one contiguous array, gaps and all, and the distance from row to row."""
    values = values if values.stride(1) == 1 else values.contiguous()
    length = (len(values) - 1) * values.stride(0) + values.shape[1]
    return values.as_strided((length,), (1,)).numpy().view(np.int64), values.stride(0)


def sum_powers(values: Tensor, partners: Tensor, others: Tensor, scales: range) -> Tensor:
    if others is not values:
        raise OutOfReachError("the partners are in another tensor")
    bits, stride = _flat_bits(values)
    starts, partner_starts = np.arange(len(values)) * stride, partners.numpy() * stride
    sums = np.zeros((len(values), _SUMS, places(scales)), np.int64)

    def add(part: slice) -> None:
        _sum_powers(bits, starts[part], partner_starts[part], values.shape[1], scales.start, sums[part])

    in_parallel(add, len(values))
    alone = starts == partner_starts
    for index, (p, q) in enumerate(POWERS):
        sums[alone, index] = sums[alone, POWERS.index((p + q, 0))]
    return torch.from_numpy(sums)


@jit
def _exponents(bits: np.ndarray, stride: int, trials: int, least: np.ndarray, most: np.ndarray) -> None:
    for row in range(len(least)):
        low, high = 2046, 0
        for trial in range(trials):
            magnitude = bits[np.uint64(row * stride + trial)] & (2**63 - 1)
            exponent = magnitude >> 52
            low = min(low, exponent if magnitude else 2046)
            high = max(high, exponent if exponent < 2047 else 0)
        least[row], most[row] = low, high


def scales(values: Tensor) -> tuple[Tensor, Tensor]:
    least, most = np.empty((2, len(values)), np.int64)
    _exponents(*_flat_bits(values), values.shape[1], least, most)
    return torch.from_numpy((least + 1) // DIGIT), torch.from_numpy((most + 1) // DIGIT)
