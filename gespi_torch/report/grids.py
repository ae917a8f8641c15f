"""What the tables say, for the terminal and the page alike."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gespi_torch.plots.measures import Measure, Spread
from gespi_torch.plots.style import one_line
from gespi_torch.report.points import Measured, swept


class Grid(NamedTuple):
    """Rows of text. The first `keys` columns name the row, and the others are numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    keys: int = 1


def number(value: float) -> str:
    if math.isnan(value):
        return "-"
    size = abs(value)
    if size >= 1e6 or 0 < size < 1e-4:
        return f"{value:.2e}"
    if size >= 1000:
        return f"{value:.1f}"
    return f"{value:.5f}" if 0 < size < 1e-3 else f"{value:.4f}"


def _standard_error(value: float) -> str:
    """With the same decimals all down a column."""
    return f"{value:.5f}" if value == 0 or 1e-5 <= value < 100 else number(value)


def figure_cells(figures: object, names: Sequence[str]) -> list[str]:
    """The attributes of these names. Those that end in "se" are standard errors."""
    forms = {name: _standard_error if name.endswith("se") else number for name in names}
    return [form(getattr(figures, name)) for name, form in forms.items()]


def _title(measured: Measured) -> str:
    measures = [measure for _, measure in measured]
    counts = {len(measure.groups) for measure in measures}
    title = one_line(measures[0].metric)
    if all(measure.is_rate for measure in measures):
        title += " (rate)"
    if counts == {1}:
        return title
    return f"{title}, over {counts.pop():,} groups" if len(counts) == 1 else f"{title}, over all groups"


def spread_grid(measure: Measure) -> Grid:
    """A row a method."""
    names = ["mean", "se"] if measure.is_rate else ["mean", "se", "sd", "sd_se", "q05", "q95"]
    has_groups = len(measure.groups) > 1
    rows = []
    for method, spread in measure.overall.items():
        cells = figure_cells(spread, names)
        if has_groups:
            means = [x.mean for x in measure.by_group[method].values()]
            cells += [number(min(means)), number(max(means))]
        rows.append([one_line(method), *cells])
    return Grid(_title([({}, measure)]), ["method", *names, *["lowest", "highest"] * has_groups], rows)


def _grid_of_means(
    title: str, names: Sequence[str], rows: Sequence[tuple[Sequence[object], Mapping[str, Spread]]]
) -> Grid:
    """Each row is its names and its methods' spreads."""
    methods = list(dict.fromkeys(method for _, spreads in rows for method in spreads))
    errors = [x.se for _, spreads in rows for x in spreads.values() if not math.isnan(x.se)]
    cells = [
        [*map(one_line, keys), *(number(spreads[m].mean) if m in spreads else "" for m in methods)]
        for keys, spreads in rows
    ]
    title += f"; largest se {number(max(errors))}" if errors else ""
    return Grid(title, [*map(one_line, [*names, *methods])], cells, len(names))


def sweep_grid(title: str, measured: Measured, spreads: Sequence[Mapping[str, Spread]]) -> Grid:
    """A row a point, and a column a method. `spreads` has an entry a point."""
    names = list(swept(measured))
    keys = [[settings.get(name, "") for name in names] for settings, _ in measured]
    return _grid_of_means(title, names, list(zip(keys, spreads, strict=True)))


def _sweep_grids(measured: Measured) -> list[Grid]:
    """Errors show the worst group too, which a mean would hide."""
    measures = [measure for _, measure in measured]
    grids = [sweep_grid(f"Mean {_title(measured)}", measured, [x.overall for x in measures])]
    if measures[0].is_error and any(len(x.groups) > 1 for x in measures):
        metric = measures[0].metric
        end, pick = ("lowest", min) if metric == "coverage" else ("highest", max)
        worst = [{method: pick(groups.values()) for method, groups in x.by_group.items()} for x in measures]
        grids.append(sweep_grid(f"Mean {metric} in the group where it is {end}", measured, worst))
    return grids


def group_grid(measure: Measure, limit: int, shown: int) -> Grid:
    """A row a group. If there are over `limit`, only so many that stand out."""
    groups: Sequence[object] = measure.groups
    title = f"Mean {one_line(measure.metric)} by group"
    if len(groups) > limit:
        method, groups = measure.highest(shown)
        end = "lowest" if measure.metric == "coverage" else "highest"
        title += f": the {len(groups)} {end} for {one_line(method)}, of {len(measure.groups):,}"
    rows = [([g], {m: xs[g] for m, xs in measure.by_group.items() if g in xs}) for g in groups]
    return _grid_of_means(title, ["group"], rows)


def metric_grids(measured: Measured) -> list[Grid]:
    return _sweep_grids(measured) if len(measured) > 1 else [spread_grid(measured[0][1])]


def _guarantee(metric: str, measured: Measured) -> str | None:
    bounds = {x.levels[1] for _, x in measured if "gespi" in x.overall and not math.isnan(x.levels[1])}
    if not bounds:
        return None
    if metric == "coverage":
        bound = f"{1 - min(bounds):.10g}" if len(bounds) == 1 else "1 - alpha - epsilon"
        return f"The guarantee is that gespi's mean coverage is at least {bound}."
    bound = f"{min(bounds):.10g}" if len(bounds) == 1 else "alpha + epsilon"
    if metric == "any_reject":
        return f"any_reject is the family-wise error where every null holds; gespi's is at most {bound}."
    if metric == "reject":
        return (
            "The rate of reject is the Type I error where the null holds, and otherwise the power. "
            f"The guarantee is that gespi's Type I error is at most {bound}."
        )
    return f"The guarantee is that gespi's mean {metric} is at most {bound}."


def notes(metrics: dict[str, Measured]) -> list[str]:
    """How to read the tables."""
    measures = [measure for measured in metrics.values() for _, measure in measured]
    said = [sentence for metric, measured in metrics.items() if (sentence := _guarantee(metric, measured))]
    if said and any(x.is_error and not x.is_rate for x in measures):
        said.append("A single calibration draw may do worse.")
    said.append("Each se, and each figure after \N{PLUS-MINUS SIGN}, is a Monte Carlo standard error.")
    if any(len(x.groups) > 1 for x in measures):
        said.append("For a figure over several groups it is an upper bound.")
        if any(len(measured) == 1 for measured in metrics.values()):
            said.append("The columns lowest and highest are the means of single groups.")
    return said
