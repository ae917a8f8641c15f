"""Many hypotheses at once, from their p-values."""

import re
from dataclasses import replace
from fractions import Fraction

import torch
from torch import Tensor

from gespi_torch.core.arguments import Number, one_of, whole
from gespi_torch.core.decision import Decision, decide
from gespi_torch.core.levels import Levels, at_most
from gespi_torch.core.rule import REJECTIONS, THRESHOLDS, Order, combine
from gespi_torch.core.tensors import ArrayLike, as_floats, as_probabilities, batch_shape, common_device
from gespi_torch.kernels.stepwise import Steps

FAMILYWISE = ("holm", "hochberg", "bonferroni")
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

    The p-values on the result are adjusted for the family, so that each compares directly with alpha.

    >>> decision = multiple_test([0.01, 0.03, 0.5], [0.001, 0.002, 0.003], alpha=0.05, epsilon=0.02)
    >>> decision.only_real.tolist(), decision.gespi.tolist()
    ([True, False, False], [True, True, False])
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    device = common_device(p_real=p_real, p_pooled=p_pooled)
    p, q = _p_values("p_real", p_real, device), _p_values("p_pooled", p_pooled, device)
    if p.shape[-1] != q.shape[-1]:
        raise ValueError(
            f"p_real has {p.shape[-1]} p-values a family and p_pooled has {q.shape[-1]}. "
            "Give both for each hypothesis, in the same order; with no synthetic data, give p_real twice."
        )
    batch_shape(p_real=p.shape[:-1], p_pooled=q.shape[:-1])
    return decide_family(p, q, family_steps(method, p.shape[-1], k), levels)


def _p_values(name: str, value: ArrayLike, device: torch.device) -> Tensor:
    """`as_probabilities`, whose masks are made only if there is a fault to find."""
    p = as_floats(name, value, device)
    low, high = p.aminmax() if p.numel() else (0, 1)
    return p if low >= 0 and high <= 1 else as_probabilities(name, p, device)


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
    p: Tensor, q: Tensor, steps: Steps, levels: Levels, notes: tuple[str, ...] = ()
) -> Decision:
    """The rule on families of real p-values `p` and pooled ones `q`."""
    alpha, synthbh = levels.alpha, steps.method == "bh"
    adjusted = torch.broadcast_tensors(steps.adjusted(p, alpha, levels.epsilon), steps.adjusted(q, alpha))
    real, pooled = (x.contiguous() for x in adjusted)
    runs = at_most(real, alpha), at_most(real, levels.relaxed), at_most(pooled, alpha)
    if synthbh:
        error, p_gespi = "the false discovery rate", steps.adjusted(_merged(p, q, steps, levels), alpha)
    else:
        many = "any false rejection" if steps.k == 1 else f"{steps.k} or more false rejections"
        error, notes = f"the chance of {many} in a family", notes + (_SIMES,) * steps.upward
        p_gespi = combine(real, real - float(levels.epsilon), pooled, _IN_SECOND, levels.guardrails)
    p_values = {"p_real": real, "p_pooled": pooled, "p_gespi": p_gespi}
    decision = decide(*runs, REJECTIONS, levels, error=error, notes=notes, **p_values)
    return replace(_SynthBH(**vars(decision)), gespi=at_most(p_gespi, alpha)) if synthbh else decision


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
    return merged.clamp(lowest[step], torch.cat([edges, edges.new_ones(1)])[step])


class _SynthBH(Decision):
    """The rule's guarantee, which holds whatever the synthetic data, is not SynthBH's to print."""

    def __repr__(self) -> str:
        claim = (
            "Guarantee: none from the GESPI rule. SynthBH's authors claim control of the false discovery "
            "rate under a positive dependence condition (arXiv 2602.16690)."
        )
        return re.sub("(?m)^Guarantee: .*$", claim, super().__repr__())
