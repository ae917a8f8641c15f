"""The paper's outlier experiment, in which every trial fits a detector of its own."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from gespi_pipelines.outliers.detectors import DEFAULT, Fitted, as_detector, describe
from gespi_pipelines.outliers.draws import PAPER_TRAINING_ROWS, draw_by_kind
from gespi_pipelines.outliers.features import Rows, read_rows
from gespi_pipelines.outliers.tables import Options
from gespi_torch import OutlierStudy, Run, Trials
from gespi_torch.core import Levels, Number, probability, whole
from gespi_torch.studies import Metrics, Progress, inliers_and_outliers, simulate_sweep

Numbers = Number | Sequence[Number]


@dataclass(frozen=True)
class _Point(Levels):
    trim: float


@dataclass(frozen=True)
class _Refitted:
    """Runs one trial at a time. Only the rows that the trial needs are scored."""

    rows: Rows
    detector: Any
    sets: list[list[int]]  # the inliers and outliers to fit on, and those to score
    keywords: dict[str, Any]

    def _sweep(self, trial: Trials, sweep: Sequence[_Point]) -> list[Metrics]:
        training, pool = draw_by_kind(self.rows, self.sets, trial)
        assert self.rows.flags is not None
        real = (
            Fitted(self.detector, self.rows, training, trial).scores(self.rows, pool),
            self.rows.flags[pool],
        )
        return [
            metrics
            for trim, points in itertools.groupby(sweep, lambda point: point.trim)
            for metrics in OutlierStudy(real, None, trim=trim, **self.keywords)._sweep(trial, list(points))
        ]

    def run(self, trials: Trials) -> Metrics:
        levels = Levels.of(*(self.keywords[key] for key in ("alpha", "epsilon", "guardrails")))
        return self._sweep(trials, [_Point(**vars(levels), trim=0)])[0]


def study_table(
    table: Any,
    *,
    n: int,
    alpha: Numbers,
    epsilon: Number,
    guardrails: str = "two-sided",
    n_synthetic: int = 2500,
    n_train: int = PAPER_TRAINING_ROWS,
    contamination: Number = 0.05,
    trim: Numbers = 0.025,
    n_test: int = 1000,
    test_contamination: Number = 0.05,
    batch_size: int | None = None,
    method: str = "hochberg",
    k: int = 1,
    trials: int = 100,
    detector: Any = DEFAULT,
    parameters: Mapping[str, Any] | None = None,
    seed: int | None = None,
    progress: Progress = None,
    **options: Unpack[Options],
) -> Run:
    """Measure each method's error and power on a labelled table, as `gespi outliers study` does.

    A trial fits the detector on `n_train` rows and runs one trial of `OutlierStudy` on others. The training
    and reference sets both have the share `contamination` of outliers. The defaults are the GESPI paper's.

    Args:
        alpha, trim: A number, or several: every combination is judged on the same draws.
        table, detector, parameters, seed, options: As in `score_table`.
        progress: As in `simulate`. The other arguments are those of `OutlierStudy`.

    Returns:
        A run as from `load_run`: use `summary()`, `at(alpha=..., trim=...)`, or `roc_curves`.

    >>> X = np.random.default_rng(0).normal(size=(2000, 2))
    >>> sizes = {"n": 40, "n_train": 200, "n_synthetic": 400, "n_test": 100}
    >>> run = study_table((X, np.hypot(*X.T) > 2.5), alpha=0.02, epsilon=0.01, trials=2, seed=0, **sizes)
    >>> run["only_real", "power"].tolist()  # 40 inliers allow no p-value below 1/41
    [0.0, 0.0]
    """
    detector = as_detector(detector, parameters)
    swept = {"trim": _values("trim", trim), "alpha": _values("alpha", alpha)}
    points = [
        _Point(**vars(Levels.of(level, epsilon, guardrails)), trim=share)
        for share, level in itertools.product(*swept.values())
    ]
    n, n_train = whole("n", n, least=1), whole("n_train", n_train, least=2)
    reference = inliers_and_outliers("contamination", contamination, whole("n_synthetic", n_synthetic))
    tested = inliers_and_outliers("test_contamination", test_contamination, whole("n_test", n_test, least=1))
    sets = [
        inliers_and_outliers("contamination", contamination, n_train),
        np.sum([[n, 0], reference, tested], 0).tolist(),
    ]
    keywords: dict[str, Any] = {
        "n": n, "n_synthetic": n_synthetic, "alpha": swept["alpha"][0], "epsilon": epsilon,
        "guardrails": guardrails, "contamination": contamination, "n_test": n_test,
        "test_contamination": test_contamination, "batch_size": batch_size, "method": method, "k": k,
    }  # fmt: skip
    rows = read_rows("table", table, options)
    found = simulate_sweep(
        _Refitted(rows, detector, sets, keywords),
        points,
        trials,
        seed=seed,
        device="cpu",
        chunk=1,
        progress=progress,
    )
    settings = {
        "kind": "outlier",
        "table": rows.table.name,
        "read": str(rows.account()),
        "detector": describe(detector),
        "n_train": n_train,
    }
    settings |= keywords | {"trim": swept["trim"][0]}
    varying = [key for key, values in swept.items() if len(values) > 1]
    return Run(
        points=[
            ({key: float(getattr(x, key)) for key in varying}, y) for x, y in zip(points, found, strict=True)
        ],
        settings={key: value for key, value in settings.items() if key not in varying},
        trials=found[0].trials,
        seed=found[0].seed,
        complete=True,
    )


def _values(name: str, given: Any) -> list[float]:
    values = [float(probability(name, x, closed=True)) for x in (given if np.ndim(given) else [given])]
    if not values:
        raise ValueError(f"{name} is empty. Give at least one value.")
    return list(dict.fromkeys(values))
