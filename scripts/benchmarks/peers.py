"""The same work as a user of other libraries would write it. Each does the first `count` units."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.stats
import torch

from benchmarks.workloads import Conformal, Permutation, Risk, Scan, Thresholds

ALPHA, RELAXED = 5, 7  # per cent, so that ranks are exact


def _kth(scores: np.ndarray, percent: int) -> np.ndarray:
    place = scores.shape[-1] - percent * (scores.shape[-1] + 1) // 100
    if place == scores.shape[-1]:
        return np.full(scores.shape[:-1], math.inf)
    return np.partition(scores, place)[..., place]


def _methods(real: Any, synthetic: Any, join: Callable[..., Any], base: Callable[..., Any]) -> list[Any]:
    """only_real, guardrail, pooled and gespi."""
    answers = [base(real, ALPHA), base(real, RELAXED), base(join(real, synthetic), ALPHA)]
    return [*answers, np.minimum(answers[0], np.maximum(answers[1], answers[2]))]


def _side_by_side(*samples: np.ndarray) -> np.ndarray:
    return np.concatenate(samples, -1)


def numpy_thresholds(work: Thresholds, count: int) -> np.ndarray:
    real, synthetic = (x[:count].cpu().numpy() for x in work.scores)
    return _methods(real, synthetic, _side_by_side, _kth)[-1]


def torchcp_thresholds(work: Thresholds, count: int) -> np.ndarray:
    """Its quantile takes a batch along the second axis."""
    from torchcp.utils.common import calculate_conformal_value

    def base(scores: torch.Tensor, percent: int) -> np.ndarray:
        return torch.as_tensor(calculate_conformal_value(scores.T, percent / 100)).cpu().numpy()

    real, synthetic = (x[:count] for x in work.scores)
    with warnings.catch_warnings(action="ignore"):  # that 15 points give an infinite threshold
        return _methods(real, synthetic, lambda *both: torch.cat(both, 1), base)[-1]


def mapie_thresholds(work: Thresholds, count: int) -> np.ndarray:
    """Its quantile function alone, which spares it the estimator's checks and predictions."""
    from mapie.utils import _compute_regression_quantile

    def base(scores: np.ndarray, percent: int) -> np.ndarray:
        level = np.array([1 - percent / 100])
        return _compute_regression_quantile(scores, level, axis=1, unbounded=True)[:, 0]

    real, synthetic = (x[:count].cpu().numpy() for x in work.scores)
    return _methods(real, synthetic, _side_by_side, base)[-1]


def numpy_conformal(work: Conformal, count: int) -> np.ndarray:
    """gespi's mean set size, `[count]`. All five methods are judged, as in the study."""
    rng, each = np.random.default_rng(1), np.arange(work.classes)[:, None]
    (scores, _), (extra, extra_labels) = work.pools
    by_class = scores.reshape(-1, work.classes, work.classes).swapaxes(0, 1)
    own = np.einsum("cic->ci", by_class).copy()
    extra_own = extra if extra.ndim == 1 else extra[np.arange(len(extra)), extra_labels]
    extra_own = extra_own.reshape(-1, work.classes).T.copy()
    sizes = []
    for _ in range(count):
        order = rng.permuted(np.broadcast_to(np.arange(own.shape[1]), own.shape), axis=1)
        shuffled, held_out = own[each, order], by_class[each, order[:, 15:]]
        synthetic = np.stack([rng.choice(pool, work.n_synthetic, False, shuffle=False) for pool in extra_own])
        thresholds = [_kth(synthetic, ALPHA), *_methods(shuffled[:, :15], synthetic, _side_by_side, _kth)]
        for threshold in np.array(thresholds, np.float32):
            (shuffled[:, 15:] <= threshold[:, None]).mean(1)
            size = [np.count_nonzero(items <= threshold) / len(items) for items in held_out]
        sizes.append(np.mean(size))
    return np.array(sizes)


