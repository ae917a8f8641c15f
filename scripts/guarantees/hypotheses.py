"""The hypothesis tests. Synthetic data are biased towards rejecting a true null, and keeping a false one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special, stats

import gespi_torch as gt

from .measure import LEVELS, Case, Outcome, World, judged

N_REAL, N_SYNTHETIC, EFFECT = 20, 200, 0.4
REJECTION, ANY = "Chance of a false rejection", "Chance of any false rejection"
# A test, given the means of its real and synthetic data. The null is a real mean of 0.
Test = Callable[[World, Any, Any], gt.Decision]


def single(procedure: str, variant: str, assumes: str, test: Test, bounds: str = REJECTION) -> Case:
    def error(world: World) -> Outcome:
        return judged(test(world, 0.0, world.bias), np.asarray)

    def power(world: World) -> Outcome:
        return judged(test(world, EFFECT, EFFECT - world.bias), np.asarray)

    return Case(procedure, variant, bounds, assumes, error, power)


def family(
    procedure: str, variant: str, bounds: str, assumes: str, test: Test, loss: Any, cost: int = 1
) -> Case:
    """Ten hypotheses, of which the first seven are true nulls."""
    null = np.arange(10)[:, None] < 7
    effects = np.where(null, 0, 1.5 * EFFECT)

    def decide(world: World) -> gt.Decision:
        return test(world, effects, effects + np.where(null, world.bias, -world.bias))

    def error(world: World) -> Outcome:
        return judged(decide(world), lambda reject: loss(reject[:, :7].sum(1), reject.sum(1)))

    def power(world: World) -> Outcome:
        return judged(decide(world), lambda reject: reject[:, 7:].sum(1) / 3)

    return Case(procedure, variant, bounds, assumes, error, power, cost)


def at_least(k: int) -> Any:
    return lambda false, _: false >= k


def samples(world: World, real: Any, synthetic: Any, *shape: int) -> list[np.ndarray]:
    return [world.normal(*shape, N_REAL, mean=real), world.normal(*shape, N_SYNTHETIC, mean=synthetic)]


def groups(world: World, real: Any, synthetic: Any, *shape: int) -> list[Any]:
    return list(zip(samples(world, real, synthetic, *shape), samples(world, 0, 0, *shape), strict=True))


def binomial(randomized: bool) -> Test:
    def test(world: World, real: float, synthetic: float) -> gt.Decision:
        first, second = (((x > 0).sum(1), x.shape[1]) for x in samples(world, real, synthetic))
        return gt.binomial_test(first, second, randomized=randomized, seed=world.seed(), **LEVELS)

    return test


def win_rate(world: World, real: float, synthetic: float) -> gt.Decision:
    """Right or wrong answers, so that about half of the pairs are tied."""
    first, second = ((a > 0, b > 0) for a, b in groups(world, real, synthetic))
    return gt.win_rate_test(first, second, randomized=True, seed=world.seed(), **LEVELS)


def median(world: World, real: float, synthetic: float) -> gt.Decision:
    return gt.median_test(*samples(world, real, synthetic), **LEVELS)


def permutation(paired: bool) -> Test:
    return lambda world, real, synthetic: gt.permutation_test(
        *groups(world, real, synthetic), permutations=199, paired=paired, seed=world.seed(), **LEVELS
    )


def confounded(world: World, real: float, synthetic: float, within_strata: bool = True) -> gt.Decision:
    """Three quarters of x and one quarter of y come from a source that scores two units higher."""
    data, strata = [], []
    for x, y in groups(world, real, synthetic):
        quarters = np.arange(x.shape[-1]) % 4
        of_x, of_y = quarters > 0, quarters == 0
        data.append((x + 2 * of_x, y + 2 * of_y))
        strata.append((of_x, of_y))
    options = {"strata": strata if within_strata else None, "permutations": 199, **LEVELS}
    return gt.permutation_test(*data, seed=world.seed(), **options)


def scan(world: World, real: Any, synthetic: Any, step_down: bool = False) -> gt.Decision:
    """A call is one family, so the trials' answers are stacked."""
    options = {"permutations": 99, "step_down": step_down, **LEVELS}
    each = []
    for _ in range(world.trials):
        data = groups(replace(world, trials=1), real, synthetic, 10)
        each.append(gt.permutation_scan(*data, seed=world.seed(), **options))
    answers: dict[str, Any] = {run: torch.cat([x.answers[run] for x in each]) for run in each[0].answers}
    return replace(each[0], **answers)


