"""Permutation tests of two groups: one at a time, or many features under family-wise control."""

import math
from typing import Any

import torch
from torch import Tensor

from gespi_torch.core import random
from gespi_torch.core.arguments import Number, pair
from gespi_torch.core.decision import FALSE_REJECTION, Decision, decide_test
from gespi_torch.core.levels import Levels
from gespi_torch.core.tensors import ArrayLike, as_samples, batch_shape, concatenate
from gespi_torch.kernels import draws
from gespi_torch.procedures.permuter import Permuter, StatisticArgument
from gespi_torch.procedures.strata import Stratified, stratified, stratum_numbers

Groups = tuple[ArrayLike, ArrayLike]


def permutation_test(
    real: Groups,
    synthetic: Groups,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    permutations: int = 9999,
    alternative: str = "greater",
    statistic: StatisticArgument = "welch",
    paired: bool = False,
    seed: int | None = None,
    strata: Any = None,
) -> Decision:
    """Test whether two real groups have the same distribution.

    p = (1 + the permutations at least as extreme)/(1 + permutations), ties included (Phipson and Smyth
    2010). All splits are enumerated when they are no more than `permutations`. The pooled run joins each
    real group with its synthetic counterpart.

    Args:
        real, synthetic: `(x, y)`, of any sizes. Leading axes are a batch of separate tests.
        alternative: "greater" (x lies above y), "less" or "two-sided" (twice the smaller tail).
        statistic: "welch", "mean_difference", or a function of `(x, y)` that reduces their last axis and
            ignores the order within each. It gets tensors, or NumPy arrays if it has an `axis` argument.
        paired: Swap within the pairs (x[i], y[i]), which flips the signs of their differences.
        seed: By default a fresh one, which is recorded on the result.
        strata: A name or number for each point, as `((real x, real y), (synthetic x, synthetic y))`. Points
            are then permuted only within their stratum, so the groups need agree only within each. A
            synthetic stratum joins the real one of the same name.

    >>> real, synthetic = ([0.1, 0.2, 0.3], [0.3, 0.2, 0.1]), ([], [])
    >>> float(permutation_test(real, synthetic, alpha=0.05, epsilon=0.02).p_real)
    0.7
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    permuter = Permuter(permutations, alternative, statistic, paired, False)
    return _test(real, synthetic, strata, levels, permuter, seed)


def permutation_scan(
    real: Groups,
    synthetic: Groups,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    permutations: int = 9999,
    alternative: str = "greater",
    statistic: StatisticArgument = "welch",
    paired: bool = False,
    seed: int | None = None,
    step_down: bool = False,
    strata: Any = None,
) -> Decision:
    """Test many features of the same items, such as attention heads, under family-wise control.

    In each run, a feature's p-value is the share of permutations whose largest statistic, over all
    features, reaches that feature's observed one (single-step max-T; Westfall and Young 1993). The chance
    of any false rejection is at most alpha + epsilon, provided that the null features together have the
    same distribution in both real groups.

    The arguments are those of `permutation_test`, but all leading axes are features of one family. With
    `step_down`, a feature is compared only with those that are no stronger, and no p-value is below that
    of a stronger feature. It finds all that the single step finds, under the same guarantee.

    >>> x, y = [[5, 6, 7, 8], [1, 4, 2, 3]], [[1, 2, 3, 4], [2, 3, 1, 4]]
    >>> permutation_scan((x, y), (x, y), alpha=0.05, epsilon=0.02, seed=0).gespi.tolist()
    [True, False]
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    permuter = Permuter(permutations, alternative, statistic, paired, True, step_down)
    return _test(real, synthetic, strata, levels, permuter, seed)


def _test(
    real: Groups, synthetic: Groups, strata: Any, levels: Levels, permuter: Permuter, seed: int | None
) -> Decision:
    names = "real x", "real y", "synthetic x", "synthetic y"
    given = *pair("real", real, "(x, y)"), *pair("synthetic", synthetic, "(x, y)")
    x, y, extra_x, extra_y = groups = as_samples(axes=1, finite=True, **dict(zip(names, given, strict=True)))
    _check_sizes("real", x, y, permuter.paired, permuter.fewest)
    _check_sizes("synthetic", extra_x, extra_y, permuter.paired, 0)
    batch = batch_shape(**{name: group.shape[:-1] for name, group in zip(names, groups, strict=True)})
    trials, features = (1, math.prod(batch)) if permuter.familywise else (math.prod(batch), 1)
    seed = random.choose_seed(seed)
    keys = draws.trial_keys(seed, "arrangement", 0, trials, x.device)

    alone, pooled = Stratified(x, y), Stratified(concatenate(x, extra_x), concatenate(y, extra_y))
    if strata is not None:
        if permuter.paired:
            raise ValueError("Pairs are strata already. Give either paired=True or strata.")
        sizes = {name: group.shape[-1] for name, group in zip(names, groups, strict=True)}
        of_x, of_y, of_extra_x, of_extra_y = stratum_numbers(strata, sizes)
        alone = stratified(x, y, of_x, of_y)
        pooled = stratified(pooled.x, pooled.y, torch.cat([of_x, of_extra_x]), torch.cat([of_y, of_extra_y]))

    def p_value(run: Stratified) -> Tensor:
        both = [group.expand(*batch, -1).reshape(trials, features, group.shape[-1]) for group in run[:2]]
        return permuter.p_values(both[0], both[1], seed, keys, cells=run.cells).view(batch)

    p_real, p_pooled = p_value(alone), p_value(pooled)
    rows = permuter.bank(seed, alone.cells or ((x.shape[-1], y.shape[-1]),), x.device).rows
    smallest = len(permuter.signs) / rows
    notes: tuple[str, ...] = ()
    if smallest > float(levels.alpha):
        runs = "no run on real data can" if smallest > float(levels.relaxed) else "only_real cannot"
        mend = "more real points" if rows <= permuter.permutations else "more permutations"
        mend += ", in strata that hold both groups" * (strata is not None and rows <= permuter.permutations)
        notes = (
            f"The smallest possible real p-value is {min(smallest, 1):.3g}, so {runs} reject. Use {mend}.",
        )
    error = "the chance of any false rejection" if permuter.familywise else FALSE_REJECTION
    return decide_test(p_real, p_pooled, levels, error=error, seed=seed, notes=notes)


def _check_sizes(name: str, x: Tensor, y: Tensor, paired: bool, fewest: int) -> None:
    sizes = f"{name} has groups of {x.shape[-1]} and {y.shape[-1]} points"
    if paired and x.shape[-1] != y.shape[-1]:
        raise ValueError(f"{sizes}, but pairs need as many of each.")
    if min(x.shape[-1], y.shape[-1]) < fewest:
        other = ", or use statistic='mean_difference'" if x.shape[-1] and y.shape[-1] else ""
        raise ValueError(f"{sizes}. Give at least {fewest} in each{other}.")
