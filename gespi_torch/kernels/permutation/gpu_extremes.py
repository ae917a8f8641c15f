"""Counting each test's extreme rows. A program reads its tests' limbs once, and streams the bank past them.

For a sum, one int32 accumulator gives the exact sign of sum - floor: it takes the limbs from the lowest up,
and is shifted down between them, which floors and so keeps the sign.

For a ratio, the top three limbs of the values and of their squares give d|d| - floor * v in float32, with
a proven bound on its error. Only a test with a row within that bound is worked out in float64, for that
tile. The observed row is always so near, so its verdict comes with the terms.

Groups too wide for shared memory are read again for each tile, and compared in float64.
"""

import triton
import triton.language as tl
from torch import Tensor

from gespi_torch.kernels.backends.triton_cards import card_of
from gespi_torch.kernels.backends.triton_launch import Kernel, tile_of, tiles
from gespi_torch.kernels.permutation import gpu_limbs as at
from gespi_torch.kernels.permutation.bank import Bank
from gespi_torch.kernels.permutation.gpu_products import segment_length, statistics
from gespi_torch.kernels.permutation.question import Question

_STRIDE = tl.constexpr(512)  # rows between two looks at whether every test has reached its limit


@triton.jit
def _reaching_sums(held: tl.tuple, masks: tl.tensor, floor: tl.tensor) -> tl.tensor:
    """`floor` is in the limbs' unit. It is taken away in three parts, each of which fits int32."""
    sums = tl.zeros((floor.shape[0], masks.shape[1]), tl.int32) - (floor & 0xFFFFFF).to(tl.int32)
    for limb in tl.static_range(len(held)):
        if limb == 3:
            sums -= ((floor >> 24) & 0xFFFF).to(tl.int32)
        if limb == 5:
            sums -= (floor >> 40).to(tl.int32)
        sums = tl.dot(held[limb], masks, sums, out_dtype=tl.int32) >> 8
    return sums >= 0


@triton.jit
def _screen_terms(terms: tl.tensor, n: tl.int32) -> tl.tuple:
    """In float32: the coefficients of d and of floor * v, and two numbers that bound the screen's error.

    Three limbs leave out less than 0.51 * 2^-22 of each of the n values, and of their squares. No q is
    above the sum of all squares, and no |s| above the root of n times that. 2^-21 is eight float32
    roundings, more than any term below goes through. So d and v are off by at most `in_d` and `in_v`,
    and d|d| - floor * v by 2 |d| in_d + in_d^2 + |floor| in_v.
    """
    floor, slope, offset = tl.load(terms + at.FLOOR), tl.load(terms + at.SLOPE), tl.load(terms + at.OFFSET)
    by_square, by_sum_squared = tl.load(terms + at.BY_SQUARE), tl.load(terms + at.BY_SUM_SQUARED)
    by_sum, constant = tl.load(terms + at.BY_SUM), tl.load(terms + at.CONSTANT)
    left_out, most_q = n.to(tl.float64) * (33 * 2.0**-28), tl.load(terms + at.SQUARES)
    most_s = tl.sqrt((most_q + 2.0**-30) * n) + left_out
    in_s, in_q = left_out + most_s * 2.0**-21, left_out + (most_q + left_out) * 2.0**-21
    in_d = slope * in_s + tl.abs(offset) * 2.0**-21
    in_v = tl.abs(by_square) * in_q + (2 * tl.abs(by_sum_squared) * most_s + tl.abs(by_sum)) * in_s
    in_v += tl.abs(constant) * 2.0**-21
    margin = (
        in_d * in_d + tl.abs(floor) * in_v
    ) * 1.125 + 2.0**-100  # room for its own rounding, and underflow
    doubles = slope, offset, floor * by_square, floor * by_sum_squared, floor * by_sum, floor * constant
    return [x.to(tl.float32) for x in doubles] + [x.to(tl.float32) for x in (2.25 * in_d, margin)]


@triton.jit
def _rough_sums(low: tl.tensor, middle: tl.tensor, high: tl.tensor, masks: tl.tensor) -> tl.tensor:
    sums = tl.dot(high, masks, out_dtype=tl.int32)
    sums = tl.dot(middle, masks, sums << 8, out_dtype=tl.int32)
    return tl.dot(low, masks, sums << 8, out_dtype=tl.int32).to(tl.float32) * 2.0**-22


@triton.jit
def _screen(held: tl.tuple, masks: tl.tensor, screen_terms: tl.tuple) -> tl.tuple:
    """Where a ratio seems to reach its floor, and where that is too near to tell."""
    slope, offset, by_square, by_sum_squared, by_sum, constant, margin_by_d, margin = screen_terms
    s, q = _rough_sums(held[0], held[1], held[2], masks), _rough_sums(held[3], held[4], held[5], masks)
    d = s * slope - offset
    gap = d * tl.abs(d) - ((s * by_sum_squared + by_sum) * s + constant + q * by_square)
    return gap >= 0, tl.abs(gap) <= tl.abs(d) * margin_by_d + margin


