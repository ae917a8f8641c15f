"""A test of attention heads, as a table and as a layer-by-head picture."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from gespi_torch.core.decision import Decision
from gespi_torch.files.atomic import write_atomically
from gespi_torch.plots.heads import FINDINGS, heads_figure
from gespi_torch.plots.style import ALPHA, EPSILON
from gespi_torch.report.grids import Grid
from gespi_torch.report.pictures import drawing, saved


def _finding(row: dict[str, Any]) -> str:
    if row["gespi"]:
        return "real" if row["only_real"] else "gained"
    return "lost" if row["only_real"] else "pooled_only" if row["pooled"] else "none"


def head_numbers(names: Sequence[str], heads: int) -> list[int]:
    """Of names such as "L22H6", row by row."""
    places = (name[1:].partition("H") for name in names)
    return [int(layer) * heads + int(head) for layer, _, head in places]


@dataclass(frozen=True)
class Scan:
    """`decision` has an answer for every head, or for those `tested`, which are numbered row by row.

    `groups` are the real `(x, y)` that it was made from. If the heads were `asked` for, the table shows all.
    """

    decision: Decision
    layers: int
    heads: int
    tested: Sequence[int] | None = None
    groups: tuple[Tensor, Tensor] | None = None
    asked: bool = False

    def rows(self) -> list[dict[str, Any]]:
        p_values = {name: getattr(self.decision, name) for name in ("p_real", "p_pooled")}
        columns = p_values | self.decision.answers
        if self.groups is not None:
            columns = {"mean_x": self.groups[0].mean(-1), "mean_y": self.groups[1].mean(-1)} | columns
        numbers = range(self.layers * self.heads) if self.tested is None else self.tested
        rows = []
        for number, *values in zip(numbers, *(x.flatten().tolist() for x in columns.values()), strict=True):
            layer, head = divmod(number, self.heads)
            row = dict(zip(columns, values, strict=True))
            rows.append(
                {"name": f"L{layer}H{head}", "layer": layer, "head": head, "finding": _finding(row)} | row
            )
        return rows

    def csv(self) -> str:
        rows, text = self.rows(), io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        return text.getvalue()

    def grid(self) -> Grid:
        """The heads that were asked for; of a whole scan, those that real data or GESPI found."""
        rows, title = self.rows(), "The heads tested"
        if not self.asked:
            rows.sort(key=lambda row: (list(FINDINGS).index(row["finding"]), row["p_real"], row["p_pooled"]))
            found = [row for row in rows if row["gespi"] or row["only_real"]]
            title = "The heads found" if found else "No head was found. The nearest"
            rows = found or sorted(rows, key=lambda row: row["p_real"])[:5]
        numbers = [name for name in ("mean_x", "mean_y", "p_real", "p_pooled") if name in rows[0]]
        cells = [
            [row["name"], FINDINGS[row["finding"]].short, *(_short(name, row[name]) for name in numbers)]
            for row in rows
        ]
        return Grid(f"{title}:", ["head", "finding", *numbers], cells, keys=2)

    def figure(self, title: str = "") -> Figure:
        decision = self.decision
        levels = f"{ALPHA} = {decision.alpha:g}, {EPSILON} = {decision.epsilon:g}"
        guarantee = f"{levels}: {decision.error} is at most {ALPHA} + {EPSILON}"
        return heads_figure(self.rows(), self.layers, self.heads, title, guarantee)

    def write(self, folder: Path, record: str, title: str) -> None:
        with drawing():
            figure = self.figure(title)
            pictures = {"png": saved(figure, "png"), "pdf": saved(figure, "pdf", CreationDate=None)}
        for form, content in {"csv": self.csv().encode(), "json": record.encode(), **pictures}.items():
            write_atomically(folder / f"heads.{form}", content)


def _short(name: str, value: float) -> str:
    return f"{value:.4f}" if name.startswith("p_") and value >= 1e-4 else f"{value:.2e}"
