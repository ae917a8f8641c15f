"""Time and peak memory at one and at ten times each usual size, each in a new process."""

import dataclasses
from collections.abc import Iterator

import torch

from benchmarks.measure import duration, in_fresh_process, seconds, table
from benchmarks.workloads import Conformal, ImageNet, Permutation, Risk, Scan, Thresholds, Workload


def _measure(work: Workload) -> tuple[float, float]:
    """The seconds, and a GPU's peak in MB. A run, short where that will do, first loads the compiled code."""
    warm = dataclasses.replace(work, trials=work.trials if isinstance(work, Thresholds) else 300)
    warm.run()
    for name in ("pools", "curves", "scores"):  # these are the same, so they need not be made twice
        if name in vars(warm):
            setattr(work, name, getattr(warm, name))
    getattr(work, "groups", None)
    return seconds(work.run), torch.cuda.max_memory_allocated() / 1e6 if torch.cuda.is_initialized() else 0


def _rows(device: str) -> Iterator[list[str]]:
    plans: list[tuple[str, Workload, list[str]]] = [
        ("Thresholds", Thresholds(device), ["trials", "n_synthetic"]),
        ("Conformal study", Conformal(device, 5000), ["trials", "n_synthetic", "classes"]),
        ("Conformal study, summary only", Conformal(device, 100_000, keep_trials=False), ["trials"]),
        ("ImageNet study", ImageNet(device), []),
        ("Risk study", Risk(device), ["trials", "n_synthetic", "grid"]),
        ("Permutation test", Permutation(device), ["trials", "n_synthetic", "permutations"]),
        ("Scan", Scan(device), ["trials", "n_synthetic", "permutations"]),
    ]
    for name, usual, sizes in plans:
        for size in (None, *sizes):
            work = dataclasses.replace(usual, **{size: 10 * getattr(usual, size)}) if size else usual
            (elapsed, gpu), peak = in_fresh_process(_measure, work)
            change = f"{size} = {getattr(work, size):,}" if size else f"usual, {usual.trials:,} trials"
            memory = f"{peak:,.0f} MB" + (f", GPU {gpu:,.0f} MB" if gpu else "")
            yield ["" if size else name, change, duration(elapsed), duration(elapsed / work.trials), memory]


def main(device: str) -> None:
    header = ["Workload", "Size", "Time", "Time a unit", "Peak memory of the process"]
    table("One and ten times the usual sizes", header, _rows(device))
