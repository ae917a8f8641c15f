"""Small study files and inputs, and running them without the report's plots."""

from pathlib import Path

import torch

import gespi_torch as gt
from gespi_torch.report.tables import summary_csv
from gespi_torch.runs.execute import execute
from gespi_torch.runs.plan import Plan
from gespi_torch.runs.shards import Shard
from gespi_torch.runs.study_file import read_study_file

LEVELS = {"alpha": 0.1, "epsilon": 0.05}
BINOMIAL = {"kind": "binomial", "real": 0.6, "synthetic": 0.55, "n": 50, "n_synthetic": 500, **LEVELS}
POOLS = {
    "real": "real.safetensors",
    "synthetic": "synthetic.safetensors",
    "n": 10,
    "n_synthetic": 30,
    **LEVELS,
}
CLASSES = ("cat", "dog", "owl")
MEAN_STUDY = """
import torch
import gespi_torch as gt

class MeanStudy:
    alpha, epsilon = 0.05, 0.02

    def __init__(self, bias=0.0, n=15):
        self.bias, self.n = bias, n

    def run(self, trials):
        real = trials.normal("real", self.n)
        both = torch.cat([real, trials.normal("synthetic", 40) + self.bias], 1)
        p_real, p_pooled = (torch.special.ndtr(-x.mean(1) * x.shape[1] ** 0.5) for x in (real, both))
        only_real, guardrail, pooled = p_real <= 0.05, p_real <= 0.07, p_pooled <= 0.05
        gespi = gt.combine(only_real, guardrail, pooled, "rejections")
        return {"reject": {"only_real": only_real, "pooled": pooled, "gespi": gespi}}
"""


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return str(value).lower() if isinstance(value, bool) else repr(value)


def write_study(folder, base=BINOMIAL, *, sweep=None, name="study.toml", **changes):
    """A key whose value is None is left out."""
    settings = {"trials": 1000, "seed": 0} | base | changes
    lines = [f"{key} = {toml(value)}" for key, value in settings.items() if value is not None]
    lines += ["[sweep]", *(f"{key} = {toml(values)}" for key, values in sweep.items())] if sweep else []
    path = Path(folder, name)
    path.write_text("\n".join(lines) + "\n")
    return path


def write_own_study(folder, source=MEAN_STUDY, **changes):
    Path(folder, "mine.py").write_text(source)
    return write_study(folder, {"kind": "python", "study": "mine.py:MeanStudy"}, **changes)


def scores(seed, *shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def class_scores(seed, items=150, shape=(3,), **fields):
    return gt.ScoreFile(scores(seed, items, *shape), torch.arange(items) % 3, **{"classes": CLASSES} | fields)


def save_pools(folder, real=None, synthetic=None):
    real, synthetic = real or class_scores(0), synthetic or class_scores(1, 300)
    gt.save_scores(folder / POOLS["real"], real)
    gt.save_scores(folder / POOLS["synthetic"], synthetic)
    return real, synthetic


def compute(study, out, shard=None, chunk=None, **overrides):
    return execute(Plan(read_study_file(study, **overrides)), out, Shard.of(shard, {}), "cpu", chunk)


def csv_of(out):
    """What summary.csv would be."""
    return summary_csv(gt.load_run(out).points)


def snapshot(folder):
    """Any write changes this, even one that leaves the same bytes."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): (path.read_bytes(), path.stat().st_ino) for path in files}


def blocks_in(out):
    return sorted(Path(out).glob("blocks/*.safetensors"))
