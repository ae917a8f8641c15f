"""A metric by class or feature."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gespi_torch.plots.marks import Scale, draw_rows, mark_levels, name_rows
from gespi_torch.plots.measures import Measure
from gespi_torch.plots.style import INK, Looks, add_legend, new_figure, one_line, tidy, wrapped


def groups_figure(measure: Measure, groups: Sequence[object], looks: Looks) -> Figure:
    """A row for each of these groups, and a panel for each method."""
    methods = list(measure.by_group)
    bands = math.ceil(len(methods) / 6)
    columns = math.ceil(len(methods) / bands)
    labelled = (bands - 1) * columns + (len(methods) - 1) % columns // 2  # the middle panel of the last band
    names = [one_line(group, 26) for group in groups]
    figure = new_figure(0.8 + bands * (0.7 + 0.19 * len(groups)))
    shown = {
        method: {row: spreads[group] for row, group in enumerate(groups) if group in spreads}
        for method, spreads in measure.by_group.items()
    }
    scale = Scale.of([measure], (spread for rows in shown.values() for spread in rows.values()))
    for index, (method, rows) in enumerate(shown.items()):
        axes = figure.add_subplot(bands, columns, index + 1)
        tidy(axes, "x")
        stripes = np.arange(0, len(groups), 2)
        axes.hlines(stripes, 0, 1, "#f3f3f3", linewidth=13, transform=axes.get_yaxis_transform(), zorder=0)
        if rows:
            draw_rows(axes, list(rows), list(rows.values()), looks[method], scale, measure.is_rate)
        name_rows(axes, names, named=index % columns == 0)
        scale.apply(axes.xaxis, 3 if columns > 3 else 5)
        axes.tick_params(labelsize=8)
        axes.set_title(wrapped(method, max(14, 66 // columns)), fontsize=9, color=INK)
        levels = mark_levels(axes, measure)
        if index == labelled:
            axes.set_xlabel(wrapped(measure.label, 45), fontsize=9.5, color=INK)
    add_legend(figure, {}, levels, has_spreads=not measure.is_rate)
    return figure


def ranked_figure(measure: Measure, looks: Looks) -> Figure:
    """For more groups than can be named: each method's group means, from its highest to its lowest."""
    figure = new_figure(3.8)
    axes = figure.add_subplot()
    tidy(axes, "y")
    means = {m: -np.sort([-x.mean for x in spreads.values()]) for m, spreads in measure.by_group.items()}
    scale = Scale.of([measure], (), np.concatenate(list(means.values())))
    for index, (method, ranked) in enumerate(means.items()):
        look, step = looks[method], max(1, len(ranked) // 10)
        axes.plot(
            np.arange(len(ranked)) + 1, scale.place(ranked), color=look.colour, linewidth=1.5,
            marker=look.marker, markersize=4.5, markevery=(index * step // len(means), step),
        )  # fmt: skip
    scale.apply(axes.yaxis)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel(
        f"Rank among the {len(measure.groups):,} groups, for each method", fontsize=9.5, color=INK
    )
    axes.set_ylabel(wrapped(measure.label, 36), fontsize=9.5, color=INK)
    add_legend(figure, {method: looks[method] for method in means}, mark_levels(axes, measure, upright=False))
    return figure
