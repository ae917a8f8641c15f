"""Laying out and normalising each test's data in one kernel, for the tensor cores.

It takes the steps of `Bank.arrange` and `MaskedSums` in their order, so every number has their bits. A
value on the grid is then a whole number of 2^-46 (or 2^-54, for under 16 points), and is written as six
(or seven) signed bytes, its *limbs*. A byte times a mask of zeros and ones adds up exactly in int32.
"""

import weakref
from dataclasses import dataclass

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from gespi_torch.core.devices import tile_elements
from gespi_torch.kernels.backends.triton_cards import card_of
from gespi_torch.kernels.backends.triton_launch import Kernel, padded, tile_of, tiles
from gespi_torch.kernels.dispatch import OutOfReachError
from gespi_torch.kernels.draws.gpu_random import below
from gespi_torch.kernels.permutation.bank import Bank
from gespi_torch.kernels.permutation.question import Question
from gespi_torch.kernels.permutation.statistics import Welch, grid_step, is_ratio

# A test's terms, as in `MaskedSums`. SQUARES is the sum of them all, and OBSERVED the row of the bank.
FLOOR, SLOPE, OFFSET, BY_SQUARE, BY_SUM_SQUARED, BY_SUM, CONSTANT = map(tl.constexpr, range(7))
ERROR, SPREAD, SQUARES, EXTREMITY, OBSERVED, OBSERVED_REACHES, TERMS = map(tl.constexpr, range(7, 14))
TALLEST = 128  # rows of the bank in any kernel's tile
_WIDEST, _MOST_BYTES = 4096, 2**31
_banks: weakref.WeakKeyDictionary[Bank, tuple[Tensor, Tensor]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Limbs:
    """One tail of a batch of tests. The statistic's `kind` is "sum", "weighted" or "ratio"."""

    kind: str
    masks: Tensor  # [rows, pitch], both padded with zeros
    limbs: Tensor  # [tests, the values and for a ratio their squares, limbs from the lowest, pitch]
    terms: Tensor  # [tests, TERMS]
    counts: Tensor  # [tests], all zero


@triton.jit
def variance(s: tl.tensor, q: tl.tensor, terms: tl.tensor) -> tl.tensor:
    by_sum = s * tl.load(terms + BY_SUM_SQUARED) + tl.load(terms + BY_SUM)
    return by_sum * s + tl.load(terms + CONSTANT) + q * tl.load(terms + BY_SQUARE)


@triton.jit
def _on_grid(values: tl.tensor, per_step: tl.tensor, step: tl.tensor) -> tl.tensor:
    """Adding 1.5 * 2^52 rounds to the nearest whole number, and a half to the even one."""
    return (values * per_step + 6755399441055744.0 - 6755399441055744.0) * step


@triton.jit
def _power_of_two(exponent: tl.tensor) -> tl.tensor:
    return ((exponent + 1023) << 52).to(tl.float64, bitcast=True)


@triton.jit
def _write_limbs(
    out: tl.tensor, values: tl.tensor, live: tl.tensor, pitch: tl.int32, limbs: tl.constexpr
) -> None:
    """With 128 added to every limb, they are the plain bytes of one number."""
    whole = (values * 2.0 ** (8 * limbs - 2)).to(tl.int64) + 128 * (256**limbs // 255)
    for limb in tl.static_range(limbs):
        tl.store(out + limb * pitch, (((whole >> (8 * limb)) & 255) - 128).to(tl.int8), live)


@Kernel
def _prepare(
    x: tl.tensor,
    x_trial_stride: tl.int64,
    x_feature_stride: tl.int64,
    x_point_stride: tl.int64,
    y: tl.tensor,
    y_trial_stride: tl.int64,
    y_feature_stride: tl.int64,
    y_point_stride: tl.int64,
    row_keys: tl.tensor,
    key_stride: tl.int64,
    x_order: tl.tensor,
    y_order: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    masks: tl.tensor,
    rows: tl.int64,
    constants: tl.tensor,
    sign: tl.float64,
    out: tl.tensor,
    terms: tl.tensor,
    counts: tl.tensor,
    tests: tl.int64,
    features: tl.int64,
    pitch: tl.int32,
    kind: tl.constexpr,
    is_welch: tl.constexpr,
    paired: tl.constexpr,
    limbs: tl.constexpr,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    test = tile_of(tl.program_id(0), height)[:, None]
    live, position = test < tests, tl.arange(0, width)[None, :]
    trial, feature = test // features, test % features
    filled = live & (position < (n if paired else n + m))
    observed = below(tl.load(row_keys + trial * key_stride, live, 0), 0, rows)
    is_first = tl.load(masks + observed * pitch + position, filled, 0) != 0

    x += trial * x_trial_stride + feature * x_feature_stride
    y += trial * y_trial_stride + feature * y_feature_stride
    if paired:
        point = tl.load(x_order + trial * n + position, filled, 0)
        one = tl.load(x + point * x_point_stride, filled, 0.0).to(tl.float64) * sign
        other = tl.load(y + point * y_point_stride, filled, 0.0).to(tl.float64) * sign
        size = tl.max(tl.maximum(tl.abs(one), tl.abs(other)), 1, keep_dims=True)
        data = tl.where(is_first, one * 0.5 - other * 0.5, other * 0.5 - one * 0.5)
    else:
        before, is_second = tl.cumsum(is_first.to(tl.int32), 1), filled & ~is_first
        point = tl.load(x_order + trial * n + before - 1, is_first, 0)
        one = tl.load(x + point * x_point_stride, is_first, 0.0).to(tl.float64)
        point = tl.load(y_order + trial * m + position - before, is_second, 0)
        other = tl.load(y + point * y_point_stride, is_second, 0.0).to(tl.float64)
        data = tl.where(is_first, one, other) * sign
        low = tl.min(tl.where(filled, data, float("inf")), 1, keep_dims=True)
        high = tl.max(tl.where(filled, data, float("-inf")), 1, keep_dims=True)
        size = tl.maximum(high, -low)
        data = tl.where(filled, data - (low * 0.5 + high * 0.5), 0.0)

    step, per_step, per_point = tl.load(constants), tl.load(constants + 1), tl.load(constants + 2)
    exponent = 1021 - (tl.max(tl.abs(data), 1, keep_dims=True).to(tl.int64, bitcast=True) >> 52)
    scale = _power_of_two(exponent >> 1) * _power_of_two(exponent - (exponent >> 1))
    values = _on_grid(data * scale, per_step, step)
    if not paired:
        mean = _on_grid(tl.sum(values, 1, keep_dims=True) * per_point, 2.0**8, 2.0**-8)
        values = tl.where(filled, values - mean, 0.0)
    squares = _on_grid(values * values, per_step, step)
    out += test * (2 * limbs if kind == "ratio" else limbs) * pitch + position
    _write_limbs(out, values, live & (position < pitch), pitch, limbs)
    if kind == "ratio":
        _write_limbs(out + limbs * pitch, squares, live & (position < pitch), pitch, limbs)

    error = tl.minimum(size * 2.0**-51 * scale, 2.0**-30) + step
    total, all_squares = tl.sum(values, 1, keep_dims=True), tl.sum(squares, 1, keep_dims=True)
    s = tl.sum(tl.where(is_first, values, 0.0), 1, keep_dims=True)
    excess = s - total * tl.load(constants + 3)
    spread = all_squares - total * total * per_point
    floor = s - error * (2 * tl.minimum(n, m))
    terms += test * TERMS
    if kind == "weighted":
        weight = 1.0 / (tl.sqrt(tl.maximum(spread, step)) if is_welch else scale * 2.0**16)
        offset = (s - excess) * weight
        floor = floor * weight - offset
        tl.store(terms + SLOPE, weight, live)
        tl.store(terms + OFFSET, offset, live)
    if kind == "ratio":
        q = tl.sum(tl.where(is_first, squares, 0.0), 1, keep_dims=True)
        floor = _ratio_terms(
            terms, live, constants + 4, floor, s, q, total, all_squares, 8 * error + 8 * step
        )
        tl.store(terms + SQUARES, all_squares, live)
        tl.store(terms + OBSERVED, observed.to(tl.float64), live)
    tl.store(terms + FLOOR, floor, live)
    tl.store(terms + ERROR, error, live)
    tl.store(terms + SPREAD, spread, live)
    tl.store(terms + EXTREMITY, excess * tl.abs(excess) / (spread + step), live)
    tl.store(counts + test, 0, live)


@triton.jit
def _ratio_terms(
    terms: tl.tensor,
    live: tl.tensor,
    welch: tl.tensor,  # the fields of `Welch`
    lowest: tl.tensor,
    s: tl.tensor,
    q: tl.tensor,
    total: tl.tensor,
    all_squares: tl.tensor,
    error: tl.tensor,
) -> tl.tensor:
    """Stores the terms of a ratio, and gives its floor."""
    slope, by_square, by_sum_squared = tl.load(welch), tl.load(welch + 1), tl.load(welch + 2)
    per_second, second = tl.load(welch + 3), tl.load(welch + 4)
    offset, by_sum, slack = total * per_second, total * tl.load(welch + 5), error * tl.load(welch + 6)
    constant = (all_squares - total * total * per_second) * second + 2 * slack
    v = (s * by_sum_squared + by_sum) * s + constant + q * by_square
    d = lowest * slope - offset
    floor = d * tl.abs(d) / (v + tl.where(d > 0, slack, tl.where(d < 0, -slack, 0.0)))
    d = s * slope - offset
    tl.store(terms + OBSERVED_REACHES, (d * tl.abs(d) / v >= floor).to(tl.float64), live)
    tl.store(terms + SLOPE, slope, live)
    tl.store(terms + OFFSET, offset, live)
    tl.store(terms + BY_SQUARE, by_square, live)
    tl.store(terms + BY_SUM_SQUARED, by_sum_squared, live)
    tl.store(terms + BY_SUM, by_sum, live)
    tl.store(terms + CONSTANT, constant, live)
    return floor


def require_reach(bank: Bank) -> None:
    if not card_of(bank.device).multiplies_bytes:
        raise OutOfReachError("Triton has no int8 matrix product for this card")
    if bank.width > _WIDEST or (bank.rows + TALLEST) * _pitch(bank) > _MOST_BYTES:
        raise OutOfReachError(f"the groups have over {_WIDEST:,} points, or their masks would take over 2 GB")


def _pitch(bank: Bank) -> int:
    return padded(bank.width, 32) if bank.width <= 256 else 64 * tiles(bank.width, 64)


def _tables(bank: Bank) -> tuple[Tensor, Tensor]:
    """The masks as bytes, and the constants in the order that `_prepare` reads them."""
    if bank not in _banks:
        masks = bank.digits.new_zeros((TALLEST * tiles(bank.rows, TALLEST), _pitch(bank)), dtype=torch.int8)
        count = max(1, tile_elements(bank.device) // bank.width)
        for start in range(0, bank.rows, count):
            rows = slice(start, min(start + count, bank.rows))
            masks[rows, : bank.width] = bank.masks(rows)
        (n, m), step = bank.sizes, grid_step(bank)
        shares = (0, 0.5) if bank.paired else (1 / (n + m), n / (n + m))
        constants = np.array([step, 1 / step, *shares, *(Welch.of(n, m) if min(n, m) > 1 else ())])
        _banks[bank] = masks, torch.from_numpy(constants).to(bank.device)
    return _banks[bank]


def prepare(
    x: Tensor, y: Tensor, shuffled: tuple[Tensor, Tensor, Tensor], bank: Bank, question: Question, sign: int
) -> Limbs:
    """`shuffled` is from `Bank.shuffle`."""
    x, y = (group if group.itemsize >= 4 else group.float() for group in (x, y))
    (masks, constants), (row_keys, x_order, y_order) = _tables(bank), shuffled
    kind = (
        "ratio" if is_ratio(bank, str(question.statistic)) else "weighted" if question.familywise else "sum"
    )
    tests, pitch, limbs = x.shape[0] * x.shape[1], masks.shape[1], 6 if bank.width >= 16 else 7
    made = Limbs(
        kind,
        masks,
        limbs=masks.new_empty((tests, 2 if kind == "ratio" else 1, limbs, pitch)),
        terms=constants.new_empty((tests, TERMS.value)),
        counts=masks.new_empty(tests, dtype=torch.int64),
    )
    width = padded(pitch)
    height = max(1, 512 // width)
    _prepare(
        tiles(tests, height),
        x,
        *x.stride(),
        y,
        *y.stride(),
        row_keys,
        row_keys.stride(0),
        x_order.contiguous(),
        y_order.contiguous(),
        *bank.sizes,
        masks=masks,
        rows=bank.rows,
        constants=constants,
        sign=float(sign),
        out=made.limbs,
        terms=made.terms,
        counts=made.counts,
        tests=tests,
        features=x.shape[1],
        pitch=pitch,
        kind=kind,
        is_welch=kind == "weighted" and question.statistic == "welch",
        paired=bank.paired,
        limbs=limbs,
        height=height,
        width=width,
        warps=max(4, width // 256),
    )
    return made
