"""What blocks cost: writing them, sharing them between two workers and merging them, and a run's memory."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import gespi_torch as gt
from benchmarks.measure import duration, in_fresh_process, seconds, table
from gespi_torch.core.cpus import usable_cpus
from gespi_torch.runs.blocks import write_block
from gespi_torch.runs.execute import execute
from gespi_torch.runs.merge import merge
from gespi_torch.runs.plan import Plan
from gespi_torch.runs.record import Record
from gespi_torch.runs.shards import Shard
from gespi_torch.runs.study_file import read_study_file
from gespi_torch.runs.writer import Writer

CLASSES = 30
RUN_SECONDS = 10
LEVELS = "alpha = 0.05\nepsilon = 0.02\nseed = 0\ntrials = 1\n"
CONFORMAL = (
    f"kind = 'conformal'\nreal = 'real'\nsynthetic = 'synthetic'\nn = 15\nn_synthetic = 1000\n{LEVELS}"
)
BINOMIAL = f"kind = 'binomial'\nreal = 0.6\nsynthetic = 0.55\nn = 50\nn_synthetic = 500\n{LEVELS}"
OWN = "kind = 'python'\nstudy = 'mine.py:Mean'\nseed = 0\ntrials = 1\n"
OWN_SOURCE = """
class Mean:
    def run(self, trials):
        real, synthetic = trials.normal("real", 15).sum(1), trials.normal("synthetic", 200).sum(1)
        return {"reject": {"only_real": real > 6.37, "pooled": real + synthetic > 24.12}}
"""


def _plan(folder: Path, name: str, **overrides: Any) -> Plan:
    return Plan(read_study_file(folder / name, **overrides))


def _trials_for(plan: Plan, device: str) -> int:
    """About as many as take `RUN_SECONDS` here."""
    study = plan.build(0).study

    def simulating(trials: int) -> float:
        return seconds(
            lambda: gt.simulate(study, trials, seed=0, device=device, keep_trials=False, progress=False)
        )

    trials = 2000
    while (elapsed := min(simulating(trials), simulating(trials))) < 0.4:  # the first call may compile
        trials *= 3
    return int(float(f"{trials * RUN_SECONDS / elapsed:.2g}"))


def _timed(
    function: Callable[..., None], clock: Callable[[], float], times: list[float]
) -> Callable[..., None]:
    def timed(*arguments: Any) -> None:
        start = clock()
        function(*arguments)
        times.append(clock() - start)

    return timed


def _run(folder: Path, name: str, trials: int | None, device: str) -> list[str]:
    """The shares are timed within one run, since two runs differ by more than the few percent in question."""
    trials = trials or _trials_for(_plan(folder, f"{name}.toml"), device)
    plan = _plan(folder, f"{name}.toml", trials=trials)
    out = folder / f"{name}-{trials}"
    writes: list[float] = []
    waits: list[float] = []
    with (
        mock.patch("gespi_torch.runs.writer.write_block", _timed(write_block, time.thread_time, writes)),
        mock.patch.object(Writer, "_wait_until", _timed(Writer._wait_until, time.perf_counter, waits)),
    ):
        running = seconds(lambda: execute(plan, out, Shard(), device))
    merging = seconds(lambda: merge(out, Record.read(out)))
    shares = [f"{part / running:.2%}" for part in (sum(writes), sum(waits), merging)]
    return [name, f"{trials:,}", str(len(writes)), duration(running), *shares]


def _runs(folder: Path, device: str) -> Iterator[list[str]]:
    for name, trials in (("conformal", None), ("own", None), ("binomial", 10**6), ("binomial", 10**8)):
        row, megabytes = in_fresh_process(_run, folder, name, trials, device)
        yield [*row, f"{megabytes:,.0f} MB"]


def _work(folder: Path, shard: Shard, together: Any, elapsed: Any) -> None:
    torch.set_num_threads(1)
    plan = _plan(folder, "conformal.toml", trials=80_000, block_size=20_000)
    gt.simulate(plan.build(0).study, 2000, seed=0, device="cpu", progress=False)
    together.wait(300)
    start = time.process_time()
    wall = seconds(lambda: execute(plan, folder / f"shards-{shard.count}", shard, "cpu"))
    elapsed.put((wall, time.process_time() - start))


def _sharded(folder: Path, count: int) -> list[float]:
    """The slowest worker's wall time and CPU time, from a common start once imports are done."""
    context = multiprocessing.get_context("spawn")
    together, elapsed = context.Barrier(count), context.Queue()
    workers = [
        context.Process(target=_work, args=(folder, Shard(i, count), together, elapsed)) for i in range(count)
    ]
    for worker in workers:
        worker.start()
    times = [elapsed.get(timeout=600) for _ in workers]
    for worker in workers:
        worker.join()
    return [max(column) for column in zip(*times, strict=True)]


def main(device: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, generator = Path(name), torch.Generator().manual_seed(0)
        for pool, each in (("real", 515), ("synthetic", 2000)):
            scores = torch.rand(CLASSES * each, CLASSES, generator=generator)
            gt.save_scores(folder / pool, gt.ScoreFile(scores, torch.arange(CLASSES).repeat(each)))
        (folder / "conformal.toml").write_text(CONFORMAL)
        (folder / "binomial.toml").write_text(BINOMIAL)
        (folder / "own.toml").write_text(OWN)
        (folder / "mine.py").write_text(OWN_SOURCE)

        header = ["Study", "Trials", "Blocks", "Time", "Writer's CPU time", "Waiting for it", "Merging"]
        table("Runs in blocks of the default size", [*header, "Peak memory"], _runs(folder, device))
        clocks = zip(("Wall", "CPU"), _sharded(folder, 1), _sharded(folder, 2), strict=True)
        table(
            f"Shards of one thread each, on {usable_cpus()} CPUs: 80,000 conformal trials in four blocks",
            ["Slowest worker's time", "One shard", "Two shards", "Speed-up"],
            [[clock, duration(one), duration(two), f"{one / two:.2f}x"] for clock, one, two in clocks],
        )
