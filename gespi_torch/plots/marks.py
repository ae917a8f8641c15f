"""The value axis, and the marks drawn against it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import MaxNLocator

from gespi_torch.plots.measures import Measure, Spread
from gespi_torch.plots.style import INK, LEVELS, Look

_FARTHEST = 1e300  # matplotlib's arithmetic overflows beyond
_MARGIN = 0.04  # of the span, at either end of an axis


def interval(spread: Spread, is_rate: bool) -> tuple[float, float]:
    """What a whisker spans: two standard errors each way for a rate, else the middle 90% of the trials."""
    if is_rate:
        return max(spread.mean - 2 * spread.se, 0.0), min(spread.mean + 2 * spread.se, 1.0)
    return spread.q05, spread.q95


@dataclass(frozen=True)
class Scale:
    """A finite range, with a place beyond either end for infinite values."""

    low: float
    high: float
    below: bool
    above: bool

    @classmethod
    def of(cls, measures: Sequence[Measure], spreads: Iterable[Spread], more: Iterable[float] = ()) -> Self:
        """Room for these spreads, the measures' levels and any more values."""
        is_rate = all(measure.is_rate for measure in measures)
        marks = [x for spread in spreads for x in (spread.mean, *interval(spread, is_rate))]
        levels = [level for measure in measures for level in measure.levels]
        values = np.array([*marks, *levels, *more])
        finite = values[np.isfinite(values)].clip(-_FARTHEST, _FARTHEST)
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
        if is_rate or measures[0].is_error:
            low = min(low, 0.0)
        if high - low <= 1e-12 * abs(high):
            low, high = (0.0, 1.0) if high == 0 else (low - abs(low) / 10, high + abs(high) / 10)
        return cls(low, high, bool(np.isneginf(values).any()), bool(np.isposinf(values).any()))

    @property
    def span(self) -> float:
        return self.high - self.low

    def place(self, values: Any) -> np.ndarray:
        return np.clip(values, self.low - 0.15 * self.span, self.high + 0.15 * self.span)

    def apply(self, axis: Axis, ticks: int = 6) -> None:
        labels = _tick_labels(self._ticks(ticks))
        if isinstance(axis, XAxis):  # long numbers need more room
            step = 1 + max(map(len, labels.values()), default=0) // 7
            labels = dict(list(labels.items())[::step])
        low, high = self.place([-np.inf if self.below else self.low, np.inf if self.above else self.high])
        if self.below:
            labels[low] = "\N{MINUS SIGN}\N{INFINITY}"
        if self.above:
            labels[high] = "\N{INFINITY}"
        axis.set_ticks(list(labels), list(labels.values()))
        set_limits = axis.axes.set_xlim if isinstance(axis, XAxis) else axis.axes.set_ylim
        set_limits(low - _MARGIN * self.span, high + _MARGIN * self.span)

    def _ticks(self, count: int) -> np.ndarray:
        margin = _MARGIN * self.span
        places = np.asarray(MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(self.low, self.high))
        places = places[(places >= self.low - margin) & (places <= self.high + margin)]
        if count > 3:
            return places
        # In a narrow panel, labels would touch each other or that of infinity.
        if self.below:
            places = places[places >= self.low + 0.1 * self.span]
        if self.above:
            places = places[places <= self.high - 0.1 * self.span]
        is_crowded = len(places) + self.below + self.above > 3
        return places[::2] if is_crowded else places


def _tick_labels(places: np.ndarray) -> dict[float, str]:
    """With as many digits as tell them apart."""
    for digits in range(6, 18):
        labels = {x: f"{x + 0.0:.{digits}g}".replace("-", "\N{MINUS SIGN}") for x in places}
        if len(set(labels.values())) == len(places):
            break
    return labels


def mark_levels(axes: Axes, measure: Measure, *, upright: bool = True) -> list[str]:
    """Draw alpha and alpha + epsilon, and give the names of those drawn."""
    levels = {name: x for name, x in zip(LEVELS, measure.levels, strict=True) if np.isfinite(x)}
    for name, level in levels.items():
        line = axes.axvline if upright else axes.axhline
        line(level, color=INK, linewidth=1, linestyle=LEVELS[name], zorder=2.5)
    return list(levels)


def draw_rows(
    axes: Axes, rows: Any, spreads: Sequence[Spread], look: Look, scale: Scale, is_rate: bool
) -> None:
    """On each row a whisker, a bar for the middle half of the trials, and a marker at the mean."""
    low, high = scale.place([interval(spread, is_rate) for spread in spreads]).T
    axes.hlines(rows, low, high, color=look.colour, linewidth=1.2)
    if not is_rate:
        low, high = scale.place([(spread.q25, spread.q75) for spread in spreads]).T
        axes.hlines(rows, low, high, color=look.colour, linewidth=4.5)
    axes.plot(
        scale.place([spread.mean for spread in spreads]), rows, linestyle="none", marker=look.marker,
        markersize=5.5, color=look.colour, markerfacecolor=look.colour if is_rate else "white",
        markeredgewidth=1.2, zorder=3,
    )  # fmt: skip


def name_rows(axes: Axes, names: Sequence[str], *, named: bool = True) -> None:
    shown = names if named else []
    axes.set_yticks(range(len(shown)), shown)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
