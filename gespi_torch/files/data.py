"""The one file that a decision reads for a role: a table, or stored scores."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gespi_torch.files import columns
from gespi_torch.files.account import Account
from gespi_torch.files.arrays import array_kind, read_arrays
from gespi_torch.files.as_scores import from_arrays, stored_scores
from gespi_torch.files.atomic import PathLike
from gespi_torch.files.read import array_table, read_table
from gespi_torch.files.scores import ScoreFile
from gespi_torch.files.sources import Source
from gespi_torch.files.table import Reading, Table


class Data:
    """It has a `file` or a `table`. A table is parsed when first used, so that `reading` can change.

    Args:
        role: What the file is for, such as "real".
        column: The column of values, if the user named one.
        drop_missing: Whether to drop, rather than refuse, a row with an empty or unreadable cell.
    """

    def __init__(
        self,
        role: str,
        path: PathLike,
        column: str | None = None,
        reading: Reading | None = None,
        *,
        drop_missing: bool = False,
    ) -> None:
        self.role = role
        self.column = column
        self.reading = reading or Reading()
        self.drop_missing = drop_missing
        self.dropped = 0
        self.source = Source(path, encoding=self.reading.encoding)
        self.name = self.source.name
        self.file: ScoreFile | None = stored_scores(self.source)
        self._table: Table | None = None
        self._arrays: tuple[str, ...] = ()
        self._unused = 0
        if self.file is None and array_kind(self.source):
            self._open_arrays()
        if self.file is not None and not self.file.scores.numel():
            raise ValueError(f"{self.name} holds no scores.")

    def _open_arrays(self) -> None:
        """As a table, unless they are laid out like a score file."""
        arrays = read_arrays(self.source)
        key = self.column or "scores"
        uneven = len({x.shape[:1] for x in arrays.values()}) > 1 or "classes" in arrays
        if len(arrays) > 1 and key in arrays and (arrays[key].ndim > 1 or uneven):
            self.file = from_arrays(self.name, arrays, [key], None, "--column")
            self._arrays = (key, *(x for x in ("labels", "label") if x in arrays))
        else:
            self._table = array_table(self.name, arrays, self.reading)

    def account(self) -> Account:
        """What has been read so far."""
        if self.file is None:
            whole = self.table.account()
        else:
            whole = Account(self.name, len(self.file.scores), self._arrays)
        return dataclasses.replace(
            whole, rows=whole.rows - self._unused, left_out=whole.left_out + self._unused
        )

    def leave_out(self, rows: np.ndarray) -> None:
        """Notes that the rows where this is true were read, but are not used."""
        self._unused += int(rows.sum())

    @property
    def table(self) -> Table:
        if self.file is not None:
            raise ValueError(f"{self.name} holds stored scores, which have no columns to name. Give a table.")
        if self._table is None:
            self._table = read_table(self.source, self.reading)
        return self._table

    @property
    def provenance(self) -> Mapping[str, Any]:
        return {} if self.file is None else self.file.provenance

    @property
    def lambdas(self) -> list[float] | None:
        grid = None if self.file is None else self.file.extras.get("lambdas")
        return None if grid is None else grid.flatten().tolist()

    @property
    def has_names(self) -> bool:
        """Whether the user named the columns. A bare array's one column is named by the reader."""
        return self.table.has_header and not (self.table.columns == ["scores"] and array_kind(self.source))

    def expect_header(self) -> None:
        if self.reading.header is None:
            self.reading = dataclasses.replace(self.reading, header=True)

    def stored(self, what: str, *shapes: tuple[int, ...]) -> np.ndarray:
        """A score file's scores, each item's having one of these shapes; -1 stands for any length."""
        assert self.file is not None
        scores = self.file.scores
        if not {tuple(scores.shape[1:]), (-1,) * (scores.ndim - 1)} & set(shapes):
            raise ValueError(f"{self.name} has scores of shape {tuple(scores.shape)}. Give {what}.")
        return (scores.float() if scores.itemsize < 4 else scores).numpy()

    def score_column(self, *exclude: str | None, hint: str = "") -> str:
        """The column asked for, or the only candidate. A lone column without a name needs none."""
        if len(self.table.columns) == 1 and not self.has_names:
            return self.table.columns[0]
        return columns.score_column(self.table, self.column, exclude=exclude, flag=f"--column{hint}")

    def keep_complete(self, **needed: Sequence[str]) -> None:
        if self.drop_missing:
            whole = self.table
            self._table = whole.complete(**needed)
            self.dropped += len(whole) - len(self.table)

    def use(self, table: Table) -> None:
        self._table = table

    def numbers(self, names: Sequence[str], *, finite: bool = False) -> np.ndarray:
        """`[rows, names]`. float32 stays so: the procedures compare it with a level rounded likewise."""
        self.keep_complete(numbers=names)
        found = [self.table.numbers(name) for name in names]
        for name, values in zip(names, found, strict=True):
            if finite:
                self.table.refuse(np.isinf(values), name, "is not finite")
        values = np.stack(found, -1) if len(found) > 1 else found[0][:, None]
        single = all(self.table.stored[name].dtype == np.float32 for name in names)
        return values.astype(np.float32) if single else values

    def sample(self, *exclude: str | None) -> np.ndarray:
        """One number an item."""
        if self.file is not None:
            return self.stored("one score an item", (), (1,)).reshape(-1)
        return self.numbers([self.score_column(*exclude, *columns.label_columns(self.table))])[:, 0]

    def ids(self, *exclude: str | None) -> list[str]:
        """What each item is called; failing that, its row."""
        if self.file is not None:
            return list(self.file.ids)
        name = columns.id_column(self.table, exclude)
        return list(map(str, self.table.stored.index)) if name is None else self.table.text(name).tolist()
