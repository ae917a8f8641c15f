"""The built-in permutation statistics, as functions of masked sums."""

from collections.abc import Callable

import torch
from jaxtyping import Bool, Float64
from torch import Tensor

from gespi_torch.kernels.arithmetic import exact_product
from gespi_torch.kernels.permutation.bank import Bank

Part = tuple[slice, slice]


def _on_grid(values: Tensor, step: float) -> Tensor:
    return values.mul_(1 / step).round_().mul_(step)


def _normalised(data: Tensor, paired: bool, step: float) -> tuple[Tensor, Tensor, Tensor]:
    """The data on the grid, the factor that they were scaled by, and how far off each may be."""
    low, high = data.amin(-1, keepdim=True), data.amax(-1, keepdim=True)
    size = torch.maximum(high, -low)
    if paired:
        first, second = (data * 0.5).chunk(2, -1)
        data = first - second
    else:
        data = data - (low * 0.5 + high * 0.5)
    # A power of two made from its bits, since pow need not be exact.
    exponent = data.abs().amax(-1, keepdim=True).view(torch.int64) >> 52
    scale = ((2044 - exponent).clamp_(min=1) << 52).view(torch.float64)
    values = _on_grid(data.mul_(scale), step)
    if not paired:  # to near the mean, in steps that keep whole numbers whole
        values -= _on_grid(values.sum(-1, keepdim=True) * (1 / values.shape[-1]), 2.0**-8)
    # A few roundings at the data's own size; but a large common offset must not make everything a tie.
    return values, scale, (size * 2.0**-51 * scale).clamp_(max=2.0**-30) + step


class MaskedSums:
    """Welch's statistic or the mean difference, up to an increasing function.

    With equal groups or pairs both rise with the first group's sum, so one product gives them.
    `comparable` keeps that increasing function the same for all features, as their maximum needs.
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
        n, m = bank.sizes
        step = 2.0 ** (bank.width.bit_length() - 51)
        self.values, scale, error = _normalised(data, bank.paired, step)
        self.is_ratio, self.comparable = name == "welch" and n != m, comparable
        self.squares = _on_grid(self.values.square(), step) if self.is_ratio or comparable else self.values
        total = self.values.sum(-1, keepdim=True)
        s = (self.values * observed[:, None]).sum(-1, keepdim=True)
        lowest = s - 2 * min(n, m) * error
        self.excess = s - total * (0.5 if bank.paired else n / (n + m))
        if self.is_ratio:
            # d = s * slope - offset, and v, its squared standard error, is a polynomial in s and q.
            first, second = 1 / (n * (n - 1)), 1 / (m * (m - 1))
            slack = (8 * error + 8 * step) * (1 / (n - 1) + 1 / (m - 1))
            constant = (self.squares.sum(-1, keepdim=True) - total * total * (1 / m)) * second + 2 * slack
            coefficients: list[Tensor | float] = [
                1 / n + 1 / m,
                total * (1 / m),
                first - second,
                -first / n - second / m,
                total * (2 * second / m),
                constant,
            ]
            self.terms = [x if isinstance(x, Tensor) else torch.full_like(s, x) for x in coefficients]
            q = (self.squares * observed[:, None]).sum(-1, keepdim=True)
            d, v = _difference(lowest, self.terms), _variance(s, q, self.terms)
            self.floor = d * d.abs() / (v + d.sign() * slack)
        elif comparable:
            weight = 1 / scale
            if name == "welch":
                spread = self.squares.sum(-1, keepdim=True) - total * total * (
                    0 if bank.paired else 1 / (n + m)
                )
                weight = 1 / spread.clamp_(min=step).sqrt_()
            self.terms = [weight, (s - self.excess) * weight]
            self.floor = _difference(lowest, self.terms)
        else:
            self.terms, self.floor = [], lowest

    def under(self, masks: Bool[Tensor, "rows width"]) -> Callable[[Part], Tensor]:
        """A function from some of the tests to their statistics under each mask."""
        matrix = masks.T.to(torch.float64)

        def statistics(part: Part) -> Tensor:
            s, terms = exact_product(self.values[part], matrix), [x[part] for x in self.terms]
            if not self.is_ratio:
                return _difference(s, terms) if terms else s
            d = _difference(s, terms)
            return d.abs().mul_(d).div_(_variance(s, exact_product(self.squares[part], matrix), terms))

        return statistics


def _difference(s: Tensor, terms: list[Tensor]) -> Tensor:
    return (s * terms[0]).sub_(terms[1])


def _variance(s: Tensor, q: Tensor, terms: list[Tensor]) -> Tensor:
    return (s * terms[3]).add_(terms[4]).mul_(s).add_(terms[5]).add_(q * terms[2])
