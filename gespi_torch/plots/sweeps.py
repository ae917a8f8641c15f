"""A metric against one swept setting, with a panel for each choice of the others."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter
from matplotlib.transforms import offset_copy

from gespi_torch.plots.marks import Scale, interval
from gespi_torch.plots.measures import Measure
from gespi_torch.plots.style import INK, LEVELS, Looks, add_legend, new_figure, tidy, wrapped

Series = Sequence[tuple[Any, Measure]]


def is_numeric(values: Sequence[Any]) -> bool:
    return all(isinstance(x, Real) and not isinstance(x, bool) and math.isfinite(x) for x in values)


def sweep_figure(setting: str, panels: Sequence[tuple[str, Series]], looks: Looks) -> Figure:
    """Each panel is a title and, for each value of the setting, the measure there."""
    measures = [measure for _, series in panels for _, measure in series]
    values = list(dict.fromkeys(value for _, series in panels for value, _ in series))
    columns = 2 if len(panels) == 4 else min(len(panels), 3 if is_numeric(values) else 2)
    rows = math.ceil(len(panels) / columns)
    figure = new_figure(0.6 + rows * (3.5 if columns == 1 else 2.8))
    scale = Scale.of(measures, (spread for measure in measures for spread in measure.overall.values()))
    for index, (title, series) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        tidy(axes, "y")
        places = _setting_axis(axes, values, 84 // columns)
        ordered = sorted(((places[value], measure) for value, measure in series), key=lambda pair: pair[0])
        _draw(axes, ordered, looks, scale, is_numeric(values), room=540 / columns / len(values))
        scale.apply(axes.yaxis)
        axes.set_title(wrapped(title, 90 // columns), fontsize=9.5, color=INK)
        axes.set_xlabel(wrapped(setting, 90 // columns), fontsize=9.5, color=INK)
        if index % columns == 0:
            axes.set_ylabel(wrapped(measures[0].label, 28), fontsize=9.5, color=INK)
    levels = [name for i, name in enumerate(LEVELS) if any(np.isfinite(x.levels[i]) for x in measures)]
    add_legend(figure, {method: looks[method] for x in measures for method in x.overall}, levels)
    return figure


def _setting_axis(axes: Axes, values: Sequence[Any], letters: int) -> dict[Any, float]:
    """Set up the horizontal axis, which has room for so many letters, and give each value's place."""
    return _numbered_axis(axes, values, letters) if is_numeric(values) else _named_axis(axes, values, letters)


def _named_axis(axes: Axes, values: Sequence[Any], letters: int) -> dict[Any, float]:
    room = letters // len(values) - 1
    step = math.ceil(2 * len(values) / letters)
    upright = room < min(10, max(len(str(value)) for value in values))
    labels = [wrapped(x, 14).replace("\n", " ")[-18:] if upright else wrapped(x, room) for x in values]
    axes.set_xticks(range(0, len(values), step), labels[::step], rotation=90 * upright)
    axes.set_xlim(-0.5, len(values) - 0.5)
    return {value: index for index, value in enumerate(values)}


def _is_geometric(ordered: np.ndarray) -> bool:
    """Whether the values span a decade, and lie far more evenly on a logarithmic axis."""
    if len(ordered) <= 2 or ordered[0] <= 0 or ordered[-1] < 10 * ordered[0]:
        return False
    return _least_gap(np.log(ordered)) > 2 * _least_gap(ordered)


def _numbered_axis(axes: Axes, values: Sequence[Any], letters: int) -> dict[Any, float]:
    ordered = np.sort(np.array(values, float))
    is_log = _is_geometric(ordered)
    if is_log:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    gap = _least_gap(np.log(ordered) if is_log else ordered)
    if gap * letters > 1 + max(len(f"{x:g}") for x in ordered):
        axes.set_xticks(ordered)
    elif not is_log:
        axes.xaxis.set_major_locator(MaxNLocator(letters // 8, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.margins(x=0.07)
    return {value: float(value) for value in values}


def _least_gap(ordered: np.ndarray) -> float:
    return float(np.diff(ordered).min() / np.ptp(ordered)) if len(ordered) > 1 else 1.0


def _draw(axes: Axes, series: Series, looks: Looks, scale: Scale, joined: bool, room: float) -> None:
    """Methods often agree, so each is nudged sideways, within the `room` in points that a value has."""
    methods = list(dict.fromkeys(method for _, measure in series for method in measure.overall))
    is_rate = all(measure.is_rate for _, measure in series)
    nudge = min(0.6 * room / len(methods), 3.5 if joined else 14)
    for index, method in enumerate(methods):
        look = looks[method]
        found = [(place, measure.overall[method]) for place, measure in series if method in measure.overall]
        places = [place for place, _ in found]
        means = np.array([spread.mean for _, spread in found])
        low, high = scale.place([interval(spread, is_rate) for _, spread in found]).T
        shift = nudge * (index - (len(methods) - 1) / 2)
        moved = offset_copy(axes.transData, axes.get_figure(root=True), x=shift, units="points")
        if joined and len(series) > 15:
            axes.fill_between(places, low, high, color=look.colour, alpha=0.12, linewidth=0)
        else:
            ends = np.column_stack([low, high, np.full(len(low), np.nan)]).ravel()
            axes.plot(
                np.repeat(places, 3), ends, color=look.colour, linewidth=1.1, alpha=0.7, transform=moved
            )
        if joined:  # no line runs to an infinite mean, since it would pass through values never taken
            finite = np.where(np.isfinite(means), scale.place(means), np.nan)
            axes.plot(places, finite, color=look.colour, linewidth=1.5, transform=moved)
        axes.plot(
            places, scale.place(means), linestyle="none", color=look.colour, marker=look.marker,
            markersize=5 if room > 12 else 2.5, transform=moved, zorder=3,
        )  # fmt: skip
    axes.update_datalim([(place, scale.low) for place, _ in series])
    axes.autoscale_view(scaley=False)
    _draw_levels(axes, series, joined)


def _draw_levels(axes: Axes, series: Series, joined: bool) -> None:
    """alpha and alpha + epsilon, which may themselves be swept."""
    places = [place for place, _ in series]
    both = np.array([measure.levels for _, measure in series]).T
    for style, levels in zip(LEVELS.values(), both, strict=True):
        if (levels == levels[0]).all():
            axes.axhline(levels[0], color=INK, linewidth=1, linestyle=style)
        elif joined:
            axes.plot(places, levels, color=INK, linewidth=1, linestyle=style)
        else:
            axes.hlines(levels, np.add(places, -0.45), np.add(places, 0.45), INK, style, linewidth=1)
