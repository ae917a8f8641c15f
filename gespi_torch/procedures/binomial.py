"""The exact binomial test."""

from fractions import Fraction

import torch
from torch import Tensor

from gespi_torch.core import random
from gespi_torch.core.arguments import ALTERNATIVES, Number, one_of, pair, probability
from gespi_torch.core.decision import Decision, decide_test
from gespi_torch.core.levels import Levels
from gespi_torch.core.tensors import ArrayLike, as_counts, batch_shape, common_device, refuse
from gespi_torch.kernels.binomial_tails import p_value, tails


def binomial_test(
    real: tuple[ArrayLike, ArrayLike],
    synthetic: tuple[ArrayLike, ArrayLike],
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    p: Number = 0.5,
    alternative: str = "greater",
    randomized: bool = False,
    seed: int | None = None,
) -> Decision:
    """Test whether the real chance of success is `p`.

    Against "greater" the p-value is P(X >= k), or P(X > k) + U P(X = k) when randomised, which spends
    the level exactly (Lehmann and Romano 2005, section 3.4). One U serves all three runs.

    Args:
        real, synthetic: `(successes, total)`, each a number or a batch.
        alternative: "greater", "less" or "two-sided" (outcomes no likelier than k, as in SciPy).
        seed: For U. By default a fresh one, which is recorded on the result.

    >>> decision = binomial_test((31, 50), (290, 500), alpha=0.05, epsilon=0.02)
    >>> bool(decision.only_real), bool(decision.gespi)
    (False, True)
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    null, alternative = probability("p", p), one_of("alternative", alternative, ALTERNATIVES)
    counts, pooled = real_and_pooled_counts(real, synthetic)
    batch, device = pooled[0].shape, pooled[0].device
    seed = random.choose_seed(seed) if randomized else None
    u = None if seed is None else random.to_unit(random.batch_keys(seed, "coin", batch, device))
    p_real = p_value(tail_tensors(*counts, null, alternative), u)
    p_pooled = p_value(tail_tensors(*pooled, null, alternative), u)
    return decide_test(p_real, p_pooled, levels, seed=seed)


def tail_tensors(k: Tensor, n: Tensor, p: Fraction, alternative: str) -> Tensor:
    """`tails` on the device of the counts."""
    return torch.from_numpy(tails(k.cpu().numpy(), n.cpu().numpy(), p, alternative)).to(k.device)


def real_and_pooled_counts(
    real: tuple[ArrayLike, ArrayLike], synthetic: tuple[ArrayLike, ArrayLike]
) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """Users' `(successes, total)`, checked. The pooled counts have the whole batch's shape."""
    form = "(successes, total)"
    real, synthetic = pair("real", real, form), pair("synthetic", synthetic, form)
    device = common_device(k=real[0], n=real[1], synthetic_k=synthetic[0], synthetic_n=synthetic[1])
    (k, n), (extra_k, extra_n) = _counts("real", *real, device), _counts("synthetic", *synthetic, device)
    batch_shape(real=k.shape, synthetic=extra_k.shape)
    return (k, n), (k + extra_k, n + extra_n)


def _counts(name: str, successes: ArrayLike, total: ArrayLike, device: torch.device) -> tuple[Tensor, Tensor]:
    k, n = as_counts(f"{name} successes", successes, device), as_counts(f"{name} total", total, device)
    batch = batch_shape(**{f"{name} successes": k.shape, f"{name} total": n.shape})
    k, n = k.expand(batch), n.expand(batch)
    refuse(name, k > n, k, "has more successes ({value}) than its total", "Give (successes, total).")
    return k, n
