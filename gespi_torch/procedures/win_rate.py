"""The sign test of one model's win rate over another."""

import dataclasses

import torch
from torch import Tensor

from gespi_torch.core import wording
from gespi_torch.core.arguments import Number, pair
from gespi_torch.core.decision import Decision
from gespi_torch.core.levels import Levels
from gespi_torch.core.precision import comparable
from gespi_torch.core.samples import Samples
from gespi_torch.core.tensors import ArrayLike
from gespi_torch.procedures.binomial import binomial_test
from gespi_torch.procedures.small_samples import too_few_signs

Pairs = tuple[ArrayLike, ArrayLike]


def win_rate_test(
    real: Pairs,
    synthetic: Pairs,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    alternative: str = "greater",
    randomized: bool = False,
    seed: int | None = None,
    axis: int | None = None,
) -> Decision:
    """Test whether model a beats model b on more real questions than it loses.

    Tied pairs are set aside. Given their number, the wins are Binomial(wins + losses, 1/2) at the edge of
    the null, so this is `binomial_test` on the rest (Bashari et al. 2026, "Win Rate Comparison").

    Args:
        real, synthetic: `(a, b)`, the two models' scores on the same questions, each `[..., n]`: in the
            same order, or under the same index. Higher is better; True and False will do.
        alternative: "greater" (a wins more often), "less" or "two-sided".
        randomized: Spend the level exactly, as the paper does. With few untied pairs this adds much power.
        seed: For the randomised test. By default a fresh one, which is recorded on the result.
        axis: The axis that holds the questions, by default the last. Give 0 for a row a question.

    >>> real, synthetic = ([1, 1, 1, 1, 0], [0, 0, 0, 0, 0]), ([1] * 30 + [0] * 10, [0] * 30 + [1] * 10)
    >>> decision = win_rate_test(real, synthetic, alpha=0.05, epsilon=0.02)
    >>> float(decision.p_real), bool(decision.only_real), bool(decision.gespi)
    (0.0625, False, True)
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    samples = read_pairs({"real": real, "synthetic": synthetic}, axis)
    wins, untied = _wins_and_untied(outcomes(samples, "real"))
    decision = binomial_test(
        (wins, untied),
        _wins_and_untied(outcomes(samples, "synthetic")),
        alpha=alpha,
        epsilon=epsilon,
        guardrails=guardrails,
        alternative=alternative,
        randomized=randomized,
        seed=seed,
    )
    notes = samples.notes
    if not randomized and untied.numel():
        notes = too_few_signs(int(untied.min()), "untied pairs", alternative, levels) + notes
    facts = samples.facts("real a", "synthetic a")
    return dataclasses.replace(decision, notes=notes, question=question(alternative), **facts)


def question(alternative: str) -> str:
    return wording.asks("a's chance of beating b", alternative, "b's of beating a", "sign test")


def read_pairs(pairs: dict[str, Pairs], axis: int | None) -> Samples:
    named = {}
    for name, scores in pairs.items():
        named[f"{name} a"], named[f"{name} b"] = pair(name, scores, "(a, b)")
    paired = [(f"{name} a", f"{name} b") for name in pairs]
    return Samples(named, axis, paired=paired, points="questions")


def outcomes(samples: Samples, name: str) -> Tensor:
    """1 where a wins, -1 where b wins and 0 for a tie."""
    a, b = comparable(samples[f"{name} a"], samples[f"{name} b"])
    if a.shape[-1] != b.shape[-1]:
        raise ValueError(
            f"{name} has {a.shape[-1]} scores for a and {b.shape[-1]} for b. "
            "Give both models' scores on the same questions, in the same order."
        )
    return (a > b).to(torch.int8) - (a < b).to(torch.int8)


def _wins_and_untied(signs: Tensor) -> tuple[Tensor, Tensor]:
    return (signs > 0).sum(-1), (signs != 0).sum(-1)
