"""Prediction sets whose coverage holds with high probability, not only on average."""

import math
from fractions import Fraction

from torch import Tensor

from gespi_torch.core.arguments import Number, probability, whole
from gespi_torch.core.decision import Decision, decide
from gespi_torch.core.levels import Levels
from gespi_torch.core.rule import THRESHOLDS
from gespi_torch.core.tensors import ArrayLike, as_samples
from gespi_torch.kernels.selection import kth_smallest
from gespi_torch.procedures.ranks import batch_rank, points_for_largest, upper_rank


def pac_threshold(
    real: ArrayLike,
    synthetic: ArrayLike,
    *,
    alpha: Number,
    epsilon: Number,
    coverage: Number,
    n_test: int | None = None,
    guardrails: str = "two-sided",
) -> Decision:
    """A threshold whose sets cover the share `coverage`, except with probability alpha + epsilon.

    Each run takes the k-th smallest of its m scores, for the smallest k with P(Binomial(m, coverage) >=
    k) <= level (Wilks 1941; Vovk 2012). With `n_test`, the share is that of one batch of new points, of
    which the k-th smallest covers BetaBinomial(n_test, k, m + 1 - k) (Gazin, Blanchard and Roquain 2024).

    Args:
        real, synthetic: Nonconformity scores, `[..., n]` and `[..., N]`.
        coverage: The share of new real points to cover, such as 0.9. With `n_test` it may be 1.
        n_test: The size of the batch. By default, the whole population.

    >>> float(pac_threshold(range(1, 101), [], alpha=0.05, epsilon=0.02, coverage=0.9).gespi)
    96.0
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    batch = None if n_test is None else whole("n_test", n_test, least=1)
    share = probability("coverage", coverage, closed=batch is not None)
    if not share:
        raise ValueError("coverage must be above 0.")
    real, synthetic = as_samples(real=real, synthetic=synthetic)

    def rank(size: int, level: Fraction) -> int:
        if batch is None:
            return upper_rank(size, share, level)
        return batch_rank(size, batch, math.ceil(share * batch), level)

    def threshold(first: Tensor, second: Tensor, level: Fraction) -> Tensor:
        return kth_smallest(first, second, rank(first.shape[-1] + second.shape[-1], level))

    size, nothing = real.shape[-1], real[..., :0]
    notes: tuple[str, ...] = ()
    if rank(size, levels.alpha) > size:
        alone, guarded = (points_for_largest(share, level, batch) for level in (levels.alpha, levels.relaxed))
        note = f"{alone:,} points are needed for a finite answer from real data alone; there are {size}."
        if size < guarded:
            note += f" So gespi is infinite too: it needs {guarded:,} points."
        notes = (note,)
    points = "new real points" if batch is None else f"{batch:,} new real points"
    return decide(
        threshold(real, nothing, levels.alpha),
        threshold(real, nothing, levels.relaxed),
        threshold(real, synthetic, levels.alpha),
        THRESHOLDS,
        levels,
        error=f"the chance that the sets cover less than {float(100 * share):g}% of {points}",
        notes=notes,
    )
