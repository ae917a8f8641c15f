"""The exact binomial test."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from gespi_torch.core import random, wording
from gespi_torch.core.arguments import ALTERNATIVES, Number, one_of, pair, probability
from gespi_torch.core.decision import Decision, decide_test
from gespi_torch.core.levels import Levels
from gespi_torch.core.samples import batch_facts, entry_by_entry
from gespi_torch.core.tensors import ArrayLike, as_counts, batch_shape, common_device, refuse
from gespi_torch.kernels.binomial_tails import p_value, tails


@dataclass(frozen=True)
class Counts:
    """Successes and totals. The pooled ones have the shape of the whole batch."""

    real: tuple[Tensor, Tensor]
    pooled: tuple[Tensor, Tensor]
    facts: dict[str, Any]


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
    null = probability("p", p)
    one_of("alternative", alternative, ALTERNATIVES)
    counts = read_counts(real, synthetic)
    seed, u = coins(randomized, seed, counts.pooled[0].shape, counts.pooled[0].device)
    p_real = p_value(tail_tensors(*counts.real, null, alternative), u)
    p_pooled = p_value(tail_tensors(*counts.pooled, null, alternative), u)
    facts = {"question": question(null, alternative), "alternative": alternative, **counts.facts}
    return decide_test(p_real, p_pooled, levels, seed=seed, **facts)


def question(null: Fraction, alternative: str) -> str:
    return wording.asks("the chance of success", alternative, f"{float(null):g}", "binomial test")


def coins(
    randomized: bool, seed: int | None, batch: tuple[int, ...], device: torch.device
) -> tuple[int | None, Tensor | None]:
    """The seed of a randomised test, and a U for each item of its batch."""
    if not randomized:
        return None, None
    seed = random.choose_seed(seed)
    return seed, random.to_unit(random.batch_keys(seed, "coin", batch, device))


def tail_tensors(k: Tensor, n: Tensor, p: Fraction, alternative: str) -> Tensor:
    """`tails` on the device of the counts."""
    both = tails(k.cpu().numpy(), n.cpu().numpy(), p, alternative)
    return torch.from_numpy(both).to(k.device)


def read_counts(real: tuple[ArrayLike, ArrayLike], synthetic: tuple[ArrayLike, ArrayLike]) -> Counts:
    """Users' `(successes, total)`, checked."""
    named = {}
    for name, given in (("real", real), ("synthetic", synthetic)):
        named[f"{name} successes"], named[f"{name} total"] = pair(name, given, "(successes, total)")
    device = common_device(**named)
    tensors = [as_counts(name, value, device) for name, value in named.items()]
    (k, n, extra_k, extra_n), labels = entry_by_entry(named, tensors)
    sizes = {"n": _extent(n), "n_synthetic": _extent(extra_n)}
    k, n = _checked("real", k, n)
    extra_k, extra_n = _checked("synthetic", extra_k, extra_n)
    batch = batch_shape(real=k.shape, synthetic=extra_k.shape)
    return Counts(real=(k, n), pooled=(k + extra_k, n + extra_n), facts=sizes | batch_facts(batch, labels))


def _checked(name: str, k: Tensor, n: Tensor) -> tuple[Tensor, Tensor]:
    batch = batch_shape(**{f"{name} successes": k.shape, f"{name} total": n.shape})
    k, n = k.expand(batch), n.expand(batch)
    refuse(name, k > n, k, "has more successes ({value}) than its total", "Give (successes, total).")
    return k, n


def _extent(totals: Tensor) -> int | dict[str, int] | None:
    if not totals.numel():
        return None
    least, most = map(int, totals.aminmax())
    return least if least == most else {"least": least, "most": most}
