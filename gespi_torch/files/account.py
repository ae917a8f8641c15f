"""What was read from a file, for a result to say."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self


def listed(names: Sequence[Any], most: int = 12) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f"{name!r:.60}" for name in names[:most]) + more


@dataclass(frozen=True)
class Account:
    """The rows and columns of one file that a result rests on.

    Attributes:
        rows: How many were used.
        columns: Their names, or those of the arrays. A score file has none.
        sheet: The sheet, if the file is a workbook.
        left_out: How many further rows were dropped on request, or belong to no group that was asked for.

    >>> print(Account("real.csv", 24, ("score", "label"), left_out=1))
    Read 24 rows of real.csv, leaving out 1 more: columns 'score', 'label'.
    """

    file: str
    rows: int
    columns: tuple[str, ...] = ()
    sheet: str | None = None
    left_out: int = 0

    def __str__(self) -> str:
        text = f"Read {self.rows:,} row{'s' * (self.rows != 1)} of {self.file}"
        if self.sheet is not None:
            text += f", sheet {self.sheet!r:.60}"
        if self.left_out:
            text += f", leaving out {self.left_out:,} more"
        if self.columns:
            text += f": column{'s' * (len(self.columns) > 1)} {listed(self.columns)}"
        return f"{text}."

    def to_dict(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"file": self.file, "rows": self.rows, "columns": list(self.columns)}
        if self.sheet is not None:
            fields["sheet"] = self.sheet
        if self.left_out:
            fields["left_out"] = self.left_out
        return fields

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """The reverse of `to_dict`. Other keys are ignored."""
        columns = tuple(fields["columns"])
        return cls(fields["file"], fields["rows"], columns, fields.get("sheet"), fields.get("left_out", 0))
