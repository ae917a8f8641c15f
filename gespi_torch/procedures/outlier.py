"""Conformal outlier detection."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from gespi_torch.core.arguments import Number, probability
from gespi_torch.core.decision import Decision, decide_test, for_points
from gespi_torch.core.levels import Levels, points_needed
from gespi_torch.core.precision import comparable, near_zero
from gespi_torch.core.samples import Samples
from gespi_torch.core.tensors import ArrayLike, batch_shape, floating, ratio
from gespi_torch.kernels.selection import smallest
from gespi_torch.kernels.stepwise import Steps
from gespi_torch.procedures.multiple import decide_family, family_steps
from gespi_torch.procedures.small_samples import cannot_reject

QUESTION = "Which test points have a greater score than the real inliers? (one-sided conformal test)"


def outlier_test(
    real: ArrayLike,
    synthetic: ArrayLike,
    test: ArrayLike,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    trim: Number = 0,
    method: str | None = None,
    k: int = 1,
    axis: int | None = None,
) -> Decision:
    """Flag the test points that do not come from the distribution of the real inliers.

    Against m reference scores, p = (1 + those at or above the test score)/(m + 1) (Bates et al. 2023).
    The detector that gave the scores must not have been fitted on the real inliers or the test points.

    Args:
        real: Scores of known inliers, `[..., n]`. Larger is stranger.
        synthetic: Scores of a further reference set, which may hold outliers, `[..., N]`.
        test: The scores to judge, `[..., m]`.
        trim: The share of `synthetic` to drop as suspect: its floor(trim * N) largest scores.
        method, k: By default each point is a test of its own. With a `method` of `multiple_test`, the last
            axis of `test` is one family, and the p-values on the result are adjusted for it.
        axis: The axis that holds the points, by default the last. Give 0 for a row a point.

    >>> decision = outlier_test(range(15), [7.0] * 100, [3.0, 99.0], alpha=0.05, epsilon=0.02)
    >>> decision.p_real.tolist(), decision.only_real.tolist(), decision.gespi.tolist()
    ([0.8125, 0.0625], [False, False], [False, True])
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    named = {"real": real, "synthetic": synthetic, "test": test}
    samples = Samples(named, axis, lone=("test",) if method is None else (), points="scores")
    real, synthetic, test = near_zero(*(samples[name] for name in named))
    if method is None and k != 1:
        raise ValueError("k counts false rejections in a family. Give a method too, such as 'hochberg'.")
    steps = None if method is None else family_steps(method, test.shape[-1], k)
    n = real.shape[-1]
    kept = synthetic.shape[-1] - trimmed(trim, synthetic.shape[-1])
    rank = 1 + _at_or_above("real", real, n, test)
    p_real = ratio(rank, n + 1)
    p_pooled = ratio(rank + _at_or_above("synthetic", synthetic, kept, test), n + kept + 1)

    notes = _too_few_inliers(n, steps, levels)
    facts = {"question": QUESTION, "alternative": "greater", **samples.facts()}
    if steps is not None:
        return for_points(decide_family(p_real, p_pooled, steps, levels, notes, **facts), samples, "test")
    error = "each inlier's chance of being flagged"
    decision = decide_test(p_real, p_pooled, levels, error=error, notes=notes, **facts)
    return for_points(decision, samples, "test")


def _too_few_inliers(n: int, steps: Steps | None, levels: Levels) -> tuple[str, ...]:
    # Nothing is rejected unless a family's first step is passed or, stepping up, its last.
    first = Fraction(steps.k, steps.size) if steps and steps.size and not steps.upward else Fraction(1)
    smallest_p = 1 / (first * (n + 1))
    return cannot_reject(n, "inliers", smallest_p, lambda level: points_needed(level * first), levels)


def trimmed(trim: Number, size: int) -> int:
    """How many of `size` reference scores are dropped."""
    share = probability("trim", trim, closed=True)
    if share == 1:
        raise ValueError("trim is 1, which would drop all the synthetic data. For 1%, write 0.01.")
    return math.floor(share * size)


def _at_or_above(name: str, reference: Tensor, kept: int, test: Tensor) -> Tensor:
    """For each test score, how many of the `kept` smallest reference scores reach it."""
    batch = batch_shape(reference=reference.shape[:-1], test=test.shape[:-1])
    reference, test = comparable(reference, test) if reference.numel() else (reference.to(test.dtype), test)
    reference, test = floating(name, reference), floating("test", test)
    if reference.itemsize < 4:  # NumPy, which sorts on the CPU, has no bfloat16
        reference, test = reference.float(), test.float()
    ordered = smallest(reference, kept)
    # A reference set that the batch shares is not copied for each item.
    shared = math.prod(reference.shape[:-1]) == 1
    ordered = ordered.reshape(kept) if shared else ordered.expand(*batch, kept)
    test = test.expand(*batch, test.shape[-1])
    return kept - torch.searchsorted(ordered.contiguous(), test.contiguous())
