"""Heads' heatmaps over the images that they come from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gespi_torch.plots.style import finish, new_figure, one_line

_PANEL_INCHES = 2.2


def heatmaps_figure(
    names: Sequence[str], images: np.ndarray, columns: Sequence[tuple[str, str, np.ndarray]]
) -> Figure:
    """`images` are `[images, height, width, 3]`. A column is a head, a concept, and a map for each image."""
    figure = new_figure(_PANEL_INCHES * len(images) + 0.9, _PANEL_INCHES * (len(columns) + 1))
    grid = figure.subplots(
        len(images), len(columns) + 1, squeeze=False, subplot_kw={"xticks": [], "yticks": []}
    )
    frame: dict[str, Any] = {"extent": (0, 1, 1, 0), "aspect": images.shape[1] / images.shape[2]}
    for axes, name, colours in zip(grid[:, 0], names, images, strict=True):
        axes.imshow(colours, **frame)
        axes.set_ylabel(one_line(name, 28), fontsize=9)
    for panels, (head, concept, maps) in zip(grid.T[1:], columns, strict=True):
        most = float(np.abs(maps).max()) or 1.0
        for axes, colours, values in zip(panels, images, maps, strict=True):
            shown = axes.imshow(values, "RdBu_r", vmin=-most, vmax=most, interpolation="bilinear", **frame)
            axes.imshow(colours.mean(-1), "gray", vmin=0, vmax=1, alpha=0.3, **frame)
        panels[0].set_title(f"{head}: {one_line(concept, 22)}", fontsize=9)
        bar = figure.colorbar(shown, panels[-1].inset_axes((0.15, -0.1, 0.7, 0.05)), orientation="horizontal")
        bar.set_ticks([-most, 0, most], labels=[f"{-most:.1e}", "0", f"{most:.1e}"], fontsize=8)
    return finish(figure)
