"""A row for each method: its histogram over the trials, or its rate."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gespi_torch.plots.marks import Scale, draw_rows, mark_levels, name_rows
from gespi_torch.plots.measures import Measure
from gespi_torch.plots.style import INK, Looks, add_legend, new_figure, one_line, tidy, wrapped


def _shared_scale(measures: Sequence[Measure]) -> Scale:
    """Room for all but the outer half per cent of each method's finite values, and for any infinite."""
    distributions = [x.distribution(method) for x in measures if not x.is_rate for method in x.overall]
    ends = [end for values, counts in distributions for end in _ends(values, counts)]
    spreads = [spread for measure in measures for spread in measure.overall.values()]
    return Scale.of(measures, spreads, ends)


def _ends(values: np.ndarray, counts: np.ndarray) -> list[float]:
    finite = np.isfinite(values)
    ends = list(np.unique(values[~finite]))
    if finite.any():
        ends += list(
            np.quantile(values[finite], [0.005, 0.995], weights=counts[finite], method="inverted_cdf")
        )
    return ends


def _grid_step(distinct: np.ndarray, least: float) -> float | None:
    """The step of the grid that increasing values lie on, if there is one no finer than `least`."""
    gaps = np.diff(distinct)
    if not len(gaps) or gaps.min() < least:
        return None
    steps = gaps / gaps.min()
    return gaps.min() if np.allclose(steps, steps.round()) else None


def _edges(values: np.ndarray, scale: Scale, bins: int) -> np.ndarray:
    """Bins of a whole number of steps where values lie on a grid, as counts do; else some would hold more."""
    width, distinct = scale.span / bins, np.unique(values)
    step = _grid_step(distinct, least=width / 8)
    if step is None:
        return scale.low + width * (np.arange(bins + 2) - 0.5)
    step /= math.ceil(step / (2.5 * width))
    width = step * max(1, round(width / step))
    return distinct[0] - step / 2 + width * np.arange((distinct[-1] - distinct[0]) // width + 3)


def _histogram(
    axes: Axes, row: int, measure: Measure, method: str, colour: str, scale: Scale, bins: int
) -> None:
    values, counts = measure.distribution(method)
    inside = (values >= scale.low) & (values <= scale.high)
    edges = _edges(values[inside], scale, bins)
    heights = np.histogram(values[inside], edges, weights=counts[inside])[0]
    infinite = {end: counts[values == end].sum() for end in (-np.inf, np.inf)}
    unit = 0.62 / max(heights.max(), *infinite.values(), 1)
    base = row + 0.1
    style: dict[str, Any] = {"color": colour, "alpha": 0.5, "linewidth": 0}
    axes.fill_between(edges, base, base - unit * np.append(heights, 0), step="post", **style)
    for end, count in infinite.items():
        if count:
            sides = scale.place(end) + np.array([-0.5, 0.5]) * scale.span / bins
            axes.fill_between(sides, base, base - unit * count, **style)


def _draw_panel(axes: Axes, measure: Measure, looks: Looks, scale: Scale, ticks: int) -> list[str]:
    """Draw one panel, with the means down its right side. Gives the names of the levels marked."""
    tidy(axes, "x")
    for row, (method, spread) in enumerate(measure.overall.items()):
        if measure.is_rate:
            axes.barh(row, spread.mean, 0.55, color=looks[method].colour, alpha=0.35, linewidth=0)
        else:
            _histogram(axes, row, measure, method, looks[method].colour, scale, bins=ticks * 11 // 2)
        place = row if measure.is_rate else row + 0.22
        draw_rows(axes, [place], [spread], looks[method], scale, measure.is_rate)
        _beside(axes, row, _short(spread.mean), INK)
    _beside(axes, -0.55, "mean", "#666666")
    name_rows(axes, [one_line(method, 24) for method in measure.overall])
    scale.apply(axes.xaxis, ticks)
    return mark_levels(axes, measure)


def _short(mean: float) -> str:
    if math.isinf(mean):
        return f"{mean}".replace("inf", "\N{INFINITY}")
    if math.isnan(mean):
        return "undefined"
    return f"{mean:#.3g}".rstrip(".") if mean else "0"


def _beside(axes: Axes, row: float, text: str, colour: str) -> None:
    axes.annotate(
        text, (1, row), (4, 0), xycoords=axes.get_yaxis_transform(), textcoords="offset points",
        va="center", fontsize=8.5, color=colour, annotation_clip=False,
    )  # fmt: skip


def distributions_figure(panels: Sequence[tuple[str, Measure]], looks: Looks) -> Figure:
    """A panel for each titled measure. Those of one metric share a scale."""
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    measures = [measure for _, measure in panels]
    methods = max(len(measure.overall) for measure in measures)
    figure = new_figure(0.5 + rows * (0.8 + 0.42 * methods))
    metrics = {measure.metric for measure in measures}
    scales = {metric: _shared_scale([x for x in measures if x.metric == metric]) for metric in metrics}
    levels = []
    for index, (title, measure) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        levels += _draw_panel(axes, measure, looks, scales[measure.metric], ticks=10 // columns)
        axes.set_title(wrapped(title, 80 // columns - 6), fontsize=9.5, color=INK)
        axes.set_xlabel(wrapped(measure.label, 80 // columns - 6), fontsize=9.5, color=INK)
    add_legend(figure, {}, list(dict.fromkeys(levels)), has_spreads=not all(x.is_rate for x in measures))
    return figure
