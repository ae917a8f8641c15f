"""Colours, labels and the figure itself."""

import functools
import io
import itertools
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.text import Text

from gespi_torch.core.text import printable

INK, GREY, FAINT = "#222222", "#777777", "#e6e6e6"
WIDTH = 9.0
ALPHA, EPSILON = "\N{GREEK SMALL LETTER ALPHA}", "\N{GREEK SMALL LETTER EPSILON}"
LEVELS: dict[str, Any] = {ALPHA: (0, (5, 3)), f"{ALPHA} + {EPSILON}": "solid"}


class Look(NamedTuple):
    colour: str
    marker: str


Looks = dict[str, Look]
# Okabe and Ito's palette, and then Paul Tol's. The markers tell methods apart in black and white too.
_KNOWN = {
    "only_real": Look("#0072B2", "o"),
    "guardrail": Look("#56B4E9", "s"),
    "only_synthetic": Look("#CC79A7", "v"),
    "pooled": Look("#D55E00", "^"),
    "gespi": Look("#009E73", "D"),
    "spi": Look("#E69F00", "P"),
    "oracle": Look("#000000", "X"),
}
_SPARE = ("#332288", "#999933", "#882255", "#888888", "#DDCC77", "#AA4499", "#117733")
_WIDE_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Microsoft YaHei", "Arial Unicode MS", "Noto Sans")


def looks_of(methods: Iterable[str]) -> Looks:
    """A built-in method always looks the same. Others take the spare looks, in order."""
    spare = map(Look, itertools.cycle(_SPARE), itertools.cycle("p<>h*d"))
    return {method: _KNOWN.get(method) or next(spare) for method in dict.fromkeys(methods)}


def one_line(value: object, limit: int | None = None) -> str:
    """Users' text on one line. If too long it loses its middle, since names differ most at their ends."""
    text = printable(str(value)).replace("\n", r"\n").replace("\t", r"\t")
    if limit is None or len(text) <= limit:
        return text
    kept = limit - 3
    return f"{text[: kept - kept // 2]}...{text[-(kept // 2) :]}"


def wrapped(value: object, width: int) -> str:
    return textwrap.fill(one_line(value, 3 * width), width)


class Plot(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(height: float, width: float = WIDTH) -> Plot:
    return Plot(
        figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.09, h_pad=0.06), facecolor="white"
    )


def tidy(axes: Axes, grid: Any) -> None:
    axes.set_facecolor("white")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#999999")
    axes.tick_params(labelsize=9, labelcolor=INK, color="#999999")
    axes.grid(False)
    axes.grid(True, axis=grid, color=FAINT, linewidth=0.7)
    axes.set_axisbelow(True)


def add_legend(figure: Figure, looks: Looks, levels: Sequence[str], *, has_spreads: bool = False) -> None:
    handles = [Line2D([], [], color=x.colour, marker=x.marker, markersize=5) for x in looks.values()]
    handles += [Line2D([], [], color=INK, linewidth=1, linestyle=LEVELS[name]) for name in levels]
    labels = [*(one_line(method, 24) for method in looks), *levels]
    if has_spreads:
        mean = Line2D([], [], color=GREY, linestyle="none", marker="o", markerfacecolor="white")
        handles += [mean, *(Line2D([], [], color=GREY, linewidth=width) for width in (4.5, 1.2))]
        labels += ["mean", "middle 50%", "middle 90%"]
    if labels:
        fits = sum(len(label) + 7 for label in labels) <= 115
        columns = len(labels) if fits else 115 // (max(map(len, labels)) + 7)
        figure.legend(
            handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9,
            columnspacing=1.4, labelcolor=INK,
        )  # fmt: skip


@functools.cache
def _fonts() -> list[str]:
    installed = set(font_manager.get_font_names())
    return ["DejaVu Sans", *(name for name in _WIDE_FONTS if name in installed), "sans-serif"]


def finish(figure: Figure) -> Figure:
    """Make all text plain: in a name, `$` and `\\` are not mathematics."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            formatter = axis.get_major_formatter()
            if hasattr(formatter, "set_useMathText") and hasattr(formatter, "set_usetex"):
                formatter.set_useMathText(False)
                formatter.set_usetex(False)
    for text in figure.findobj(Text):
        text.set_parse_math(False)
        text.set_usetex(False)
        text.set_fontfamily(_fonts())
    return figure
