"""Permutation tests of two groups: one at a time, or many features under family-wise control."""

import math
from typing import Any

import torch
from torch import Tensor

from gespi_torch.core import random
from gespi_torch.core.arguments import Number, pair
from gespi_torch.core.decision import FALSE_REJECTION, Decision, decide_test
from gespi_torch.core.levels import Levels
from gespi_torch.core.samples import Samples
from gespi_torch.core.tensors import ArrayLike, concatenate, in_one_type
from gespi_torch.kernels import draws
from gespi_torch.procedures.permuter import Permuter, StatisticArgument, permutable
from gespi_torch.procedures.strata import Stratified, stratified, stratum_numbers

Groups = tuple[ArrayLike, ArrayLike]
_DATA_SETS = ("real x", "real y"), ("synthetic x", "synthetic y")
_GROUPS = (*_DATA_SETS[0], *_DATA_SETS[1])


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
    axis: int | None = None,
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
        paired: Swap within the pairs (x[i], y[i]), which flips the signs of their differences. Series
            are paired by their index.
        seed: By default a fresh one, which is recorded on the result.
        strata: A name or number for each point, as `((real x, real y), (synthetic x, synthetic y))`. Points
            are then permuted only within their stratum, so the groups need agree only within each. A
            synthetic stratum joins the real one of the same name.
        axis: The axis that holds the points, by default the last. Give 0 for a row a point.

    >>> real, synthetic = ([0.1, 0.2, 0.3], [0.3, 0.2, 0.1]), ([], [])
    >>> float(permutation_test(real, synthetic, alpha=0.05, epsilon=0.02).p_real)
    0.7
    """
    levels = Levels.of(alpha, epsilon, guardrails)
    permuter = Permuter(permutations, alternative, statistic, paired)
    return _test(_read(real, synthetic, paired, axis), strata, levels, permuter, seed)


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
    axis: int | None = None,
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
    permuter = Permuter(permutations, alternative, statistic, paired, familywise=True, step_down=step_down)
    return _test(_read(real, synthetic, paired, axis), strata, levels, permuter, seed)


def _read(real: Groups, synthetic: Groups, paired: bool, axis: int | None) -> Samples:
    given = *pair("real", real, "(x, y)"), *pair("synthetic", synthetic, "(x, y)")
    named = dict(zip(_GROUPS, given, strict=True))
    return Samples(named, axis, paired=_DATA_SETS if paired else (), finite=True)


def _test(samples: Samples, strata: Any, levels: Levels, permuter: Permuter, seed: int | None) -> Decision:
    groups = permutable(samples, _DATA_SETS, permuter.statistic)
    x, y, extra_x, extra_y = in_one_type(**groups)
    _check_sizes("real", x, y, permuter.paired, permuter.fewest)
    _check_sizes("synthetic", extra_x, extra_y, permuter.paired, 0)
    batch = samples.batch
    trials, features = (1, math.prod(batch)) if permuter.familywise else (math.prod(batch), 1)
    seed = random.choose_seed(seed)
    keys = draws.trial_keys(seed, "arrangement", 0, trials, x.device)

    alone = Stratified(x, y)
    pooled = Stratified(concatenate(x, extra_x), concatenate(y, extra_y))
    if strata is not None:
        if permuter.paired:
            raise ValueError("Pairs are strata already. Give either paired=True or strata.")
        of_x, of_y, of_extra_x, of_extra_y = stratum_numbers(strata, samples, _GROUPS)
        alone = stratified(x, y, of_x, of_y)
        pooled = stratified(pooled.x, pooled.y, torch.cat([of_x, of_extra_x]), torch.cat([of_y, of_extra_y]))

    def by_trial(group: Tensor) -> Tensor:
        return group.expand(*batch, -1).reshape(trials, features, group.shape[-1])

    def p_value(run: Stratified) -> Tensor:
        return permuter.p_values(by_trial(run.x), by_trial(run.y), seed, keys, cells=run.cells).view(batch)

    p_real = p_value(alone)
    p_pooled = p_value(pooled)
    sizes = x.shape[-1], y.shape[-1]
    rows = permuter.bank(seed, alone.cells or (sizes,), x.device).rows
    notes = _too_few_splits(rows, permuter, strata is not None, levels) + samples.notes
    error = "the chance of any false rejection" if permuter.familywise else FALSE_REJECTION
    facts = _facts(samples, permuter, strata is not None)
    return decide_test(p_real, p_pooled, levels, error=error, seed=seed, notes=notes, **facts)


def _too_few_splits(rows: int, permuter: Permuter, has_strata: bool, levels: Levels) -> tuple[str, ...]:
    smallest = len(permuter.signs) / rows
    if smallest <= float(levels.alpha):
        return ()
    runs = "no run on real data can" if smallest > float(levels.relaxed) else "only_real cannot"
    mend = "more permutations"
    if rows <= permuter.permutations:
        mend = "more real points, in strata that hold both groups" if has_strata else "more real points"
    return (f"The smallest possible real p-value is {min(smallest, 1):.3g}, so {runs} reject. Use {mend}.",)


def _facts(samples: Samples, permuter: Permuter, has_strata: bool) -> dict[str, Any]:
    """What the result says of the question and the data."""
    sizes = [samples.size(name) for name in _GROUPS]
    facts = samples.batch_facts() | {"n": sizes[:2], "n_synthetic": sizes[2:]}
    if permuter.paired:
        facts |= {"n": sizes[0], "n_synthetic": sizes[2]}
    if permuter.familywise:
        facts |= {"family_size": math.prod(samples.batch), "batch_size": None}
    return facts | {"question": permuter.question(has_strata), "alternative": permuter.alternative}


def _check_sizes(name: str, x: Tensor, y: Tensor, paired: bool, fewest: int) -> None:
    sizes = f"{name} has groups of {x.shape[-1]} and {y.shape[-1]} points"
    if paired and x.shape[-1] != y.shape[-1]:
        raise ValueError(f"{sizes}, but pairs need as many of each.")
    if min(x.shape[-1], y.shape[-1]) < fewest:
        other = ", or use statistic='mean_difference'" if x.shape[-1] and y.shape[-1] else ""
        raise ValueError(f"{sizes}. Give at least {fewest} in each{other}.")
