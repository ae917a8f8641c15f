"""Power against the error that was measured, as alpha varies."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gespi_pipelines.outliers.spreadsheet import as_csv
from gespi_torch import Run, load_run
from gespi_torch.core import Levels
from gespi_torch.files import PathLike, write_atomically
from gespi_torch.plots import INK, add_legend, finish, looks_of, new_figure, tidy, wrapped
from gespi_torch.report import describe, drawing, saved

FILES = ("roc.csv", "roc.png", "roc.pdf")
_COLUMNS = ["method", "alpha", "error", "power", "error_se", "power_se"]
# The guardrail's curve is only_real's, and the two others without a guarantee nearly coincide.
_SHOWN = ("only_real", "only_synthetic", "gespi", "oracle")


def roc_curves(run: Run | PathLike) -> pd.DataFrame:
    """Each method's mean error and power at each alpha of an outlier study.

    Args:
        run: What `study_table` or `load_run` returns, or a run's folder. It must sweep alpha.

    Returns:
        Any other swept settings, then `method`, `alpha`, `error`, `power`, `error_se` and `power_se`.

    For example, `roc_curves(study_table("shuttle.npz", n=40, alpha=[0.01, 0.02, 0.05], epsilon=0.01))`.
    """
    name, run = ("The run", run) if isinstance(run, Run) else (str(run), load_run(run, keep_trials=False))
    if run.settings["kind"] != "outlier":
        raise ValueError(f"{name} is a {run.settings['kind']} study. Give an outlier study.")
    if len({point.get("alpha") for point, _ in run.points}) < 2:
        raise ValueError(
            f"{name} has one alpha, and a curve needs several. Sweep it: alpha = [0.01, 0.02, 0.05]."
        )
    if ("gespi", "power") not in run:
        raise ValueError(f"{name} has no outliers to find, so no power. Give labels, with 1 for an outlier.")
    others, rows = [key for key in run.points[0][0] if key != "alpha"], []
    for point, results in run.points:
        summary = results.summary().set_index(["method", "metric"])
        for method in results.methods:
            values = (summary.at[(method, y), x] for x in ("mean", "se") for y in ("error", "power"))
            rows.append([*(point[key] for key in others), method, point["alpha"], *values])
    return pd.DataFrame(
        rows, columns=[key if key != "method" else "sweep_method" for key in others] + _COLUMNS
    )


def _panels(curves: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    others = [key for key in curves.columns if key not in _COLUMNS]
    for values, part in curves.groupby(others, sort=False, dropna=False) if others else [((), curves)]:
        yield describe(dict(zip(others, values, strict=True))), part.sort_values("alpha")


def plot_roc(curves: pd.DataFrame, methods: Sequence[str] | None = None) -> Figure:
    """Draw what `roc_curves` returns, with a panel for each choice of the other swept settings.

    By default the methods are only_real, only_synthetic, gespi and oracle.
    """
    known = list(curves["method"].unique())
    if unknown := [method for method in methods or () if method not in known]:
        raise ValueError(f"There is no method {unknown[0]!r}. Choose from {', '.join(known)}.")
    panels, looks = list(_panels(curves)), looks_of(methods or [x for x in _SHOWN if x in known])
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = math.ceil(len(panels) / columns)
    figure = new_figure(0.5 + 3.2 * rows, 6.0 if columns == 1 else 9.0)
    for index, (title, part) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        tidy(axes, "both")
        for method, look in looks.items():
            line = part[part["method"] == method]
            axes.plot(
                line["error"],
                line["power"],
                color=look.colour,
                marker=look.marker,
                markersize=4,
                linewidth=1.3,
            )
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
        axes.set_title(wrapped(title, 90 // columns), fontsize=9.5, color=INK)
        axes.set_xlabel("Measured error", fontsize=9.5, color=INK)
        axes.set_ylabel("Power" if index % columns == 0 else "", fontsize=9.5, color=INK)
    add_legend(figure, looks, ())
    return finish(figure)


def alphas_around(levels: Levels) -> list[float]:
    """Twenty even steps up to four times alpha, as far as they leave room for epsilon."""
    steps = (levels.alpha * Fraction(step, 5) for step in range(1, 21))
    return [float(alpha) for alpha in steps if alpha + levels.epsilon < 1]


def power_at(curves: pd.DataFrame, error: float) -> str:
    """As lines of text. Between two points, the curve is what a random choice of their alphas would give."""
    lines = [f"Power where the measured error is {error:g} (- where a curve does not reach it):"]
    for title, part in _panels(curves):
        cells = []
        for method in (x for x in _SHOWN if x in set(part["method"])):
            best = part[part["method"] == method].groupby("error")["power"].max()
            power = np.interp(error, best.index, best, left=np.nan, right=np.nan)
            cells.append(f"{method} {'-' if np.isnan(power) else f'{power:.1%}'}")
        lines += [title] * bool(title) + ["  " + ", ".join(cells)]
    return "\n".join(lines)


def write_roc(folder: Path, curves: pd.DataFrame) -> None:
    with drawing():
        figure = plot_roc(curves)
        contents = as_csv(curves), saved(figure, "png"), saved(figure, "pdf", CreationDate=None)
    for name, content in zip(FILES, contents, strict=True):
        write_atomically(folder / name, content)
