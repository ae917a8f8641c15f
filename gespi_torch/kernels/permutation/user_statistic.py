"""A user's own permutation statistic, evaluated on the permuted groups themselves."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Bool, Float64
from torch import Tensor

from gespi_torch.core.tensors import as_tensor
from gespi_torch.kernels.permutation.bank import Bank
from gespi_torch.kernels.permutation.statistics import Part


def _takes_axis(function: Callable[..., Any]) -> bool:
    try:
        return "axis" in inspect.signature(function).parameters
    except ValueError:  # built-in functions may have no signature
        return False


class UserStatistic:
    """`sign` times `function(x, y)`. One with an `axis` argument is taken to be NumPy's kind, as in SciPy."""

    def __init__(
        self,
        data: Float64[Tensor, "trials features points"],
        observed: Bool[Tensor, "trials width"],
        bank: Bank,
        function: Callable[..., Any],
        sign: int,
    ) -> None:
        self.data, self.bank, self.function, self.sign = data, bank, function, sign
        self.cost = data.shape[-1]
        seen = self._evaluate(data.take_along_dim(self._positions(observed)[:, None], -1))[..., None]
        # Rounding is in proportion to the statistic's usual size, even where the observed one is near 0.
        others = torch.stack(
            [self._evaluate(data[..., row]) for row in self._positions(bank.masks(slice(16)))], -1
        )
        usual = others.abs().nan_to_num(posinf=0).sort().values[..., -min(3, bank.rows), None]
        rounding = max(2.0**-36, 8 * torch.finfo(seen.dtype).eps)
        self.floor = seen - rounding * usual.maximum(seen.abs().nan_to_num(posinf=0))

    def _positions(self, masks: Tensor) -> Tensor:
        """The positions of the first group, then of the second."""
        return self.bank.places(masks).argsort(dim=1)

    def _evaluate(self, points: Tensor) -> Tensor:
        x, y = points.split(list(self.bank.sizes), -1)
        if _takes_axis(self.function):
            answer = self.function(x.cpu().numpy(), y.cpu().numpy(), axis=-1)
        else:
            answer = self.function(x, y)
        values = as_tensor("The statistic", getattr(answer, "statistic", answer), points.device)
        if values.shape != points.shape[:-1]:
            raise ValueError(
                f"statistic returned shape {tuple(values.shape)} for groups of shapes {tuple(x.shape)} and "
                f"{tuple(y.shape)}. It must reduce the last axis only, as x.mean(-1) - y.mean(-1) does."
            )
        if values.isnan().any():
            raise ValueError("statistic returned NaN for a permutation. Give it a value for every split.")
        return (values if values.is_floating_point() else values.to(torch.float64)) * self.sign

    def under(self, masks: Bool[Tensor, "rows width"]) -> Callable[[Part], Tensor]:
        positions = self._positions(masks)
        return lambda part: self._evaluate(self.data[part][..., positions])
