"""A workload for every procedure and study. The data are rounded, so that there are ties to get wrong."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

import gespi_torch as gt

LEVELS: dict[str, Any] = {"alpha": 0.1, "epsilon": 0.05}
_GRID = np.linspace(0, 1, 100)
Work = Callable[[], Any]


def _normal(*shape: int, mean: float = 0.0) -> np.ndarray:
    return np.random.default_rng(shape).normal(mean, size=shape).round(2)


def _labels(count: int, classes: int = 5) -> np.ndarray:
    return np.random.default_rng(count).permutation(count) % classes


def _curves(*shape: int) -> np.ndarray:
    return (np.abs(_normal(*shape, 1)) / 3 - _GRID).clip(0, 1).round(2)


def _on(device: torch.device, *arrays: np.ndarray) -> Any:
    return tuple(torch.from_numpy(array).to(device) for array in arrays)


def studies() -> dict[str, Callable[[], gt.Study]]:
    """Each study in each of the settings that choose a different kernel."""
    sizes: dict[str, Any] = {"n": 15, "n_synthetic": 200, **LEVELS}
    classes = (_normal(500, 5), _labels(500)), (_normal(2000, 5), _labels(2000))
    conformal = partial(gt.ConformalStudy, *classes, **sizes)
    risk = partial(gt.RiskStudy, _curves(100), _curves(600), _GRID, **sizes)
    groups = (_normal(3, 90, mean=0.3), _normal(3, 80)), (_normal(3, 400, mean=0.2), None)
    permutation = partial(gt.PermutationStudy, *groups, n=15, n_synthetic=40, permutations=499, **LEVELS)
    pairs = [(_normal(count, mean=0.2) > 0, _normal(count, 1)[:, 0] > 0) for count in (60, 500)]
    win_rate = partial(gt.WinRateStudy, *pairs, **sizes)
    flags = [_labels(count, 10) == 0 for count in (900, 1000)]
    flagged = [(_normal(len(marks)) + 3 * marks, marks) for marks in flags]
    batches: dict[str, Any] = {"contamination": 0.1, "trim": 0.05, "n_test": 60, "batch_size": 2}
    return {
        "BinomialStudy": partial(gt.BinomialStudy, 0.6, 0.55, **sizes),
        "ConformalStudy": partial(conformal, spi=True),
        "ConformalStudy, marginal": partial(conformal, class_conditional=False),
        "ConformalStudy, replace": partial(conformal, replace=True, n_test=20),
        "RiskStudy": partial(risk, costs=_GRID),
        "RiskStudy, groups": partial(risk, synthetic_groups=_labels(600, 70)),
        "PermutationStudy": partial(permutation, alternative="two-sided"),
        "PermutationStudy, gespi only": partial(permutation, methods=["gespi"]),
        "PermutationStudy, max-T": partial(permutation, familywise=True),
        "WinRateStudy": win_rate,
        "WinRateStudy, shuffled": partial(win_rate, shuffled=True, inner=3),
        "OutlierStudy": partial(gt.OutlierStudy, *flagged, **sizes),
        "OutlierStudy, batches": partial(gt.OutlierStudy, flagged[0], None, **batches, **sizes),
    }


def full_studies() -> dict[str, Callable[[], gt.Study]]:
    """At the sizes of the benchmark, which fill the largest tiles."""
    sizes: dict[str, Any] = {"n_synthetic": 1000, "alpha": 0.05, "epsilon": 0.02}
    real = _normal(15_000, 30).astype(np.float32), _labels(15_000, 30)
    synthetic = _normal(60_000).astype(np.float32), _labels(60_000, 30)
    many = (_normal(4000, 100), _labels(4000, 100)), (_normal(110_000), _labels(110_000, 100))
    return {
        "ConformalStudy, 30 classes": partial(gt.ConformalStudy, real, synthetic, n=15, **sizes),
        "ConformalStudy, 100 classes": partial(gt.ConformalStudy, *many, n=15, n_test=20, **sizes),
        "RiskStudy, 1,000 synthetic": partial(
            gt.RiskStudy, _curves(500), _curves(5000), _GRID, n=20, **sizes
        ),
    }


def procedures(size: int, device: torch.device) -> dict[str, Work]:
    """Each procedure on a batch of `size`, with its inputs already on the device."""
    return (
        _thresholds(size, device) | _permutations(size, device) | _tests(size, device) | _sets(size, device)
    )


def _thresholds(size: int, device: torch.device) -> dict[str, Work]:
    scores = _on(device, _normal(size, 40), _normal(size, 300))
    long = _on(device, _normal(size, 15).astype(np.float32), _normal(size, 1000).astype(np.float32))
    real_labels, synthetic_labels = _on(device, _labels(40, 3), _labels(300, 3))
    by_class = LEVELS | {"real_labels": real_labels, "synthetic_labels": synthetic_labels}
    real, synthetic = (x.chunk(2, 1) for x in scores)
    curves = _on(device, _curves(size, 15), _curves(200), _GRID)
    return {
        "conformal_threshold": partial(gt.conformal_threshold, *scores, **LEVELS),
        "conformal_threshold, float32": partial(gt.conformal_threshold, *long, **LEVELS),
        "conformal_threshold, by class": partial(gt.conformal_threshold, *scores, **by_class),
        "pac_threshold": partial(gt.pac_threshold, *scores, coverage=0.8, **LEVELS),
        "risk_threshold": partial(gt.risk_threshold, *curves, **LEVELS),
        "pac_risk_threshold": partial(gt.pac_risk_threshold, *curves, risk=0.2, **LEVELS),
        "mean_interval": partial(gt.mean_interval, *scores, **LEVELS),
        "quantile_interval": partial(gt.quantile_interval, *scores, **LEVELS),
        "conformal_interval": partial(gt.conformal_interval, real, synthetic, scores[0], **LEVELS),
    }


def _permutations(size: int, device: torch.device) -> dict[str, Work]:
    x, y, extra = _on(device, _normal(size, 10, mean=0.5), _normal(size, 10, 1)[..., 0], _normal(size, 300))
    test = partial(gt.permutation_test, permutations=499, seed=0, **LEVELS)
    scan = partial(gt.permutation_scan, permutations=499, seed=0, **LEVELS)
    equal, unequal = (extra[:, :100], extra[:, 200:]), (extra[:, :60], extra[:, 160:])
    strata = (_labels(10, 2), _labels(10, 3)), (_labels(100, 2), _labels(100, 4))
    return {
        "permutation_test": partial(test, (x, y), equal),
        "permutation_test, unequal": partial(test, (x, y[:, :7]), unequal),
        "permutation_test, paired": partial(test, (x, y), equal, paired=True),
        "permutation_test, all splits": partial(test, (x[:, :4], y[:, :5]), (extra[:, :200], extra[:, 200:])),
        "permutation_test, strata": partial(test, (x, y), equal, strata=strata),
        "permutation_scan": partial(scan, (x, y[:, :7]), unequal),
        "permutation_scan, step-down": partial(scan, (x, y), unequal, step_down=True),
    }


def _tests(size: int, device: torch.device) -> dict[str, Work]:
    real, synthetic, new, counts = _on(
        device, _normal(size, 40), _normal(size, 300), _normal(size, 25), _labels(size, 50)
    )
    p = _on(device, *(np.abs(_normal(size, 20, k))[..., 0].clip(0, 1) ** 4 for k in (1, 2)))
    randomised: dict[str, Any] = {"randomized": True, "seed": 0, **LEVELS}
    decision = gt.conformal_threshold(real, synthetic, **LEVELS)
    return {
        "binomial_test": partial(gt.binomial_test, (counts, 50), (290, 500), **randomised),
        "proportion_interval": partial(gt.proportion_interval, (counts, 50), (290, 500), **LEVELS),
        "median_test": partial(gt.median_test, real, synthetic, **randomised),
        "win_rate_test": partial(gt.win_rate_test, real.chunk(2, 1), synthetic.chunk(2, 1), **randomised),
        "outlier_test": partial(gt.outlier_test, real, synthetic, new, **LEVELS),
        "multiple_test": partial(gt.multiple_test, *p, **LEVELS),
        "gate": partial(gt.gate, decision, real, synthetic, permutations=99, seed=0),
    }


def _sets(size: int, device: torch.device) -> dict[str, Work]:
    probabilities, targets = _on(device, np.random.default_rng(0).dirichlet([0.3] * 50, size), _normal(size))
    predictions = probabilities[:, 0]
    return {
        "lac_scores": partial(gt.lac_scores, probabilities),
        "aps_scores": partial(gt.aps_scores, probabilities, seed=0),
        "raps_scores": partial(gt.raps_scores, probabilities, seed=0),
        "prediction_sets": partial(gt.prediction_sets, probabilities, 0.02),
        "residual_scores": partial(gt.residual_scores, targets, predictions),
        "prediction_intervals": partial(gt.prediction_intervals, predictions, 0.5),
    }


def simulations(size: int, device: torch.device, *, full: bool) -> dict[str, Work]:
    """`size` trials of each study, and of some again with only the tally kept."""
    built = {name: build() for name, build in (studies() | (full_studies() if full else {})).items()}
    simulate = partial(gt.simulate, trials=size, seed=0, device=device, progress=False)
    kept: dict[str, Work] = {name: partial(simulate, study) for name, study in built.items()}
    tallied = ("BinomialStudy", "ConformalStudy", "RiskStudy")
    return kept | {f"{name}, tallied": partial(simulate, built[name], keep_trials=False) for name in tallied}


def workloads(size: int, device: torch.device, *, full: bool = False) -> dict[str, Work]:
    return procedures(size, device) | simulations(size, device, full=full)
