"""What a GPU would do for each trial, counted without one; and the ceilings that follow, as a model."""

import collections
from collections.abc import Callable
from typing import TYPE_CHECKING, Any
from unittest import mock

import numpy as np
import torch

import gespi_torch as gt
from benchmarks.measure import table
from gespi_torch.kernels.dispatch import rehearsing

if TYPE_CHECKING:
    from benchmarks.traffic.tallying import Terms

CHUNK = 65_536
_LEVELS: dict[str, Any] = {"alpha": 0.05, "epsilon": 0.02}
# A second, from NVIDIA's figures for multiprocessors, clocks and steps a clock. An int64 step takes two.
CARDS = {
    "A100": {"bytes": 2e12, "int32": 9.7e12, "float32": 9.7e12, "float64": 4.9e12, "int8 products": 312e12},
    "RTX 4090": {
        "bytes": 1e12,
        "int32": 20.6e12,
        "float32": 41.3e12,
        "float64": 0.65e12,
        "int8 products": 330e12,
    },
}
Steps = dict[str, collections.defaultdict[str, float]]
"""For each kernel or torch operation, its counts."""


def _conformal() -> gt.Study:
    rng, classes = np.random.default_rng(0), np.arange(30)
    pools = [(rng.random((30 * count, 30), np.float32), classes.repeat(count)) for count in (515, 2000)]
    return gt.ConformalStudy(*pools, n=15, n_synthetic=1000, **_LEVELS)


def _risk() -> gt.Study:
    rng = np.random.default_rng(0)
    rising = [
        np.sort(rng.random((count, 1000), np.float32) * rng.random((count, 1), np.float32) / 2)
        for count in (500, 5000)
    ]
    real, synthetic = (curves[:, ::-1] for curves in rising)
    return gt.RiskStudy(real, synthetic, np.linspace(0, 100, 1000), 0.5, n=20, n_synthetic=1000, **_LEVELS)


def _of_study(study: gt.Study, trials: int, *, tallied: bool) -> Steps:
    """Two small runs tell what a chunk costs from what each of its trials adds."""
    from benchmarks.traffic.counting import Traffic
    from benchmarks.traffic.tallying import tally_terms

    def run(count: int) -> Traffic:
        traffic = Traffic()
        with traffic.counting():
            study.run(gt.Trials(0, 0, count, torch.device("cpu")))
        return traffic

    with rehearsing():  # makes the tables
        run(2)
    one, wide = run(trials), run(2 * trials)
    more = CHUNK / trials - 1
    work, launches = tally_terms(study, CHUNK) if tallied else ([], [])
    return _combined([(one, 1 - more), (wide, more), *work], launches=[(one, 1), *launches])


def _of_tests(sizes: tuple[int, ...], tests: int) -> Steps:
    """A whole call of `permutation_test`, but for building its banks."""
    from benchmarks.traffic.counting import Traffic
    from gespi_torch.kernels.permutation import banks, gpu_limbs, gpu_products

    build_bank = banks.Banks._build

    def build(*arguments: Any) -> Any:
        with gt.use_kernels("auto"):
            return build_bank(*arguments)

    samples = [np.random.default_rng(i).normal(size=(tests, size)) for i, size in enumerate(sizes)]
    x, y, extra_x, extra_y = map(torch.from_numpy, samples)
    traffic = Traffic(x, y, extra_x, extra_y)
    with (
        mock.patch.object(banks.Banks, "_build", traffic.aside(build)),
        mock.patch.object(gpu_limbs, "_tables", traffic.aside(gpu_limbs._tables)),
        mock.patch.object(gpu_products, "_PROGRAMS", 1),  # a full chunk needs no more programs
        traffic.counting(),
    ):
        gt.permutation_test((x, y), (extra_x, extra_y), permutations=9999, seed=0, **_LEVELS)
    return _combined([(traffic, CHUNK / tests)], launches=[(traffic, 1)])


def _combined(work: "Terms", launches: "Terms") -> Steps:
    steps: Steps = collections.defaultdict(lambda: collections.defaultdict(float))
    for terms, are_launches in ((work, False), (launches, True)):
        for traffic, weight in terms:
            for step, counts in traffic.steps.items():
                for kind, count in counts.items():
                    steps[step][kind] += weight * count * ((kind == "launches") == are_launches)
    return steps


WORKLOADS: dict[str, Callable[[bool], Steps]] = {
    "conformal": lambda quick: _of_study(_conformal(), 8 if quick else 32, tallied=not quick),
    "risk": lambda quick: _of_study(_risk(), 128, tallied=not quick),
    "permutation": lambda quick: _of_tests((15, 15, 100, 100), 32 if quick else 128),
    "permutation-unequal": lambda quick: _of_tests((10, 20, 60, 140), 32 if quick else 128),
}


def of_a_chunk(workload: str, *, quick: bool = False) -> Steps:
    """The counts of `CHUNK` trials. A quick count interprets fewer of them, and leaves the tally out."""
    with gt.use_kernels("gpu"):
        return WORKLOADS[workload](quick)


def total(steps: Steps, kind: str) -> float:
    return sum(counts[kind] for counts in steps.values())


def ceiling(steps: Steps, rates: dict[str, float]) -> float:
    """Trials a second, if each step were bound only by its busiest unit, and nothing else took time."""
    seconds = 0.0
    for counts in steps.values():
        work = {kind: counts[kind] for kind in rates} | {"int32": counts["int32"] + 2 * counts["int64"]}
        seconds += max(work[kind] / rate for kind, rate in rates.items())
    return CHUNK / seconds


def main(device: str) -> None:
    counted = {workload: of_a_chunk(workload) for workload in WORKLOADS}
    kinds = ["bytes", "table bytes", "int32", "int64", "float32", "float64", "int8 products"]
    table(
        f"The GPU path, counted in the interpreter: launches a chunk of {CHUNK:,}, and the rest a trial",
        ["Workload", "launches", *kinds],
        (
            [name, f"{total(steps, 'launches'):.0f}", *(f"{total(steps, x) / CHUNK:,.0f}" for x in kinds)]
            for name, steps in counted.items()
        ),
    )
    table(
        "Ceilings in millions of trials a second: a model from those counts, not a measurement",
        ["Workload", *CARDS],
        (
            [name, *(f"{ceiling(steps, x) / 1e6:.1f}" for x in CARDS.values())]
            for name, steps in counted.items()
        ),
    )
