"""Prediction sets whose coverage holds with high probability, not only on average."""

import math
from fractions import Fraction

from gespi_torch.core.arguments import Number, probability, whole
from gespi_torch.core.decision import Decision, decide
from gespi_torch.core.levels import Levels
from gespi_torch.core.rule import THRESHOLDS
from gespi_torch.core.samples import Samples
from gespi_torch.core.tensors import ArrayLike
from gespi_torch.procedures.conformal import order_statistics
from gespi_torch.procedures.ranks import batch_rank, points_for_largest, upper_rank
from gespi_torch.procedures.small_samples import cannot_bound


def pac_threshold(
    real: ArrayLike,
    synthetic: ArrayLike,
    *,
    alpha: Number,
    epsilon: Number,
    coverage: Number,
    n_test: int | None = None,
    guardrails: str = "two-sided",
    axis: int | None = None,
) -> Decision:
    """A threshold whose sets cover the share `coverage`, except with probability alpha + epsilon.

    Each run takes the k-th smallest of its m scores, for the smallest k with P(Binomial(m, coverage) >=
    k) <= level (Wilks 1941; Vovk 2012). With `n_test`, the share is that of one batch of new points, of
    which the k-th smallest covers BetaBinomial(n_test, k, m + 1 - k) (Gazin, Blanchard and Roquain 2024).

    Args:
        real, synthetic: Nonconformity scores, `[..., n]` and `[..., N]`.
        coverage: The share of new real points to cover, such as 0.9. With `n_test` it may be 1.
        n_test: The size of the batch. By default, the whole population.
        axis: The axis that holds the points, by default the last. Give 0 for a row a point.

    >>> float(pac_threshold(range(1, 101), [], alpha=0.05, epsilon=0.02, coverage=0.9).gespi)
    96.0
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    batch = None if n_test is None else whole("n_test", n_test, least=1)
    share = probability("coverage", coverage, closed=batch is not None)
    if not share:
        raise ValueError("coverage must be above 0.")
    samples = Samples({"real": real, "synthetic": synthetic}, axis, points="scores")

    def rank(level: Fraction, size: int) -> int:
        if batch is None:
            return upper_rank(size, share, level)
        return batch_rank(size, batch, math.ceil(share * batch), level)

    n, notes = samples.size("real"), samples.notes
    if rank(levels.alpha, n) > n:
        notes += cannot_bound(n, lambda level: points_for_largest(share, level, batch), levels)
    points = "new real points" if batch is None else f"{batch:,} new real points"
    goal = f"{float(100 * share):g}% of {points}"
    real, synthetic = samples.floats()
    return decide(
        *order_statistics(real, synthetic, rank, levels),
        THRESHOLDS,
        levels,
        error=f"the chance that the sets cover less than {goal}",
        notes=notes,
        question=f"Up to which score must the sets reach, to cover {goal}?",
        **samples.facts(),
    )
