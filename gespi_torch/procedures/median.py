"""The sign test of a median."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from gespi_torch.core import wording
from gespi_torch.core.arguments import ALTERNATIVES, Number, exact, one_of
from gespi_torch.core.decision import Decision, decide_test
from gespi_torch.core.levels import Levels
from gespi_torch.core.samples import Samples
from gespi_torch.core.tensors import ArrayLike
from gespi_torch.kernels.binomial_tails import p_value
from gespi_torch.procedures.binomial import coins, tail_tensors
from gespi_torch.procedures.small_samples import too_few_signs

_SIDES = {"greater": ("above",), "less": ("below",), "two-sided": ("above", "below")}


def median_test(
    real: ArrayLike,
    synthetic: ArrayLike,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    median: Number = 0,
    alternative: str = "greater",
    randomized: bool = False,
    seed: int | None = None,
    axis: int | None = None,
) -> Decision:
    """Test whether the median of the real distribution is above `median`.

    With k of a run's m points above it, p = P(Binomial(m, 1/2) >= k) (Bashari et al. 2026, "Test for the
    Median"). Points equal to `median` stay in m: dropping them would reject a true median that has an atom.

    Args:
        real, synthetic: Samples `[..., n]` and `[..., N]`.
        alternative: "greater", "less" or "two-sided" (twice the smaller of those two p-values).
        randomized, seed: As in `binomial_test`.
        axis: The axis that holds the points, by default the last. Give 0 for a row a point.

    >>> decision = median_test([0.4, 1.2, 0.7, 2.0], [1.0] * 20, alpha=0.05, epsilon=0.02)
    >>> float(decision.p_real), bool(decision.only_real), bool(decision.gespi)
    (0.0625, False, True)
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    null = exact("median", median)
    sides = _SIDES[one_of("alternative", alternative, ALTERNATIVES)]
    samples = Samples({"real": real, "synthetic": synthetic}, axis)
    seed, u = coins(randomized, seed, samples.batch, samples.device)

    def test(counts: list[Tensor], size: int) -> Tensor:
        tails = [tail_tensors(k, k.new_full((), size), Fraction(1, 2), "greater") for k in counts]
        smaller = torch.stack([p_value(both, u) for both in tails]).amin(0)
        return (smaller * len(sides)).clamp(max=1)

    n = samples.size("real")
    alone = [_beyond(samples["real"], side, null) for side in sides]
    extra = [_beyond(samples["synthetic"], side, null) for side in sides]
    pooled = [k + more for k, more in zip(alone, extra, strict=True)]
    notes = () if randomized else too_few_signs(n, "points", alternative, levels)
    return decide_test(
        test(alone, n),
        test(pooled, n + samples.size("synthetic")),
        levels,
        seed=seed,
        notes=notes + samples.notes,
        question=wording.asks("the median", alternative, f"{float(null):g}", "sign test"),
        alternative=alternative,
        **samples.facts(),
    )


def _beyond(sample: Tensor, side: str, median: Fraction) -> Tensor:
    """How many points lie on that side. Each type is compared in itself, so float32's 0.1 equals 0.1."""
    if sample.dtype == torch.int64 and abs(median) < 2**63 - 1:
        edge: float = math.floor(median) if side == "above" else math.ceil(median)
    else:
        edge = float(median)
        sample = sample if sample.is_floating_point() else sample.double()
    return (sample > edge if side == "above" else sample < edge).sum(-1)
