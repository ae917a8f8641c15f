"""The binomial test on simulated counts."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core.arguments import ALTERNATIVES, Number, one_of, probability
from gespi_torch.core.devices import Tables
from gespi_torch.core.levels import Levels
from gespi_torch.kernels.binomial_tails import p_value, tails
from gespi_torch.kernels.draws.order_statistics import cdf_from_ratios
from gespi_torch.procedures.binomial import question
from gespi_torch.studies.base import BuiltInStudy, rejections
from gespi_torch.studies.protocol import Metrics, Trials

_LARGEST = 10**9


class BinomialStudy(BuiltInStudy):
    """Draws Binomial(n, real) and Binomial(n_synthetic, synthetic) counts, and runs `binomial_test`.

    The metric is `reject`: the Type I error where `real` satisfies the null, and otherwise the power.

    Args:
        real, synthetic: The chances of success.
        p, alternative, randomized: As in `binomial_test`.
    """

    def __init__(
        self,
        real: Number,
        synthetic: Number,
        *,
        n: int,
        n_synthetic: int,
        alpha: Number,
        epsilon: Number,
        guardrails: str = "two-sided",
        p: Number = 0.5,
        alternative: str = "greater",
        randomized: bool = True,
    ) -> None:
        super().__init__(n, n_synthetic, alpha, epsilon, guardrails)
        if self.n + self.n_synthetic > _LARGEST:
            raise ValueError(f"n + n_synthetic must be at most {_LARGEST:,}.")
        null = probability("p", p)
        one_of("alternative", alternative, ALTERNATIVES)
        self.question = question(null, alternative)
        self._randomized = randomized
        real_rate = probability("real", real, closed=True)
        synthetic_rate = probability("synthetic", synthetic, closed=True)
        low, real_cdf = _likely_counts(self.n, real_rate)
        extra_low, extra_cdf = _likely_counts(self.n_synthetic, synthetic_rate)

        def table(first: int, count: int, size: int) -> Tensor:
            successes = np.arange(first, first + count)
            return torch.from_numpy(tails(successes, np.array(size), null, alternative))

        self._tables = Tables(
            real_cdf=real_cdf,
            synthetic_cdf=extra_cdf,
            real=table(low, len(real_cdf), self.n),
            synthetic=table(extra_low, len(extra_cdf), self.n_synthetic),
            pooled=table(low + extra_low, len(real_cdf) + len(extra_cdf) - 1, self.n + self.n_synthetic),
        )

    def _sweep(self, trials: Trials, sweep: Sequence[Levels]) -> list[Metrics]:
        tables = self._tables.on(trials.device)
        k = torch.searchsorted(tables.real_cdf, trials.uniform("real"))
        extra = torch.searchsorted(tables.synthetic_cdf, trials.uniform("synthetic"))
        u = trials.uniform("coin") if self._randomized else None
        counts = {"real": k, "synthetic": extra, "pooled": k + extra}
        p_values = {data: p_value(getattr(tables, data)[:, count], u) for data, count in counts.items()}
        return [{"reject": rejections(p_values, levels)} for levels in sweep]


def _likely_counts(n: int, p: Fraction) -> tuple[int, Tensor]:
    """The least count that can be drawn, and the CDF from there.

    By Hoeffding's inequality, counts over 6 sqrt(n) from the mean have a chance below 2^-100, far less
    than the step of a uniform number.
    """
    reach = 0 if p in (0, 1) else 6 * int(np.sqrt(n) + 1)
    mean = int(n * p)
    low = max(0, mean - reach)
    high = min(n, mean + reach)
    k = np.arange(low, high, dtype=np.float64)
    return low, torch.from_numpy(cdf_from_ratios((n - k) * float(p), (k + 1) * float(1 - p)))
