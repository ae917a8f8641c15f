"""Which of several generators should I use?

The guardrail uses real data alone, so the guarantee holds for any pooled run, even that of a generator picked
by its fit to the same real data. No data need be held out.

A prediction interval is calibrated on 30 real residuals. Each of five generators gives 200 more, with a scale
of its own; a good one has the scale 1. The study compares four ways to use them:

- **one at random**: a single generator, taken without looking;
- **all pooled**: all 1,000 residuals;
- **best fit**: the generator whose mean residual is nearest in ratio to the real one;
- **worst choice**: in each trial, the generator that gives the largest error.

A narrow interval is no gain if it misses too often, so the gain is measured by the interval score: the width,
plus 2 / alpha times the mean distance by which a new point falls outside. It is least for the true 95%
interval.

Where one generator is good, the best fit gains over a single generator and over pooling them all. Where none
is, it loses to both, and even to the real data alone: it picks a narrow generator just when the real
residuals happen to be small. The error stays within alpha + epsilon throughout.
"""

import matplotlib.pyplot as plt
import torch
from scipy import stats

import gespi_torch as gt

SCALES = {
    "one good, four narrow": [0.4, 0.5, 0.6, 0.7, 1.0],
    "one good, two on each side": [0.5, 0.7, 1.0, 1.4, 2.0],
    "none good": [0.4, 0.5, 0.6, 1.7, 2.0],
}
ALPHA, EPSILON = 0.05, 0.05


def error(threshold: torch.Tensor) -> torch.Tensor:
    """The chance that a standard normal residual falls outside +- threshold."""
    return 2 * torch.special.ndtr(-threshold)


def interval_score(threshold: torch.Tensor) -> torch.Tensor:
    density = torch.exp(-(threshold**2) / 2) / (2 * torch.pi) ** 0.5
    mean_distance_outside = 2 * density - threshold * error(threshold)
    return 2 * threshold + 2 / ALPHA * mean_distance_outside


LEAST_SCORE = float(interval_score(torch.tensor(stats.norm.isf(ALPHA / 2))))


class ChoiceStudy:
    def __init__(self, scales: list[float]) -> None:
        self.scales = scales

    def run(self, trials: gt.Trials) -> dict:
        scales = torch.tensor(self.scales, device=trials.device)[:, None]
        real = trials.normal("real", 1, 30).abs()  # [trials, 1, 30]
        synthetic = trials.normal("synthetic", len(scales), 200).abs() * scales  # [trials, generators, 200]

        each = gt.conformal_threshold(real, synthetic, alpha=ALPHA, epsilon=EPSILON)
        together = gt.conformal_threshold(real[:, 0], synthetic.flatten(1), alpha=ALPHA, epsilon=EPSILON)
        misfit = (synthetic.mean(-1) / real.mean(-1)).log().abs()
        best_fit = misfit.argmin(1, keepdim=True)
        at_random = trials.sample("choice", len(scales), 1)

        thresholds = {
            "real data alone": together.only_real,
            "one at random": each.gespi.gather(1, at_random)[:, 0],
            "all pooled": together.gespi,
            "best fit": each.gespi.gather(1, best_fit)[:, 0],
            "worst choice": each.gespi.amin(1),
        }
        return {
            "error": {way: error(q) for way, q in thresholds.items()},
            "excess score": {way: interval_score(q) / LEAST_SCORE - 1 for way, q in thresholds.items()},
        }


run = gt.sweep(ChoiceStudy, {"scales": SCALES}, trials=10_000, seed=0)
percent = 100 * run.summary().pivot_table("mean", ["metric", "method"], "scales", sort=False)
print("In percent. The excess is over the least interval score.", percent.round(1).to_string(), sep="\n")
assert percent.loc["error"].max(axis=None) <= 100 * (ALPHA + EPSILON)

print("\nThe gain of best fit, in points of excess score:")
for generators in SCALES:
    for other in ("one at random", "all pooled"):
        gain = run.at(scales=generators).compare(other, "best fit").set_index("metric").loc["excess score"]
        print(f"  {generators}, over {other}: {100 * gain['difference']:.2f} (se {100 * gain['se']:.2f})")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 4.2), sharey=True, layout="constrained")
colours = ["#332288", "#88CCEE", "#DDCC77"]
percent.loc["error"].plot.barh(ax=left, color=colours, legend=False, xlabel="Mean error (%)", ylabel="")
percent.loc["excess score"].plot.barh(
    ax=right, color=colours, legend=False, xlabel="Excess interval score (%)"
)
left.axvline(100 * ALPHA, color="black", linestyle="--", linewidth=1, label="alpha")
left.axvline(100 * (ALPHA + EPSILON), color="black", linewidth=1, label="alpha + epsilon")
left.invert_yaxis()
figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
figure.savefig("choosing_a_generator.png", dpi=150)
