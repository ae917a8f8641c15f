"""A test of attention heads as a layer-by-head picture."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gespi_torch.plots.style import FAINT, INK, Look, finish, looks_of, new_figure, wrapped


class Finding(NamedTuple):
    short: str
    words: str
    look: str | None  # the method whose colour and marker it takes
    is_found: bool


# By their names in heads.csv, in the order of the table.
FINDINGS = {
    "real": Finding("real alone", "found from real data alone", "only_real", True),
    "gained": Finding("gained", "gained from synthetic data", "gespi", True),
    "lost": Finding("lost", "lost to synthetic data", "only_synthetic", False),
    "pooled_only": Finding("not found", "pooled run only: not found", "pooled", False),
    "none": Finding("not found", "not found", None, False),
}


def _look(finding: Finding) -> Look:
    return looks_of([finding.look])[finding.look] if finding.look else Look(FAINT, "s")


def _legend_entry(finding: Finding, count: int) -> Line2D:
    look = _look(finding)
    is_filled = finding.is_found or not finding.look
    return Line2D(
        [], [], label=f"{finding.words} ({count})", linestyle="none", color=look.colour,
        marker=look.marker, markersize=8, markerfacecolor=look.colour if is_filled else "none",
    )  # fmt: skip


def heads_figure(
    rows: Sequence[Mapping[str, Any]], layers: int, heads: int, title: str, guarantee: str
) -> Figure:
    """Each row has a `layer`, a `head` and a `finding`."""
    cell = min(0.36, 9 / max(layers, heads))
    figure = new_figure(max(layers * cell + 2.2, 3.4), max(heads * cell + 1.2, 6.4))
    axes = figure.subplots()
    colours = [[to_rgb("white")] * heads for _ in range(layers)]
    legend = []
    for name, finding in FINDINGS.items():
        places = [(row["head"], row["layer"]) for row in rows if row["finding"] == name]
        look = _look(finding)
        for head, layer in places:
            colours[layer][head] = to_rgb(look.colour if finding.is_found else FAINT)
        if finding.look and places:
            axes.plot(
                *zip(*places, strict=True), linestyle="none", marker=look.marker, markersize=18 * cell,
                markeredgecolor=look.colour, markerfacecolor="white" if finding.is_found else "none",
            )  # fmt: skip
        if places or finding.is_found:
            legend.append(_legend_entry(finding, len(places)))
    edges = ([x - 0.5 for x in range(count + 1)] for count in (heads, layers))
    axes.pcolormesh(*edges, colours, edgecolors="white", linewidth=1.5)
    axes.set(xticks=range(heads), yticks=range(layers), xlabel="head", ylabel="layer", aspect=1)
    axes.tick_params(length=0, labelsize=9, labelcolor=INK)
    axes.spines[:].set_visible(False)
    lines = [wrapped(line, 80) for line in title.splitlines()]
    figure.suptitle("\n".join([*lines, guarantee]), fontsize=10, color=INK)
    figure.legend(handles=legend, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return finish(figure)
