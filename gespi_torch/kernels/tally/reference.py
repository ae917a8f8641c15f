"""The tally in plain torch: sort and count runs; multiply digit by digit. No size depends on a value."""

import torch
from torch import Tensor

from gespi_torch.core.devices import tile_elements
from gespi_torch.kernels.tally.layout import (
    DIGIT,
    DIGIT_MASK,
    LIMIT,
    NO_TRIAL,
    POWERS,
    SCALES,
    places,
    width_after,
)

_LARGEST = 2**63 - 1


def count_values(
    values: Tensor, lowest: Tensor, counts: Tensor, dropped: Tensor, highest: Tensor, nan: Tensor, first: int
) -> tuple[Tensor, ...]:
    trials = torch.arange(first, first + values.shape[1], device=values.device)
    nan = nan.minimum(torch.where(values.isnan(), trials, NO_TRIAL).amin(1))
    values = torch.where(values.isnan() | (values == 0), 0.0, values)
    highest = highest.maximum(values.amax(1))

    old = torch.where(counts > 0, lowest, values[:, :1])  # padding joins a bin, and adds nothing to it
    ordered, order = torch.cat([old, values], 1).sort(1)
    weights = torch.cat([counts, torch.ones_like(values, dtype=torch.int64)], 1).gather(1, order)
    bits = ordered.view(torch.int64)
    differ = bits[:, 1:] ^ bits[:, :-1]
    differ = torch.where(differ < 0, _LARGEST, differ)
    if differ.shape[1] >= LIMIT:
        too_fine = differ.topk(LIMIT, sorted=False).values.amin(1, keepdim=True)
        dropped = dropped.maximum((too_fine >> torch.arange(63, device=values.device) > 0).sum(1))

    bins = _from_zero((differ >> dropped[:, None] > 0).cumsum(1))
    numbers = torch.arange(width_after(values, counts) + 1, device=values.device)
    starts = torch.searchsorted(bins, numbers.repeat(len(bins), 1))
    counts = _from_zero(weights.cumsum(1)).gather(1, starts).diff()
    lowest = ordered.gather(1, starts[:, :-1].clamp(max=ordered.shape[1] - 1))
    return torch.where(counts > 0, lowest, 0.0), counts, dropped, highest, nan


def _from_zero(sums: Tensor) -> Tensor:
    return torch.nn.functional.pad(sums, (1, 0))


def _split(values: Tensor) -> tuple[Tensor, Tensor]:
    """The three signed digits of each value along a new first axis, and its scale."""
    bits = torch.where(values.isfinite(), values, 0.0).view(torch.int64)
    exponent = (bits >> 52) & 2047
    mantissa = (bits & (2**52 - 1)) + (exponent > 0) * 2**52
    position = exponent.clamp(min=1) + 1
    shift = position % DIGIT
    low = ((mantissa & DIGIT_MASK) << shift) & DIGIT_MASK
    rest = mantissa >> (DIGIT - shift)
    digits = torch.stack([low, rest & DIGIT_MASK, rest >> DIGIT])
    return torch.where(bits < 0, -digits, digits), position // DIGIT


def _times(first: Tensor, second: Tensor) -> Tensor:
    """Carried, so that only the last digit has a sign."""
    product = first.new_zeros((len(first) + len(second), *first.shape[1:]))
    for place, digit in enumerate(first):
        product[place : place + len(second)].addcmul_(second, digit)
    digits = product.unbind()
    for place in range(len(digits) - 1):
        digits[place + 1].add_(digits[place] >> DIGIT)
    product[:-1] &= DIGIT_MASK
    return product


def sum_powers(values: Tensor, partners: Tensor, others: Tensor, scales: range) -> Tensor:
    sums = partners.new_zeros((len(values), len(POWERS), places(scales)))
    step = max(1, tile_elements(values.device) // max(1, 8 * len(values)))
    for start in range(0, values.shape[1], step):
        x, x_scale = _split(values[:, start : start + step])
        y, y_scale = _split(others[partners, start : start + step])
        x_scale, y_scale = ((scale - scales.start).clamp(0, len(scales) - 1) for scale in (x_scale, y_scale))
        xx, yy = _times(x, x), _times(y, y)
        factors = [(x, xx), (xx, xx), (x, y), (y, xx), (x, yy), (xx, yy)]
        terms = [x, xx, *(_times(*two) for two in factors)]
        for index, ((p, q), digits) in enumerate(zip(POWERS, terms, strict=True)):
            offsets = torch.arange(len(digits), device=values.device)[:, None]
            place = (p * x_scale + q * y_scale)[:, None] + offsets
            sums[:, index].scatter_add_(1, place.flatten(1), digits.transpose(0, 1).flatten(1))
    return sums


def scales(values: Tensor) -> tuple[Tensor, Tensor]:
    counts = values.isfinite() & (values != 0)
    scale = (((values.view(torch.int64) >> 52) & 2047) + 1) // DIGIT
    return torch.where(counts, scale, SCALES[-1]).amin(1), torch.where(counts, scale, 0).amax(1)
