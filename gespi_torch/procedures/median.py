"""The sign test of a median."""

from fractions import Fraction

import torch
from torch import Tensor

from gespi_torch.core import random
from gespi_torch.core.arguments import ALTERNATIVES, Number, exact, one_of
from gespi_torch.core.decision import Decision, decide_test
from gespi_torch.core.levels import Levels
from gespi_torch.core.tensors import ArrayLike, as_floats, batch_shape, common_device
from gespi_torch.kernels.binomial_tails import p_value
from gespi_torch.procedures.binomial import tail_tensors
from gespi_torch.procedures.small_samples import too_few_signs

_SIDES = {"greater": (torch.gt,), "less": (torch.lt,), "two-sided": (torch.gt, torch.lt)}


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
) -> Decision:
    """Test whether the median of the real distribution is above `median`.

    With k of a run's m points above it, p = P(Binomial(m, 1/2) >= k) (Bashari et al. 2026, "Test for the
    Median"). Points equal to `median` stay in m: dropping them would reject a true median that has an atom.

    Args:
        real, synthetic: Samples `[..., n]` and `[..., N]`.
        alternative: "greater", "less" or "two-sided" (twice the smaller of those two p-values).
        randomized, seed: As in `binomial_test`.

    >>> decision = median_test([0.4, 1.2, 0.7, 2.0], [1.0] * 20, alpha=0.05, epsilon=0.02)
    >>> float(decision.p_real), bool(decision.only_real), bool(decision.gespi)
    (0.0625, False, True)
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    null, sides = float(exact("median", median)), _SIDES[one_of("alternative", alternative, ALTERNATIVES)]
    device = common_device(real=real, synthetic=synthetic)
    # Each sample keeps its own type, so that a float32 0.1 still equals the median 0.1.
    real, synthetic = as_floats("real", real, device), as_floats("synthetic", synthetic, device)
    batch = batch_shape(real=real.shape[:-1], synthetic=synthetic.shape[:-1])
    seed = random.choose_seed(seed) if randomized else None
    u = None if seed is None else random.to_unit(random.batch_keys(seed, "coin", batch, device))

    def test(counts: list[Tensor], size: int) -> Tensor:
        tails = (tail_tensors(k, k.new_full((), size), Fraction(1, 2), "greater") for k in counts)
        return (torch.stack([p_value(both, u) for both in tails]).amin(0) * len(sides)).clamp(max=1)

    n, beyond = real.shape[-1], [side(real, null).sum(-1) for side in sides]
    pooled = [k + side(synthetic, null).sum(-1) for k, side in zip(beyond, sides, strict=True)]
    notes = () if randomized else too_few_signs(n, "points", alternative, levels)
    return decide_test(test(beyond, n), test(pooled, n + synthetic.shape[-1]), levels, seed=seed, notes=notes)
