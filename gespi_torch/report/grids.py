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
    return f"{value:.{1 if size >= 1000 else 5 if 0 < size < 1e-3 else 4}f}"


def _title(measured: Measured) -> str:
    measure, counts = measured[0][1], {len(measure.groups) for _, measure in measured}
    title = one_line(measure.metric) + (" (rate)" if all(x.is_rate for _, x in measured) else "")
    if counts == {1}:
        return title
    return f"{title}, over {counts.pop():,} groups" if len(counts) == 1 else f"{title}, over all groups"


def spread_grid(measure: Measure) -> Grid:
    """A row a method."""
    names = ["mean", "se"] if measure.is_rate else ["mean", "se", "sd", "q05", "q95"]
    has_groups, rows = len(measure.groups) > 1, []
    for method, spread in measure.overall.items():
        means = [x.mean for x in measure.by_group[method].values()]
        numbers = [getattr(spread, name) for name in names] + [min(means), max(means)] * has_groups
        rows.append([one_line(method), *map(number, numbers)])
        if spread.se == 0 or 1e-4 <= spread.se < 100:  # the same decimals all down the column
            rows[-1][2] = f"{spread.se:.5f}"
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


def sweep_grids(measured: Measured) -> list[Grid]:
    """A row a point, and a column a method. Errors show the worst group too, which a mean would hide."""
    names, first = list(swept(measured)), measured[0][1]
    keys = [[settings.get(name, "") for name in names] for settings, _ in measured]
    tables = {f"Mean {_title(measured)}": [measure.overall for _, measure in measured]}
    if first.is_error and any(len(measure.groups) > 1 for _, measure in measured):
        end, pick = ("lowest", min) if first.metric == "coverage" else ("highest", max)
        tables[f"Mean {first.metric} in the group where it is {end}"] = [
            {method: pick(xs.values()) for method, xs in measure.by_group.items()} for _, measure in measured
        ]
    return [_grid_of_means(title, names, list(zip(keys, xs, strict=True))) for title, xs in tables.items()]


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
    return sweep_grids(measured) if len(measured) > 1 else [spread_grid(measured[0][1])]


def notes(metrics: dict[str, Measured]) -> list[str]:
    """How to read the tables."""
    measures = [measure for measured in metrics.values() for _, measure in measured]
    said = []
    for metric, measured in metrics.items():
        bounds = {x.levels[1] for _, x in measured if "gespi" in x.overall and not math.isnan(x.levels[1])}
        if not bounds:
            continue
        bound = f"{min(bounds):.10g}" if len(bounds) == 1 else "alpha + epsilon"
        if metric == "coverage":
            bound = f"{1 - min(bounds):.10g}" if len(bounds) == 1 else "1 - alpha - epsilon"
            said.append(f"The guarantee is that gespi's mean coverage is at least {bound}.")
        elif metric == "any_reject":
            said.append(
                f"any_reject is the family-wise error where every null holds; gespi's is at most {bound}."
            )
        elif metric == "reject":
            said.append(
                "The rate of reject is the Type I error where the null holds, and otherwise the power. "
                f"The guarantee is that gespi's Type I error is at most {bound}."
            )
        else:
            said.append(f"The guarantee is that gespi's mean {metric} is at most {bound}.")
    if said and any(x.is_error and not x.is_rate for x in measures):
        said.append("A single calibration draw may do worse.")
    said.append("The Monte Carlo standard error of a mean is se.")
    if any(len(x.groups) > 1 for x in measures):
        said.append("For a mean over several groups it is an upper bound.")
        if any(len(measured) == 1 for measured in metrics.values()):
            said.append("The columns lowest and highest are the means of single groups.")
    return said