def outliers(world: World, real: Any, synthetic: Any, method: str | None = None) -> gt.Decision:
    """Outliers lie further out than other effects. A lower reference set makes inliers look strange."""
    if method is None:
        n, test = 39, world.normal(1, mean=5 * real)
    else:
        n, test = 199, world.normal(10, 1, mean=5 * real)[..., 0]
    reference = world.normal(10 * n, mean=np.ravel(real - synthetic)[0])
    return gt.outlier_test(world.normal(n), reference, test, method=method, **LEVELS)


def multiple(method: str, k: int = 1) -> Test:
    def test(world: World, real: Any, synthetic: Any) -> gt.Decision:
        """z-tests, from the sums of the samples."""
        total = N_REAL * real[:, 0] + N_REAL**0.5 * world.normal(10)
        extra = N_SYNTHETIC * synthetic[:, 0] + N_SYNTHETIC**0.5 * world.normal(10)
        z = total / N_REAL**0.5, (total + extra) / (N_REAL + N_SYNTHETIC) ** 0.5
        return gt.multiple_test(special.ndtr(-z[0]), special.ndtr(-z[1]), method, k, **LEVELS)

    return test


def wrapped(world: World, real: float, synthetic: float) -> gt.Decision:
    def t_test(data: np.ndarray, level: float) -> np.ndarray:
        return stats.ttest_1samp(data, 0, axis=-1, alternative="greater").pvalue <= level

    return gt.wrap(t_test, "rejections", axis=-1)(*samples(world, real, synthetic), **LEVELS)


INDEPENDENT, VALID = "Independent real points, from one distribution", "Valid real p-values"
INLIERS = "Test inliers exchangeable with the real inliers"
FEATURES = "The null features together are exchangeable between the real groups"
DEPENDENT = f"{VALID}, independent or positively dependent"
STRATA = "Under the null, real groups exchangeable within each stratum"
STRATIFIED = single("permutation_test", "within strata", STRATA, confounded)
# No guarantee covers this one: it shows what a confounder does.
UNSTRATIFIED = single("permutation_test", "ignoring them", STRATA, partial(confounded, within_strata=False))
# fmt: off
CASES = [
    single("binomial_test", "", INDEPENDENT, binomial(False)),
    single("binomial_test", "randomised", INDEPENDENT, binomial(True)),
    single("win_rate_test", "randomised", "Independent real questions, from one distribution", win_rate),
    single("median_test", "", INDEPENDENT, median),
    single("permutation_test", "", "Under the null, exchangeable real groups", permutation(False)),
    single("permutation_test", "paired", "Under the null, each real pair can be swapped", permutation(True)),
    STRATIFIED,
    family("permutation_scan", "", ANY, FEATURES, scan, at_least(1), cost=20),
    family("permutation_scan", "step-down", ANY, FEATURES, partial(scan, step_down=True), at_least(1),
           cost=20),
    single("outlier_test", "", INLIERS, outliers, "An inlier's chance of being flagged"),
    family("outlier_test", "Hochberg", ANY, "Independent real and test inliers, from one distribution",
           partial(outliers, method="hochberg"), at_least(1), cost=2),
    family("multiple_test", "Bonferroni", ANY, VALID, multiple("bonferroni"), at_least(1)),
    family("multiple_test", "Holm", ANY, VALID, multiple("holm"), at_least(1)),
    family("multiple_test", "Holm, k = 2", "Chance of two or more false rejections", VALID,
           multiple("holm", 2), at_least(2)),
    family("multiple_test", "Hochberg", ANY, DEPENDENT, multiple("hochberg"), at_least(1)),
    family("multiple_test", "SynthBH", "Nothing, by the rule. The error measured is the false discovery rate",
           "Its authors claim control under a positive dependence condition", multiple("synthbh"),
           lambda false, rejected: false / rejected.clamp(min=1)),
    single("wrap", "SciPy's t-test", "The wrapped test is valid on the real data", wrapped),
]
# fmt: on
