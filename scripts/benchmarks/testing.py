"""Multiple tests against a loop over statsmodels, and how outlier tests and the two studies scale."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import gespi_torch as gt
from benchmarks.measure import duration, in_fresh_process, race, table

LEVELS: dict[str, Any] = {"alpha": 0.05, "epsilon": 0.02}
FAMILIES, SIZE = 10_000, 20
THEIR_NAMES = {"bonferroni": "bonferroni", "hochberg": "simes-hochberg"}


def _loop(p: np.ndarray, q: np.ndarray, method: str) -> np.ndarray:
    from statsmodels.stats.multitest import multipletests

    def one(real: np.ndarray, pooled: np.ndarray) -> np.ndarray:
        runs = (real, 0.05), (real, 0.07), (pooled, 0.05)
        only_real, guardrail, together = (multipletests(x, level, method)[0] for x, level in runs)
        return only_real | (guardrail & together)

    return np.array(list(map(one, p, q)))


def _multiple(device: str) -> Iterator[list[str]]:
    p, q = np.random.default_rng(0).random((2, FAMILIES, SIZE)) ** 4
    real, pooled = (torch.from_numpy(x).to(device) for x in (p, q))
    for method, theirs in THEIR_NAMES.items():
        fast = functools.partial(gt.multiple_test, real, pooled, method, **LEVELS)
        slow = functools.partial(_loop, p, q, theirs)
        if not np.array_equal(fast().gespi.cpu(), slow()):
            raise AssertionError(f"multiple_test and statsmodels disagree on {method}.")
        ours, loop = race(fast, slow, rounds=3)
        yield [method, duration(ours), duration(loop), f"{loop / ours:,.0f}"]


def _outlier_seconds(reference: int, tests: int, device: str) -> float:
    rng = np.random.default_rng(0)
    data = [torch.from_numpy(rng.normal(size=size)).to(device) for size in (100, reference, tests)]
    return race(lambda: gt.outlier_test(*data, **LEVELS))[0]


def _outliers(device: str) -> Iterator[list[str]]:
    _, idle = in_fresh_process(_outlier_seconds, 100, 100, device)
    for reference, tests in ((2500, 10**6), (2500, 4 * 10**6), (10**6, 10**6)):
        elapsed, peak = in_fresh_process(_outlier_seconds, reference, tests, device)
        yield [f"{reference:,}", f"{tests:,}", duration(elapsed), f"{peak - idle:,.0f} MB"]


def _studies(device: str) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    flags = rng.random(50_000) < 0.07
    pool = rng.normal(3.0 * flags), flags
    answers = [tuple(rng.random((2, size)) < 0.6) for size in (30, 500)]
    outliers = functools.partial(
        gt.OutlierStudy,
        pool,
        None,
        n_synthetic=2500,
        contamination=0.05,
        trim=0.025,
        n_test=1000,
        test_contamination=0.05,
    )
    studies: dict[str, gt.Study] = {
        "Win rate: 15 + 100 questions, shuffled, 50 tests a trial": gt.WinRateStudy(
            answers[0], answers[1], n=15, n_synthetic=100, shuffled=True, inner=50, **LEVELS
        ),
        "Outliers: 40 + 2,500 points, 1,000 single tests": outliers(n=40, alpha=0.02, epsilon=0.01),
        "Outliers: 100 + 2,500 points, 50 batches of 20": outliers(
            n=100, batch_size=20, alpha=0.15, epsilon=0.1
        ),
    }
    for name, study in studies.items():
        (elapsed,) = race(functools.partial(gt.simulate, study, 5000, seed=0, device=device, progress=False))
        yield [name, duration(elapsed / 5000)]


def main(device: str) -> None:
    header = ["Method", "multiple_test", "Loop over statsmodels", "Times faster"]
    table(f"{FAMILIES:,} families of {SIZE} p-values, three runs each", header, _multiple(device))
    header = ["Synthetic scores", "Test scores", "Time", "Peak host memory above a tiny call"]
    table("outlier_test with 100 real inliers", header, _outliers(device))
    table("Studies at the paper's sizes", ["Study", "A trial"], _studies(device))