@Kernel
def _count_extremes(
    all_limbs: tl.tensor,
    all_terms: tl.tensor,
    counts: tl.tensor,
    limits: tl.tensor,
    order: tl.tensor,
    is_ordered: tl.int32,
    tests: tl.int64,
    masks: tl.tensor,
    rows: tl.int32,
    length: tl.int32,
    n: tl.int32,
    steps: tl.int32,
    kind: tl.constexpr,
    is_held: tl.constexpr,
    limbs: tl.constexpr,
    height: tl.constexpr,
    span: tl.constexpr,
    depth: tl.constexpr,
) -> None:
    segments, pitch = tl.cdiv(rows, length), steps * depth
    test = tile_of(tl.program_id(0) // segments, height)
    is_open = test < tests
    test = tl.where(
        is_ordered != 0, tl.load(order + test, is_open & (is_ordered != 0), 0), tl.minimum(test, tests - 1)
    )
    limit = tl.load(limits + test)
    is_open &= limit > 0
    start = tl.program_id(0) % segments * length
    stop = tl.minimum(start + length, rows)
    terms, position = all_terms + test[:, None] * at.TERMS, tl.arange(0, depth)
    floor, found = tl.load(terms + at.FLOOR), tl.zeros((height,), tl.int32)
    observed = tl.full((height, 1), -1, tl.int32)
    if is_held and kind == "sum":
        own = all_limbs + test[:, None] * (limbs * depth) + position[None, :]
        held = [tl.load(own + limb * depth, is_open[:, None], 0) for limb in (0, 1, 2, 3, 4, 5, 6)[:limbs]]
        whole_floor = tl.ceil(floor * 2.0 ** (8 * limbs - 2)).to(tl.int64)
    elif is_held:
        own = all_limbs + (test[:, None] * 2 * limbs + limbs - 3) * depth + position[None, :]
        held = [
            tl.load(own + limb * depth, is_open[:, None], 0)
            for limb in (0, 1, 2, limbs, limbs + 1, limbs + 2)
        ]
        screen_terms = _screen_terms(terms, n)
        observed = tl.load(terms + at.OBSERVED).to(tl.int32)
        found = tl.load(all_terms + test * at.TERMS + at.OBSERVED_REACHES, start == 0, 0.0).to(tl.int32)

    while (start < stop) & (tl.max(is_open.to(tl.int32)) > 0):
        for first in range(start, tl.minimum(start + _STRIDE, stop), span):
            row = first + tl.arange(0, span)
            counted = (row[None, :] < rows) & (row[None, :] != observed)
            if is_held:
                tile = tl.load(masks + row[None, :] * depth + position[:, None])
            if not is_held:
                values = statistics(
                    all_limbs, all_terms, test, is_open, masks, row, pitch, kind, limbs, depth
                )
                found += tl.sum((counted & (values >= floor)).to(tl.int32), 1)
            elif kind == "sum":
                found += tl.sum((counted & _reaching_sums(held, tile, whole_floor)).to(tl.int32), 1)
            else:
                reaches, is_near = _screen(held, tile, screen_terms)
                marks = tl.sum(tl.where(counted, reaches + is_near * 2 * span, 0), 1)
                unsure = is_open & (marks >= 2 * span)
                found += tl.where(unsure, 0, marks)
                if tl.max(unsure.to(tl.int32)) > 0:
                    for part in range(first, first + span, 32):
                        some = part + tl.arange(0, 32)
                        values = statistics(
                            all_limbs, all_terms, test, unsure, masks, some, depth, kind, limbs, 32
                        )
                        again = unsure[:, None] & (some[None, :] < rows) & (some[None, :] != observed)
                        found += tl.sum((again & (values >= floor)).to(tl.int32), 1)
        is_open &= tl.atomic_add(counts + test, found.to(tl.int64), is_open, sem="relaxed") + found < limit
        found = tl.zeros((height,), tl.int32)
        start += _STRIDE


def count_tail(made: at.Limbs, limits: Tensor, bank: Bank, question: Question) -> Tensor:
    """`[trials, features]`, as `limits` is. Each count is exact, or else at least its limit."""
    tests, _, limbs, pitch = made.limbs.shape
    is_held = pitch <= 256
    depth, order = pitch if is_held else 64, limits
    if question.stops_early:  # tests that are about as extreme stop at about the same time
        order = made.terms[:, at.EXTREMITY.value].masked_fill(limits.flatten() == 0, -float("inf")).argsort()
    room = card_of(bank.device).shared_bytes
    is_roomy = room >= 96 * 1024
    height, span = (32, 128) if is_held and is_roomy else (16, 64) if is_held else (32, 64)
    length = segment_length(bank.rows, _STRIDE.value, tiles(tests, height))
    _count_extremes(
        tiles(tests, height) * tiles(bank.rows, length),
        made.limbs,
        made.terms,
        made.counts,
        limits,
        order,
        is_ordered=int(question.stops_early),
        tests=tests,
        masks=made.masks,
        rows=bank.rows,
        length=length,
        n=bank.sizes[0],
        steps=pitch // depth,
        kind=made.kind,
        is_held=is_held,
        limbs=limbs,
        height=height,
        span=span,
        depth=depth,
        warps=8 if is_roomy else 4,
        stages=2 if (limbs * height + 3 * span) * depth < room else 1,  # the next masks load meanwhile
    )
    return made.counts.view(limits.shape)
