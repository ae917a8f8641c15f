"""A run's summary as a data frame, as CSV and in the terminal."""

import textwrap
from collections.abc import Iterator

import pandas
from rich.cells import cell_len, chop_cells

from gespi_torch.core.text import csv_cell, show
from gespi_torch.report.grids import Grid, group_grid, metric_grids, notes
from gespi_torch.report.points import Points, by_metric, describe, scalar

_COLUMNS, _GAP = 80, 2
_KEY_COLUMNS, _NAME_COLUMNS = 48, 24


def summary_frame(points: Points) -> pandas.DataFrame:
    """The columns of `summary()`, then the swept ones. One with a name already taken gains `sweep_`."""
    frames = []
    for settings, results in points:
        summary = results._summary
        swept = {f"sweep_{name}" if name in summary else name: scalar(x) for name, x in settings.items()}
        frames.append(pandas.concat([summary, pandas.DataFrame(swept, index=summary.index)], axis=1))
    return pandas.concat(frames, ignore_index=True)


def summary_csv(points: Points) -> str:
    """Every digit of every number, and no name that a spreadsheet would run."""

    frame = summary_frame(points)
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = pandas.Series([csv_cell(value) for value in frame[name]], dtype=object)
    return frame.rename(columns=csv_cell).to_csv(index=False, lineterminator="\n")


def print_summary(points: Points) -> None:
    """Tables of the means on standard output, within 80 columns."""
    metrics = by_metric(points)
    grids = [grid for measured in metrics.values() for grid in metric_grids(measured)]
    settings, first = next(iter(metrics.values()))[0]
    if len(points) == 1 and len(first.groups) > 1:
        grids.append(group_grid(first, limit=30, shown=10))
    heading = [textwrap.fill(describe(settings), _COLUMNS)] if len(points) == 1 and settings else []
    show(*heading, *map(as_text, grids), textwrap.fill(" ".join(notes(metrics)), _COLUMNS))


def as_text(grid: Grid) -> str:
    """Nothing is cut: long names are listed under numbers, and columns that do not fit go on below."""
    lines = textwrap.wrap(grid.title, _COLUMNS)
    table, keys = [list(grid.header), *map(list, grid.rows)], grid.keys
    long = dict.fromkeys(x for row in table for x in row if cell_len(x) > _NAME_COLUMNS)
    marks = {name: f"[{index}]" for index, name in enumerate(long, 1)}
    table = [[marks.get(cell, cell) for cell in row] for row in table]
    legend = [f"{mark} {name}" for name, mark in marks.items()]
    if sum(_widths(table)[:keys]) > _KEY_COLUMNS:
        for index, row in enumerate(table[1:], 1):
            legend.append(f"#{index} {describe(dict(zip(table[0], row[:keys], strict=False)))}")
        table, keys = [[f"#{index or ''}", *row[keys:]] for index, row in enumerate(table)], 1
    if sum(_widths(table)) - _GAP > _COLUMNS and "gespi" in table[0][keys:]:
        place = table[0].index("gespi", keys)  # it belongs in the first block
        for row in table:
            row.insert(keys, row.pop(place))
    widths = _widths(table)
    for block, columns in enumerate(_blocks(widths, keys)):
        lines += [""] * (block > 0)
        for row in table:
            pads = {i: " " * (widths[i] - _GAP - cell_len(row[i])) for i in columns}
            cells = (row[i] + pads[i] if i < keys else pads[i] + row[i] for i in columns)
            lines.append((" " * _GAP).join(cells).rstrip())
    return "\n".join([*lines, *(part for entry in legend for part in chop_cells(entry, _COLUMNS))])


def _widths(table: list[list[str]]) -> list[int]:
    return [max(map(cell_len, column)) + _GAP for column in zip(*table, strict=True)]


def _blocks(widths: list[int], keys: int) -> Iterator[list[int]]:
    """The key columns, each time with as many others as fit."""
    block = list(range(keys))
    for column in range(keys, len(widths)):
        if sum(widths[i] for i in [*block, column]) - _GAP > _COLUMNS:
            yield block
            block = list(range(keys))
        block.append(column)
    yield block
