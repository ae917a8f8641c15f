"""Many hypotheses at once, from their p-values."""

import re
from dataclasses import replace
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from gespi_torch.core.arguments import Number, one_of, whole
from gespi_torch.core.decision import Decision, decide, for_points, rejecting_runs
from gespi_torch.core.levels import Levels, at_most
from gespi_torch.core.rule import REJECTIONS, THRESHOLDS, Order, combine
from gespi_torch.core.samples import Samples
from gespi_torch.core.tensors import ArrayLike, floating, probabilities_in
from gespi_torch.kernels.stepwise import Steps

FAMILYWISE = ("holm", "hochberg", "bonferroni")
_METHODS = {
    "holm": "Holm's test",
    "hochberg": "Hochberg's test",
    "bonferroni": "Bonferroni's test",
    "synthbh": "SynthBH",
}
_FALSE_DISCOVERY = {"bh", "by", "fdr", "fdrbh", "fdrby", "benjaminihochberg", "benjaminiyekutieli"}
# THRESHOLDS, written over the guardrail's p-values: on a large batch, fresh memory costs more than the work.
_IN_SECOND = Order(meet=lambda a, b: b.clamp_(min=a), join=lambda a, b: b.clamp_(max=a))
_SIMES = "Hochberg's test assumes independent or positively dependent real p-values; Holm's does not."


def multiple_test(
    p_real: ArrayLike,
    p_pooled: ArrayLike,
    method: str = "holm",
    k: int = 1,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    axis: int | None = None,
) -> Decision:
    """Test m hypotheses, with a chance of at most alpha + epsilon of k or more false rejections.

    A run holds its i-th smallest p-value against level * k/m (Bonferroni) or level * k/min(m, m + k - i):
    until one fails (Holm 1979), or up to the last that passes (Hochberg 1988). The thresholds for k > 1
    are Lehmann and Romano's (2005). The rule then combines the three sets of rejections.

    "synthbh" (arXiv 2602.16690) aims at the false discovery rate instead: it is Benjamini-Hochberg at alpha
    on min(p_real, max(p_pooled, p_real * alpha/(alpha + epsilon))).

    Args:
        p_real: P-values from the real data, `[..., m]`. Leading axes are separate families.
        p_pooled: Those of the same hypotheses from the real and synthetic data together.
        method: "holm", "hochberg", "bonferroni" or "synthbh".
        axis: The axis that holds a family, by default the last. Give 0 for a row a hypothesis.

    The p-values on the result are adjusted for the family, so that each compares directly with alpha.

    >>> decision = multiple_test([0.01, 0.03, 0.5], [0.001, 0.002, 0.003], alpha=0.05, epsilon=0.02)
    >>> decision.only_real.tolist(), decision.gespi.tolist()
    ([True, False, False], [True, True, False])
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    named = {"p_real": p_real, "p_pooled": p_pooled}
    samples = Samples(named, axis, paired=[tuple(named)], points="p-values")
    p, q = (probabilities_in(name, floating(name, samples[name])) for name in named)
    if p.shape[-1] != q.shape[-1]:
        raise ValueError(
            f"p_real has {p.shape[-1]} p-values a family and p_pooled has {q.shape[-1]}. "
            "Give both for each hypothesis, in the same order; with no synthetic data, give p_real twice."
        )
    steps = family_steps(method, p.shape[-1], k)
    question = f"Which of the hypotheses are false? ({_METHODS[method]})"
    return for_points(decide_family(p, q, steps, levels, question=question), samples, "p_real")


def family_steps(
    method: str, size: int, k: int, methods: tuple[str, ...] = (*FAMILYWISE, "synthbh")
) -> Steps:
    """Check users' `method` and `k`."""
    if isinstance(method, str) and re.sub("[^a-z]", "", method.lower()) in _FALSE_DISCOVERY:
        raise ValueError(
            f"method {method!r} is refused: the false discovery rate is not a monotone loss (dropping a "
            "rejection can raise it), so combining three Benjamini-Hochberg runs guarantees nothing. "
            f"Use one of {', '.join(map(repr, methods))}."
        )
    method, k = one_of("method", method, methods), whole("k", k, least=1)
    if method == "synthbh" and k > 1:
        raise ValueError("k counts false rejections in family-wise control. Leave it at 1 for 'synthbh'.")
    if k > max(size, 1):
        raise ValueError(f"k is {k}, but a family has only {size} hypotheses. Lower k.")
    return Steps("bh" if method == "synthbh" else method, size, k)


def decide_family(
    p: Tensor, q: Tensor, steps: Steps, levels: Levels, notes: tuple[str, ...] = (), **more: Any
) -> Decision:
    """The rule on families of real p-values `p` and pooled ones `q`."""
    alpha = levels.alpha
    adjusted = torch.broadcast_tensors(steps.adjusted(p, alpha, levels.epsilon), steps.adjusted(q, alpha))
    real, pooled = (x.contiguous() for x in adjusted)
    runs = rejecting_runs(real, pooled, levels)
    more |= {"p_real": real, "p_pooled": pooled, "family_size": steps.size}
    if steps.method == "bh":
        p_gespi = steps.adjusted(_merged(p, q, steps, levels), alpha)
        error = "the false discovery rate"
        decision = decide(*runs, REJECTIONS, levels, error=error, notes=notes, p_gespi=p_gespi, **more)
        return replace(_SynthBH(**vars(decision)), gespi=at_most(p_gespi, alpha))
    p_gespi = combine(real, real - float(levels.epsilon), pooled, _IN_SECOND, levels.guardrails)
    many = "any false rejection" if steps.k == 1 else f"{steps.k} or more false rejections"
    error = f"the chance of {many} in a family"
    if steps.upward:
        notes += (_SIMES,)
    return decide(*runs, REJECTIONS, levels, error=error, notes=notes, p_gespi=p_gespi, **more)


def _merged(p: Tensor, q: Tensor, steps: Steps, levels: Levels) -> Tensor:
    """SynthBH's p-values. The first step that each passes is found exactly, so rounding cannot move it."""
    if levels.guardrails != "two-sided":
        raise ValueError("'synthbh' is defined with two-sided guardrails only. Leave guardrails out.")

    def first_step(values: Tensor, level: Fraction) -> Tensor:
        return torch.searchsorted(steps.thresholds(level).to(values), values.contiguous())

    alpha, relaxed = levels.alpha, levels.relaxed
    step = combine(first_step(p, alpha), first_step(p, relaxed), first_step(q, alpha), THRESHOLDS)
    merged = combine(p.double(), p.double() * float(alpha / relaxed), q.double(), THRESHOLDS)
    edges = steps.thresholds(alpha).to(p.device)
    lowest = torch.cat([edges.new_zeros(1), edges.nextafter(torch.ones_like(edges))])
    highest = torch.cat([edges, edges.new_ones(1)])
    return merged.clamp(lowest[step], highest[step])


class _SynthBH(Decision):
    """The rule's guarantee, which holds whatever the synthetic data, is not SynthBH's to print."""

    def _guarantee(self) -> str:
        return (
            "Guarantee: none from the GESPI rule. SynthBH's authors claim control of the false discovery "
            "rate under a positive dependence condition (arXiv 2602.16690)."
        )
