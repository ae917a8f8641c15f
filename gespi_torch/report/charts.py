"""Which plots a metric gets, and their captions."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from gespi_torch.plots.distributions import distributions_figure
from gespi_torch.plots.groups import groups_figure, ranked_figure
from gespi_torch.plots.measures import Measure
from gespi_torch.plots.overview import NAMED_GROUPS
from gespi_torch.plots.style import Looks, one_line
from gespi_torch.plots.sweeps import is_numeric, sweep_figure
from gespi_torch.report.points import Measured, describe, swept

_FEW_POINTS = 6  # a sweep of up to so many also shows each point's error in full
_PANELS, _MOST_PANELS, _TOP_GROUPS = 12, 36, 20
RATES = "Markers are rates, and whiskers reach two standard errors each way."
SPREADS = "Markers are means, bars hold the middle half of the trials, and whiskers the middle 90%."
_HISTOGRAMS = f"Each method's histogram over the trials, at its own height. {SPREADS}"


class Chart(NamedTuple):
    name: str
    figure: Figure
    caption: str


def charts_of(measured: Measured, looks: Looks, *, is_main: bool) -> Iterator[Chart]:
    measured = [(settings, measure.plotted()) for settings, measure in measured]
    varying = {name: values for name, values in swept(measured).items() if len(values) > 1}
    is_rate = all(measure.is_rate for _, measure in measured)
    together = " All groups are taken together." if any(len(x.groups) > 1 for _, x in measured) else ""
    if varying:
        yield from _sweep_charts(measured, varying, looks, together)
    if varying and not (is_main and len(measured) <= _FEW_POINTS):
        return
    panels = [(describe({name: xs.get(name) for name in varying}), measure) for xs, measure in measured]
    if not (varying and is_rate):
        caption = RATES if is_rate else _HISTOGRAMS
        yield Chart(measured[0][1].metric, distributions_figure(panels, looks), caption + together)
    for index, (title, measure) in enumerate(panels, 1):
        if len(measure.groups) > 1:
            yield from _group_charts(measure, looks, f"-{index}" if varying else "", title)


def _group_charts(measure: Measure, looks: Looks, suffix: str, title: str) -> Iterator[Chart]:
    groups, which = measure.groups, "Each group"
    where = f", at {title}" if title else ""
    if len(groups) > NAMED_GROUPS:
        caption = f"The mean in each group, from each method's highest to its lowest{where}."
        yield Chart(f"{measure.metric}-ranked{suffix}", ranked_figure(measure, looks), caption)
        method, groups = measure.highest(_TOP_GROUPS)
        which = f"The {len(groups)} groups with the highest mean for {one_line(method)}"
    caption = f"{which}{where}. {RATES if measure.is_rate else SPREADS}"
    yield Chart(f"{measure.metric}-by-group{suffix}", groups_figure(measure, groups, looks), caption)


def _sweep_charts(
    measured: Measured, varying: dict[str, list[Any]], looks: Looks, together: str
) -> Iterator[Chart]:
    """The setting with most values goes along the axis; a number is worth more there than a name."""
    along = max(varying, key=lambda name: len(varying[name]) * (2.5 if is_numeric(varying[name]) else 1))
    series: dict[str, list[tuple[Any, Measure]]] = {}
    for settings, measure in measured:
        others = describe({name: settings.get(name) for name in varying if name != along})
        series.setdefault(others, []).append((settings.get(along), measure))
    panels = list(series.items())[:_MOST_PANELS]
    is_rate = all(measure.is_rate for _, measure in measured)
    spans = "two standard errors each way" if is_rate else "the middle 90% of the trials"
    caption = (
        f"Markers are means, and whiskers or bands span {spans}. Methods are set slightly apart.{together}"
    )
    if len(series) > len(panels):
        caption += f" Only the first {len(panels)} of {len(series):,} panels are drawn; summary.csv has all."
    size = math.ceil(len(panels) / math.ceil(len(panels) / _PANELS))
    for start in range(0, len(panels), size):
        figure = sweep_figure(along, panels[start : start + size], looks)
        yield Chart(f"{measured[0][1].metric}-by-{along}", figure, caption)
