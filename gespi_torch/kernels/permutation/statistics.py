"""The built-in permutation statistics, as functions of masked sums."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float64
from torch import Tensor

from gespi_torch.kernels.arithmetic import exact_product, square_root
from gespi_torch.kernels.permutation.bank import Bank
from gespi_torch.kernels.permutation.family import Precision, ratio_floor, weighted_floor

Part = tuple[slice | Tensor, slice | Tensor]
"""Some trials, and some of their features."""


class Welch(NamedTuple):
    """What Welch's statistic takes from the sizes of two unequal groups.

    With s the first group's sum and q the sum of its squares, the difference of the means is
    d = s * slope - offset, and its squared standard error is
    v = (s * by_sum_squared + by_sum) * s + constant + q * by_square. The statistic is d|d|/v.
    """

    slope: float
    by_square: float
    by_sum_squared: float
    per_second: float  # 1/m
    second: float  # the share of the second group's squares in v
    by_total: float  # by_sum, for each unit of the total
    per_error: float  # how far v moves with the data

    @classmethod
    def of(cls, n: int, m: int) -> "Welch":
        first, second = 1 / (n * (n - 1)), 1 / (m * (m - 1))
        return cls(
            slope=1 / n + 1 / m,
            by_square=first - second,
            by_sum_squared=-first / n - second / m,
            per_second=1 / m,
            second=second,
            by_total=2 * second / m,
            per_error=1 / (n - 1) + 1 / (m - 1),
        )


def grid_step(bank: Bank) -> float:
    return 2.0 ** (bank.width.bit_length() - 51)


def is_ratio(bank: Bank, name: str) -> bool:
    """With equal groups or pairs, both statistics rise with the first group's sum, and need no squares."""
    return name == "welch" and bank.sizes[0] != bank.sizes[1]


def _on_grid(values: Tensor, step: float) -> Tensor:
    return values.mul_(1 / step).round_().mul_(step)


def _power_of_two(exponent: Tensor) -> Tensor:
    """Made from its bits, since pow need not be exact."""
    return ((exponent + 1023) << 52).view(torch.float64)


def _normalised(data: Tensor, paired: bool, step: float) -> tuple[Tensor, Tensor, Tensor]:
    """The data on the grid, the factor that they were scaled by, and how far off each may be."""
    low, high = data.amin(-1, keepdim=True), data.amax(-1, keepdim=True)
    size = torch.maximum(high, -low)
    if paired:
        first, second = (data * 0.5).chunk(2, -1)
        data = first - second
    else:
        data = data - (low * 0.5 + high * 0.5)
    exponent = 1021 - (data.abs().amax(-1, keepdim=True).view(torch.int64) >> 52)
    scale = _power_of_two(exponent >> 1) * _power_of_two(exponent - (exponent >> 1))  # it may be subnormal
    values = _on_grid(data.mul_(scale), step)
    if not paired:  # to near the mean, in steps that keep whole numbers whole
        values -= _on_grid(values.sum(-1, keepdim=True) * (1 / values.shape[-1]), 2.0**-8)
    # A few roundings at the data's own size; but a large common offset must not make everything a tie.
    return values, scale, (size * 2.0**-51 * scale).clamp_(max=2.0**-30) + step


class MaskedSums:
    """Welch's statistic or the mean difference, up to an increasing function.

    `comparable` keeps that function the same for all features, as their maximum needs. `terms` is empty
    where the statistic is the sum s; (weight, offset) where it is s * weight - offset; and for a ratio
    (slope, offset, by_square, by_sum_squared, by_sum, constant), as in `Welch`.
    """

    cost = 1

    def __init__(
        self,
        data: Float64[Tensor, "trials features points"],
        observed: Bool[Tensor, "trials width"],
        bank: Bank,
        name: str,
        comparable: bool,
    ) -> None:
        (n, m), step = bank.sizes, grid_step(bank)
        self.values, scale, error = _normalised(data, bank.paired, step)
        self.is_ratio = is_ratio(bank, name)
        self.squares = _on_grid(self.values.square(), step) if self.is_ratio or comparable else self.values
        total = self.values.sum(-1, keepdim=True)
        s = (self.values * observed[:, None]).sum(-1, keepdim=True)
        self.excess = s - total * (0.5 if bank.paired else n / (n + m))
        self.terms: list[Tensor] = []
        self.floor = s - 2 * min(n, m) * error
        if self.is_ratio:
            self._set_ratio(Welch.of(n, m), s, total, observed, 8 * error + 8 * step)
        if not comparable:
            return
        spread = self.squares.sum(-1, keepdim=True) - total * total * (0 if bank.paired else 1 / (n + m))
        precision = Precision(error, spread)
        if self.is_ratio:
            self.floor = ratio_floor(self.floor, precision, bank)
            return
        weight = 1 / square_root(spread.clamp(min=step)) if name == "welch" else 1 / (scale * 2.0**16)
        self.terms = [weight, (s - self.excess) * weight]
        self.floor = weighted_floor(_difference(self.floor, self.terms), weight, precision, bank, name)

    def _set_ratio(self, welch: Welch, s: Tensor, total: Tensor, observed: Tensor, error: Tensor) -> None:
        slack = error * welch.per_error
        second_squares = self.squares.sum(-1, keepdim=True) - total * total * welch.per_second
        self.terms = [
            torch.full_like(s, welch.slope),
            total * welch.per_second,
            torch.full_like(s, welch.by_square),
            torch.full_like(s, welch.by_sum_squared),
            total * welch.by_total,
            second_squares * welch.second + 2 * slack,
        ]
        q = (self.squares * observed[:, None]).sum(-1, keepdim=True)
        d, v = _difference(self.floor, self.terms), _variance(s, q, self.terms)
        self.floor = d * d.abs() / (v + d.sign() * slack)

    def under(self, masks: Bool[Tensor, "rows width"]) -> Callable[[Part], Tensor]:
        """A function from some of the tests to their statistics under each mask."""
        matrix = masks.T.to(torch.float64)

        def statistics(part: Part) -> Tensor:
            s, terms = exact_product(self.values[part], matrix), [x[part] for x in self.terms]
            if not self.is_ratio:
                return _difference(s, terms) if terms else s
            d, q = _difference(s, terms), exact_product(self.squares[part], matrix)
            return d.abs().mul_(d).div_(_variance(s, q, terms))

        return statistics


def _difference(s: Tensor, terms: list[Tensor]) -> Tensor:
    return (s * terms[0]).sub_(terms[1])


def _variance(s: Tensor, q: Tensor, terms: list[Tensor]) -> Tensor:
    return (s * terms[3]).add_(terms[4]).mul_(s).add_(terms[5]).add_(q * terms[2])
