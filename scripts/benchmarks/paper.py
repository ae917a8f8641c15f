"""The paper's simulated and outlier studies, from their study files to their reports."""

import contextlib
import io
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import gespi_torch as gt
from benchmarks.measure import duration, seconds, table
from gespi_pipelines.outliers import study_table
from gespi_torch.cli.commands.report import publish
from gespi_torch.runs.execute import execute
from gespi_torch.runs.plan import Plan
from gespi_torch.runs.record import Record
from gespi_torch.runs.shards import Shard
from gespi_torch.runs.study_file import read_study_file

STUDIES = Path(__file__).parents[1] / "paper"
# The inliers and outliers that each data set leaves once the detector's training rows are taken out.
POOLS = {"shuttle": (40_836, 12_164), "creditcard": (28_100, 392), "kdd": (92_528, 396_493)}
REFITS = 20


def _flags(name: str) -> np.ndarray:
    return np.repeat([0, 1], POOLS[name])


def _study_file(path: Path, device: str) -> list[str]:
    file, out = read_study_file(path), path.with_suffix("")
    running = seconds(lambda: execute(Plan(file), out, Shard(), device))
    with contextlib.redirect_stdout(io.StringIO()):
        reporting = seconds(lambda: publish(out, Record.read(out)))
    return [path.stem, str(len(file.points)), f"{file.run.trials:,}", duration(running), duration(reporting)]


def _rows(folder: Path, device: str) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    for name in POOLS:
        flags = _flags(name)
        file = gt.ScoreFile(torch.from_numpy(rng.normal(3.0 * flags)), torch.from_numpy(flags))
        gt.save_scores(folder / "data" / f"{name}.safetensors", file)
    for path in sorted([*STUDIES.glob("simulated-*.toml"), *STUDIES.glob("outliers-*.toml")]):
        yield _study_file(Path(shutil.copy(path, folder)), device)


def main(device: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        table(
            "The paper's study files (outliers on simulated scores, as many as the real data sets give)",
            ["Study", "Points", "Trials a point", "Reading and trials", "Report"],
            _rows(Path(folder), device),
        )
    flags = _flags("shuttle")
    rows = np.random.default_rng(0).normal(3.0 * flags[:, None], size=(len(flags), 9)), flags
    elapsed = seconds(
        lambda: study_table(
            rows, n=100, alpha=0.15, epsilon=0.1, batch_size=20, trials=REFITS, seed=0, progress=False
        )
    )
    table(
        "The family-wise outlier study with an Isolation Forest fitted in each trial (always on the CPU)",
        ["Table", "Trials", "Time", "A trial"],
        [[f"simulated, {len(flags):,} x 9", REFITS, duration(elapsed), duration(elapsed / REFITS)]],
    )
