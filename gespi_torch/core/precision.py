"""Ties that the type of a number would lose.

In float32, 0.1 + 0.2 misses 0.3 by far more than the rounding that float64 arithmetic allows for, and 0.7 is
below float64's 0.7. Whole numbers past 2^53 run together in float64.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core.tensors import EXACT_WHOLE, concatenate

_PROBED = 12  # the values of a sample that decide whether the rest are looked at
_SHARE = 0.75  # of a sample's values; about a tenth of arbitrary ones pass for short by chance


def comparable(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Two sets of numbers in the type in which to compare them: the coarser, if both are floats."""
    if first.dtype == second.dtype:
        return first, second
    if not (first.is_floating_point() and second.is_floating_point()):
        dtype = torch.float64 if first.is_floating_point() or second.is_floating_point() else torch.int64
    elif first.itemsize == second.itemsize:  # float16 and bfloat16
        dtype = torch.float32
    else:
        dtype = first.dtype if first.itemsize < second.itemsize else second.dtype
    return first.to(dtype), second.to(dtype)


def in_finer_type(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Two pools of floats in one type, float32 or finer, in which their short numbers still tie."""
    if first.dtype != second.dtype and first.numel() and second.numel():
        flat = restored(first.flatten(), second.flatten())
        first, second = flat[0].view(first.shape), flat[1].view(second.shape)
    dtype = torch.promote_types(torch.promote_types(first.dtype, second.dtype), torch.float32)
    return first.to(dtype), second.to(dtype)


def near_zero(*samples: Tensor) -> list[Tensor]:
    """Whole numbers too large for float64, less the least of them. For methods that a shift leaves alone."""
    filled = [x for x in samples if x.numel()]
    if not filled or any(x.dtype != torch.int64 for x in filled):
        return list(samples)
    low, high = min(int(x.min()) for x in filled), max(int(x.max()) for x in filled)
    if max(high, -low) <= EXACT_WHOLE or high - low >= 2**63:
        return list(samples)
    return [x - low for x in samples]


def restored(*groups: Tensor) -> list[Tensor]:
    """Groups `[..., size]` of one sample, with the short numbers that a narrow type rounded put back.

    A sample is restored only if most of its rounded values are short decimals, or most are fractions with
    small denominators. Measurements that use all their digits have no ties to lose, and stay as they are.
    """
    narrow = [x.dtype for x in groups if x.is_floating_point() and x.itemsize < 8 and x.numel()]
    if not narrow:
        return list(groups)
    stored_as = max(narrow, key=lambda dtype: torch.finfo(dtype).eps)
    alike = len({x.dtype for x in groups}) == 1
    points = concatenate(*(x if alike else x.double() for x in groups))
    rows = points.reshape(-1, points.shape[-1])
    if not len(rows):
        return list(groups)
    probe = rows[:, :: max(1, rows.shape[1] // _PROBED)]
    likely = _likely(_Rounded(probe, stored_as), probed_all=probe.shape == rows.shape)
    if not likely.any():
        return list(groups)
    chosen = torch.as_tensor(likely, device=rows.device)
    sample = _Rounded(rows[chosen], stored_as)
    meant = _meant(sample)
    if np.array_equal(meant, sample.values):
        return list(groups)
    rows = rows.to(torch.float64, copy=True)
    rows[chosen] = torch.as_tensor(meant, device=rows.device)
    return list(rows.view(points.shape).split([x.shape[-1] for x in groups], -1))


class _Rounded:
    """Rows of values, and the gap from each to the next that their type holds."""

    def __init__(self, rows: Tensor, stored_as: torch.dtype) -> None:
        rows = rows.cpu()
        self.values = rows.double().numpy()
        # A value that the narrow type cannot hold came from a wider one.
        self.is_narrow = (rows.to(stored_as).double().numpy() == self.values) & np.isfinite(self.values)
        self.finite = np.where(self.is_narrow, self.values, 0)
        self.gap = np.ldexp(torch.finfo(stored_as).eps, np.frexp(self.finite)[1] - 1)


def _decimals(sample: _Rounded) -> np.ndarray:
    """The decimal that rounds to each value, among those four gaps apart or more; else NaN."""
    places = np.floor(-np.log10(4 * sample.gap))
    scale = 10.0 ** np.abs(places)
    small, large = np.rint(sample.finite * scale) / scale, np.rint(sample.finite / scale) * scale
    nearest = np.where(places >= 0, small, large)
    return np.where(np.abs(nearest - sample.finite) <= sample.gap / 2, nearest, np.nan)


def _fractions(sample: _Rounded) -> np.ndarray:
    """The simple fraction within a few roundings of each value, as 9 * 0.1 or a mean is; else NaN.

    It is the last convergent of the value's continued fraction whose denominator is small for the gap.
    """
    size = np.abs(sample.finite).ravel()
    largest = np.sqrt(1 / (8 * sample.gap)).ravel()
    whole = np.floor(size)
    top, bottom = whole.copy(), np.ones_like(size)
    places = np.flatnonzero(size > whole)
    rest, earlier_top, earlier_bottom = (size - whole)[places], np.ones(len(places)), np.zeros(len(places))
    while len(places):
        term, rest = np.divmod(1 / rest, 1)
        next_top, next_bottom = term * top[places] + earlier_top, term * bottom[places] + earlier_bottom
        earlier_top, earlier_bottom = top[places], bottom[places]
        fits = next_bottom <= largest[places]
        top[places[fits]], bottom[places[fits]] = next_top[fits], next_bottom[fits]
        more = fits & (rest > 0)
        places, rest = places[more], rest[more]
        earlier_top, earlier_bottom = earlier_top[more], earlier_bottom[more]
    nearest = np.copysign((top / bottom).reshape(sample.gap.shape), sample.finite)
    return np.where(np.abs(nearest - sample.finite) <= 1.5 * sample.gap, nearest, np.nan)


_KINDS: tuple[Callable[[_Rounded], np.ndarray], ...] = (_fractions, _decimals)


def _likely(probe: _Rounded, probed_all: bool) -> np.ndarray:
    """The rows that are worth a full look."""
    if probed_all:
        return np.ones(len(probe.values), bool)
    misses = [(np.isnan(kind(probe)) & probe.is_narrow).mean(1) for kind in _KINDS]
    return np.minimum(*misses) <= 0.5


def _meant(sample: _Rounded) -> np.ndarray:
    """Each row under the kind of short number that explains most of it, if one does."""
    values, best = sample.values, sample.values
    spread = np.ptp(sample.finite, axis=1, keepdims=True)
    # A row that was widened from a 16-bit type has lost nothing in this one.
    was_widened = (sample.finite % (sample.gap * 2**13) == 0).all(1, keepdims=True)
    fewest_misses = np.where(was_widened, 0, np.inf)
    for kind in _KINDS:
        short = kind(sample)
        is_short = sample.is_narrow & ~np.isnan(short)
        moves = np.where(is_short, np.abs(short - sample.finite), 0)
        # Values that were stored exactly, such as zeros, say nothing about the rest.
        rounded = (moves > 0).sum(1, keepdims=True)
        misses = (sample.is_narrow & ~is_short).sum(1, keepdims=True)
        # Where a whole sample lies within a few gaps, its last bits are all that it has.
        is_slight = 16 * moves.max(1, keepdims=True) <= spread
        wins = (rounded >= _SHARE * (rounded + misses)) & is_slight & (misses < fewest_misses)
        best = np.where(wins, np.where(is_short, short, values), best)
        fewest_misses = np.where(wins, misses, fewest_misses)
    return best
