"""Loss curves and their lambdas, from a table or a score file."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gespi_torch.files import cells, columns
from gespi_torch.files.data import Data
from gespi_torch.files.table import Table, listed

_LAMBDA = re.compile(r"(?:[^\d]*?[\s_=@(\[]|X|[^\W\d_]*)([-+\u2212]?(?:[\d.,]+(?:[eE][-+]?\d+)?|inf))[)\]]?")


def same_grid(first: Any, second: Any) -> bool:
    """To the precision of float32, in which a score file may hold its lambdas."""
    return np.array_equal(np.float32(first), np.float32(second))


def read_curves(data: Data, given: list[Any] | None, bound: float) -> tuple[np.ndarray, np.ndarray]:
    """Losses `[items, lambdas]` and their increasing grid. `given` are the lambdas that the user typed."""
    chosen: list[str] = []
    if data.file is not None:
        losses, own = data.stored("a loss for each lambda", (-1,)), data.lambdas
    else:
        if data.column is not None:
            raise ValueError("--column has no meaning for a table of loss curves. Leave it out.")
        if given is None:
            data.expect_header()
        chosen = columns.candidate_columns(data.table, columns.label_columns(data.table))
        if not chosen:
            raise ValueError(f"{data.name} has no column of losses among {listed(data.table.columns)}.")
        losses = data.numbers(chosen)
        own = None if given else _header_lambdas(data.table, chosen)
    if own is not None and given is not None and not same_grid(own, given):
        raise ValueError(f"{data.name} has its own lambdas, and they differ from --lambdas. Leave that out.")
    grid = np.array(own or given or [], float)
    if len(grid) != losses.shape[1]:
        raise ValueError(
            f"{data.name} has {losses.shape[1]:,} losses a row, and there are {len(grid):,} lambdas. "
            "Give --lambdas, one a column."
        )
    order = grid.argsort()
    losses = losses[:, order]
    for j, column in enumerate(order if chosen else []):
        outside = (losses[:, j] < 0) | (losses[:, j] > bound)
        mend = "Rescale the losses or give --bound; if this row holds the lambdas, give --header."
        data.table.refuse(outside, chosen[column], f"is not between 0 and the bound {bound:g}", mend)
        rising = losses[:, j] > losses[:, max(j - 1, 0)]
        mend = "Losses must not rise with lambda. If this row holds the lambdas, give --header."
        data.table.refuse(rising, chosen[column], "is above the loss before it", mend)
    return losses, grid[order]


def _header_lambdas(table: Table, chosen: Sequence[str]) -> list[Any]:
    matches = [_LAMBDA.fullmatch(name) if table.has_header else None for name in chosen]
    grid: list[Any] = [match and cells.number(match[1], "," if "," in match[1] else ".") for match in matches]
    # A bare header that falls could as well be the first loss curve.
    bare = all(map(cells.is_number, chosen)) and len(chosen) == len(table.columns)
    if None in grid or len(set(grid)) < len(grid) or (bare and grid != sorted(grid)):
        raise ValueError(
            f"{table.name} does not give its lambdas. Head each column with its lambda, in increasing order "
            "(0.5 or loss_0.5), or give --lambdas."
        )
    if all(re.fullmatch(r".*\D\.\d+", name) for name in chosen):  # the places in an array or a list
        raise ValueError(f"{table.name} does not give its lambdas. Give --lambdas, one a column.")
    return grid
