"""Permutation p-values of a batch of trials, for the tests and for their study."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from gespi_torch.core import wording
from gespi_torch.core.arguments import ALTERNATIVES, one_of, whole
from gespi_torch.core.precision import near_zero, restored
from gespi_torch.core.samples import Samples
from gespi_torch.core.tensors import floating, ratio
from gespi_torch.kernels import permutation
from gespi_torch.kernels.permutation.bank import Bank
from gespi_torch.kernels.permutation.banks import Banks
from gespi_torch.kernels.permutation.question import Question
from gespi_torch.kernels.permutation.strata import Cells

StatisticArgument = str | Callable[..., Any]
_SIGNS = {"greater": (1,), "less": (-1,), "two-sided": (1, -1)}


def permutable(
    samples: Samples, data_sets: Sequence[Sequence[str]], statistic: StatisticArgument
) -> dict[str, Tensor]:
    """The named groups of each data set as floats, with the ties that their own types would lose."""
    groups = {name: samples[name] for names in data_sets for name in names}
    if not callable(statistic):  # a user's may depend on where zero is
        groups = dict(zip(groups, near_zero(*groups.values()), strict=True))
    for names in data_sets:
        kept = restored(*(groups[name] for name in names), widened=samples.has_float32_columns)
        groups.update(zip(names, kept, strict=True))
    return {name: floating(name, group) for name, group in groups.items()}


class Permuter:
    """The settings of a permutation test, and the banks that it has made for its latest seed."""

    def __init__(
        self,
        permutations: int,
        alternative: str,
        statistic: StatisticArgument,
        paired: bool = False,
        familywise: bool = False,
        step_down: bool = False,
    ) -> None:
        self.permutations = whole("permutations", permutations, least=1)
        self.alternative = one_of("alternative", alternative, ALTERNATIVES)
        self.signs = _SIGNS[alternative]
        if not callable(statistic):
            one_of("statistic", statistic, ("welch", "mean_difference"))
        self.statistic = statistic
        if step_down and not familywise:
            raise ValueError("step_down is a way to control the family-wise error. Set familywise=True too.")
        self.paired = paired
        self.familywise = familywise
        self.step_down = bool(step_down)
        self.fewest = 2 if self.statistic == "welch" and not paired else 1
        # Matrix products have threads of their own, and a user's statistic may not be safe in ours.
        self.splits = not (familywise or callable(statistic))
        self._banks = Banks(paired, self.permutations)

    def question(self, has_strata: bool = False) -> str:
        """What the test asks, in words."""
        test = "paired permutation test" if self.paired else "permutation test"
        if has_strata:
            test += " within strata"
        if self.familywise:
            test += " of each feature, by " + ("step-down max-T" if self.step_down else "max-T")
        if callable(self.statistic):
            return wording.asks("the statistic", self.alternative, "under permutation", test)
        return wording.asks("x", self.alternative, "y", test)

    def bank(self, seed: int, cells: Cells, device: torch.device) -> Bank:
        return self._banks.get(seed, cells, device)

    def p_values(
        self,
        x: Tensor,
        y: Tensor,
        seed: int,
        keys: Tensor,
        *,
        up_to: Fraction = Fraction(1),
        wanted: Tensor | None = None,
        cells: Cells | None = None,
    ) -> Tensor:
        """`[trials, features]` from groups `[trials, features, size]`, with a key a trial.

        A p-value above `up_to` comes out as some value above it, and one not `wanted` as anything.
        With `cells`, each group's points are sorted by stratum.
        """
        shape = x.shape[:2]
        sizes = x.shape[-1], y.shape[-1]
        if min(sizes) < self.fewest or not shape.numel():
            return torch.ones(shape, dtype=torch.float64, device=x.device)
        bank = self.bank(seed, cells or (sizes,), x.device)
        sides = len(self.signs)
        limit = min(bank.rows, math.floor(up_to * bank.rows / sides) + 2)
        limits = torch.full(shape, limit, device=x.device) if wanted is None else wanted * limit
        stops_early = limit < bank.rows or wanted is not None
        question = Question(self.statistic, self.signs, self.familywise, self.step_down, stops_early)
        counts = permutation.count(x, y, keys, limits, bank, question)
        if sides == 2:
            counts = (counts * sides).clamp_(max=bank.rows)
        return ratio(counts, bank.rows)
