"""What a first run on a new machine spends on compiling the CPU's kernels."""

import os
import tempfile
from unittest import mock

from benchmarks.measure import in_fresh_process, seconds, table
from benchmarks.workloads import Conformal, ImageNet, Permutation, Risk, Scan, Thresholds, Workload


def _first_runs() -> dict[str, float]:
    """How much longer each workload takes the first time, in one process. Later ones reuse some kernels."""
    workloads: dict[str, Workload] = {
        "Conformal study": Conformal("cpu", 2000),
        "Its set sizes with many classes": ImageNet("cpu", 64, classes=100),
        "Risk study": Risk("cpu", 2000),
        "Permutation test": Permutation("cpu", 1000),
        "Scan": Scan("cpu", 384),
        "Thresholds": Thresholds("cpu"),
    }
    waits = {}
    for name, work in workloads.items():
        for data in ("pools", "curves", "scores", "groups"):
            getattr(work, data, None)
        waits[name] = max(seconds(work.run) - seconds(work.run), 0)
    return waits


def main(device: str) -> None:
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        (cold, _), (cached, _) = in_fresh_process(_first_runs), in_fresh_process(_first_runs)
    rows = [[name, f"{cold[name]:.1f} s", f"{cached[name]:.1f} s"] for name in cold]
    rows.append(["All", f"{sum(cold.values()):.1f} s", f"{sum(cached.values()):.1f} s"])
    table(
        "What a first call adds, in this order", ["Workload", "On a new machine", "In a later process"], rows
    )
