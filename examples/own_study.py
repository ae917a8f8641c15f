"""How does a study of my own get from a laptop to Slurm?

A study is a class with a method `run`. This one bounds a part's mean lifetime from below, with 10 real
failures and 200 from a simulator that may be too hopeful. The script runs one setting in Python, and then the
sweep of `own_study.toml` in two shards, as two jobs would. On a cluster, with the `cluster` extra, the same
file needs one line:

    gespi submit examples/own_study.toml --out results --shards 16 --trials 100000000 --partition cpu
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from scipy import stats

import gespi_torch as gt

LOWER_BOUNDS = gt.Order(meet=torch.minimum, join=torch.maximum)  # the lower bound is the cautious one


def lower_bound(lifetimes: torch.Tensor, level: float) -> torch.Tensor:
    """Exact for exponential lifetimes: their sum, over the mean, has a gamma distribution."""
    return lifetimes.sum(-1) / stats.gamma.isf(level, lifetimes.shape[-1])


class LifetimeStudy:
    """The true mean is 1, and the simulator's is `optimism`."""

    alpha, epsilon = 0.05, 0.05

    def __init__(self, n: int, optimism: float) -> None:
        self.n, self.optimism = n, optimism

    def run(self, trials: gt.Trials) -> dict:
        real = -trials.uniform("real", self.n).log()  # [trials, n], on the simulation's device
        synthetic = -trials.uniform("synthetic", 200).log() * self.optimism

        only_real = lower_bound(real, self.alpha)
        guardrail = lower_bound(real, self.alpha + self.epsilon)
        pooled = lower_bound(torch.cat([real, synthetic], -1), self.alpha)
        gespi = gt.combine(only_real, guardrail, pooled, LOWER_BOUNDS)

        bounds = {"only_real": only_real, "guardrail": guardrail, "gespi": gespi}
        return {"error": {method: bound > 1 for method, bound in bounds.items()}, "bound": bounds}


def main() -> None:
    import matplotlib.pyplot as plt

    here = gt.simulate(LifetimeStudy(n=10, optimism=1.0), trials=50_000, seed=0)

    with tempfile.TemporaryDirectory() as folder:
        gespi = [sys.executable, "-m", "gespi_torch"]
        study_file = Path(__file__).with_suffix(".toml")
        for shard in ("0/2", "1/2"):
            command = [*gespi, "run", study_file, "--out", folder, "--shard", shard]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        run = gt.load_run(folder)

    print(here.summary()[["method", "metric", "mean", "se"]].to_string(index=False))
    assert run.at(optimism=1.0).summary().equals(here.summary())
    print("Two shards gave the same summary, to the last digit.")

    means = run.summary().pivot(index=["metric", "optimism"], columns="method", values="mean")
    colours = {"only_real": "#0072B2", "guardrail": "#56B4E9", "gespi": "#009E73"}
    titles = {"error": "Share of bounds above the true mean", "bound": "Mean lower bound (higher is better)"}
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    for panel, (metric, title) in zip(panels, titles.items(), strict=True):
        means.loc[metric].plot(ax=panel, color=colours, marker="o", title=title, legend=False)
        panel.set_xlabel("The simulator's mean, over the true one")
    panels[0].legend(frameon=False)
    figure.savefig("own_study.png", dpi=150)


if __name__ == "__main__":  # `gespi run` imports this file for its class
    main()
