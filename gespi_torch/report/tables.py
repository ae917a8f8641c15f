"""A run's summary as a data frame, as CSV and in the terminal."""

import textwrap
from collections.abc import Iterator

import pandas
from rich.cells import cell_len, chop_cells

from gespi_torch.core.text import csv_cell, show
from gespi_torch.report.findings import Findings
from gespi_torch.report.grids import Grid, group_grid, metric_grids
from gespi_torch.report.points import Points, cells_of, describe
from gespi_torch.studies.results import with_settings

_COLUMNS, _GAP = 80, 2
_KEY_COLUMNS, _NAME_COLUMNS = 46, 24
Table = list[list[str]]


def summary_frame(points: Points) -> pandas.DataFrame:
    """The columns of `summary()`, then the swept ones."""
    frames = [with_settings(results._summary, cells_of(settings)) for settings, results in points]
    return pandas.concat(frames, ignore_index=True)


def summary_csv(points: Points) -> str:
    """Every digit of every number, and no name that a spreadsheet would run."""
    frame = summary_frame(points)
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = pandas.Series([csv_cell(value) for value in frame[name]], dtype=object)
    return frame.rename(columns=csv_cell).to_csv(index=False, lineterminator="\n")


def print_summary(points: Points) -> None:
    """The tables and findings on standard output, within 80 columns."""
    findings = Findings(points)
    grids = []
    for metric, measured in findings.metrics.items():
        grids += metric_grids(measured)
        if metric in findings.main:
            grids += findings.grids(metric)
    settings, first = next(iter(findings.metrics.values()))[0]
    if len(points) == 1 and len(first.groups) > 1:
        grids.append(group_grid(first, limit=30, shown=10))
    heading = [textwrap.fill(describe(settings), _COLUMNS)] if len(points) == 1 and settings else []
    show(*heading, *map(as_text, grids), *(textwrap.fill(x, _COLUMNS) for x in findings.paragraphs()))


def as_text(grid: Grid) -> str:
    """Nothing is cut: long names are listed under numbers, and columns that do not fit go on below."""
    table, keys, legend = _shortened(grid)
    gap = 1 if _width(_widths(table), 1) <= _COLUMNS < _width(_widths(table), _GAP) else _GAP
    if _width(_widths(table), gap) > _COLUMNS and "gespi" in table[0][keys:]:
        place = table[0].index("gespi", keys)  # it belongs in the first block
        for row in table:
            row.insert(keys, row.pop(place))
    widths = _widths(table)
    blocks = []
    for columns in _blocks(widths, keys, gap):
        rows = ([_padded(row[i], widths[i], is_name=i < keys) for i in columns] for row in table)
        blocks.append("\n".join((" " * gap).join(row).rstrip() for row in rows))
    below = [part for entry in legend for part in chop_cells(entry, _COLUMNS)]
    return "\n".join([*textwrap.wrap(grid.title, _COLUMNS), "\n\n".join(blocks), *below])


def _shortened(grid: Grid) -> tuple[Table, int, list[str]]:
    """The header and rows with numbers for what is too long, their key columns, and those numbers' legend."""
    table = [grid.header, *grid.rows]
    long = dict.fromkeys(cell for row in table for cell in row if cell_len(cell) > _NAME_COLUMNS)
    marks = {name: f"[{index}]" for index, name in enumerate(long, 1)}
    table = [[marks.get(cell, cell) for cell in row] for row in table]
    legend = [f"{mark} {name}" for name, mark in marks.items()]
    if _width(_widths(table)[: grid.keys], _GAP) <= _KEY_COLUMNS:
        return table, grid.keys, legend
    for index, row in enumerate(table[1:], 1):
        settings = dict(zip(table[0], row[: grid.keys], strict=False))
        legend.append(f"#{index} {describe(settings)}")
    return [[f"#{index or ''}", *row[grid.keys :]] for index, row in enumerate(table)], 1, legend


def _padded(cell: str, width: int, *, is_name: bool) -> str:
    padding = " " * (width - cell_len(cell))
    return cell + padding if is_name else padding + cell


def _widths(table: Table) -> list[int]:
    return [max(map(cell_len, column)) for column in zip(*table, strict=True)]


def _width(widths: list[int], gap: int) -> int:
    return sum(widths) + gap * (len(widths) - 1)


def _blocks(widths: list[int], keys: int, gap: int) -> Iterator[list[int]]:
    """The key columns, each time with as many others as fit."""
    block = list(range(keys))
    for column in range(keys, len(widths)):
        if _width([widths[i] for i in [*block, column]], gap) > _COLUMNS:
            yield block
            block = list(range(keys))
        block.append(column)
    yield block