def numpy_risk(work: Risk, count: int) -> np.ndarray:
    """gespi's risk, `[count]`. A sample is its summed curve, with its size at the end."""
    rng, (real, synthetic), risks = np.random.default_rng(1), work.curves, []

    def base(sample: np.ndarray, percent: int) -> int:
        return min(int((sample[:-1] + 0.5 > percent * (sample[-1] + 1) / 100).sum()), work.grid - 1)

    for _ in range(count):
        drawn, held_out = np.split(rng.permutation(len(real)), [20])
        extra = synthetic[rng.choice(len(synthetic), work.n_synthetic, False, shuffle=False)]
        first, second = (np.append(curves.sum(0), len(curves)) for curves in (real[drawn], extra))
        chosen = [base(second, ALPHA), *_methods(first, second, np.add, base)]
        risks.append(real[held_out[:, None], chosen].mean(0)[-1])
    return np.array(risks)


def _runs(work: Permutation, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The real and the pooled groups. Each peer below gives their p-values, `[2, count]`."""
    x, y, extra_x, extra_y = (group[:count].cpu().numpy() for group in work.groups)
    return [(x, y), (_side_by_side(x, extra_x), _side_by_side(y, extra_y))]


def _welch(first: np.ndarray, second: np.ndarray, axis: int) -> np.ndarray:
    errors = (np.var(group, axis, ddof=1) / group.shape[axis] for group in (first, second))
    return (np.mean(first, axis) - np.mean(second, axis)) / np.sqrt(sum(errors))


def scipy_permutation(work: Permutation, count: int) -> np.ndarray:
    options = {"n_resamples": work.permutations, "batch": 32, "alternative": work.alternative, "axis": 1}
    results = [
        scipy.stats.permutation_test(groups, _welch, rng=1, **options) for groups in _runs(work, count)
    ]
    return np.array([result.pvalue for result in results])


def widestats_permutation(work: Permutation, count: int) -> np.ndarray:
    """It is two-sided and in float32. One call gives both the single and the max-T p-values."""
    import widestats

    p_values = []
    for x, y in _runs(work, count):
        group = np.arange(x.shape[1] + y.shape[1]) >= x.shape[1]
        result = widestats.ttest_perm(
            _side_by_side(x, y).T, group, B=work.permutations, seed=1, device=work.device
        )
        p_values.append(result.p_adjusted if isinstance(work, Scan) else result.p_value)
    return np.array(p_values)


def mne_scan(work: Scan, count: int) -> np.ndarray:
    """Its max-T test flips signs, so it takes the differences of pairs. It is two-sided."""
    from mne.stats import permutation_t_test

    runs = _runs(work, count)
    return np.array(
        [permutation_t_test((x - y).T, work.permutations + 1, rng=1, verbose=False)[1] for x, y in runs]
    )


def torch_scan(work: Scan, count: int) -> np.ndarray:
    """float32 products of masks and data, a cache-full at a time. It is inexact at near-ties."""
    rng, p_values = np.random.default_rng(1), []
    for x, y in _runs(work, count):
        (n, m), data = (
            (x.shape[1], y.shape[1]),
            torch.from_numpy(_side_by_side(x, y).T).to(work.device).float(),
        )
        data -= data.mean(0)
        squares, observed = data.square(), np.arange(n + m) < n
        masks = np.vstack([observed, rng.permuted(np.tile(observed, (work.permutations, 1)), axis=1)])
        first, second = 1 / (n * (n - 1)), 1 / (m * (m - 1))
        constant, maxima = squares.sum(0) * second, list[torch.Tensor]()
        for rows in torch.from_numpy(masks).to(data).split(128 if data.is_cpu else 8192):
            sums = rows @ data
            variance = torch.addmm(constant, rows, squares, alpha=first - second)
            statistics = variance.addcmul_(sums, sums, value=-first / n - second / m).rsqrt_().mul_(sums)
            if not maxima:
                floors = statistics[0] - 1e-4
            maxima.append(statistics.amax(1))
        below = torch.searchsorted(torch.cat(maxima).sort().values, floors)
        p_values.append(1 - below.cpu().numpy() / len(masks))
    return np.array(p_values)
