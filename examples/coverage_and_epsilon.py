"""How much does coverage vary, and what does epsilon buy?

The guarantee is on the mean over calibrations, and you have only one. This repeats a calibration on 50 real
and 1,000 synthetic residuals, at each of several epsilons. At epsilon = 0, GESPI is the real data alone.

With a good generator, a larger epsilon pulls cautious calibrations down to the target, so the spread narrows
and the mean falls a little. Unlucky ones stay where they are, since two-sided guardrails never widen a set.
With a generator whose residuals are too small, all of epsilon is spent, and the mean stays above its bound.
"""

import matplotlib.pyplot as plt
import numpy as np

import gespi_torch as gt

ALPHA, EPSILONS = 0.1, np.array([0, 0.02, 0.04, 0.06, 0.08, 0.1])

rng = np.random.default_rng(0)
real = np.abs(rng.normal(size=20_000))
good = np.abs(rng.normal(size=20_000))

run = gt.sweep(
    gt.ConformalStudy,
    {"synthetic": {"good": good, "poor": 0.5 * good}, "epsilon": EPSILONS.tolist()},
    trials=20_000,
    options={"real": real, "n": 50, "n_synthetic": 1000, "alpha": ALPHA},
    seed=0,
)
coverage = run.summary().query("method == 'gespi' and metric == 'coverage'")
print(coverage[["synthetic", "epsilon", "mean", "sd", "q05", "q95"]].round(3).to_string(index=False))

paired = run.at(synthetic="good", epsilon=0.1).compare("gespi", "only_real").set_index("metric")
ratio, error = paired.loc["coverage", ["sd_ratio", "sd_ratio_se"]]
print(f"\nGood generator, epsilon = 0.1: the spread is {ratio:.3f} (se {error:.3f}) of the real data's.")

figure, panels = plt.subplots(1, 2, figsize=(8, 3.8), sharey=True, layout="constrained")
for panel, (generator, rows) in zip(panels, coverage.groupby("synthetic"), strict=True):
    panel.fill_between(EPSILONS, rows["q05"], rows["q95"], color="#009E73", alpha=0.2, label="middle 90%")
    panel.plot(EPSILONS, rows["mean"], "D-", color="#009E73", label="mean")
    panel.axhline(1 - ALPHA, color="black", linestyle="--", linewidth=1, label="target")
    panel.plot(EPSILONS, 1 - ALPHA - EPSILONS, color="black", linewidth=1, label="bound on the mean")
    panel.set(title=f"A {generator} generator", xlabel="epsilon")
panels[0].set_ylabel("GESPI's coverage")
panels[0].legend(loc="lower left", frameon=False)
figure.savefig("coverage_and_epsilon.png", dpi=150)
