"""A decision on standard output, in words or as JSON."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gespi_torch.core import text
from gespi_torch.core.decision import Decision
from gespi_torch.core.text import printable
from gespi_torch.core.wording import as_json
from gespi_torch.files.data import Data

_MOST_ROWS = 50


@dataclass(frozen=True)
class Outcome:
    """A decision and what it is about.

    Attributes:
        counts: How many real and synthetic items it used.
        more: Further fields for JSON.
        rows: For a decision of many answers, the columns that say what each is about.
    """

    decision: Decision
    title: str
    inputs: Sequence[Data]
    counts: Sequence[int]
    more: Mapping[str, Any] = field(default_factory=dict)
    rows: Mapping[str, Sequence[Any]] = field(default_factory=dict)


def sizes(counts: Sequence[int], unit: str) -> str:
    return f"{counts[0]:,} real and {counts[1]:,} synthetic {unit}"


def emit(message: str) -> None:
    text.show(printable(message))


def read_fields(inputs: Sequence[Data]) -> dict[str, Any]:
    """What JSON says of the files."""
    fields: dict[str, Any] = {"read": {data.role: data.account().to_dict() for data in inputs}}
    if any(data.drop_missing for data in inputs):
        fields["dropped"] = {data.role: data.dropped for data in inputs}
    return fields


def show(outcome: Outcome, as_object: bool) -> None:
    decision = outcome.decision
    if not as_object:
        read = [str(data.account()) for data in outcome.inputs]
        emit("\n".join([outcome.title, *read, repr(decision), *_rows(outcome)]))
        return
    fields = decision.to_dict() | {"decided_by": decision.decided_by}
    fields |= dict(zip(("n", "n_synthetic"), outcome.counts, strict=False)) | dict(outcome.more)
    fields |= read_fields(outcome.inputs)
    emit(json.dumps(as_json(fields), allow_nan=False))


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "reject" if value else "-"
    return f"{value:.6g}" if isinstance(value, float) else printable(" ".join(str(value).split()))


def _rows(outcome: Outcome) -> list[str]:
    """Each answer on a line of its own. Of many tests, only those that some run rejects."""
    if not outcome.rows:
        return []
    answers = {run: x.numpy() for run, x in outcome.decision.answers.items()}
    total = len(answers["gespi"])
    shown = np.arange(total)
    if answers["gespi"].dtype == bool and total > _MOST_ROWS:
        shown = np.r_[
            np.flatnonzero(answers["gespi"]),
            np.flatnonzero(~answers["gespi"] & np.any(list(answers.values()), 0)),
        ]
    shown = shown[:_MOST_ROWS]
    columns = [[name, *(_cell(x[i]) for i in shown.tolist())] for name, x in outcome.rows.items()]
    columns += [[run, *map(_cell, x[shown].tolist())] for run, x in answers.items()]
    widths = [min(max(map(len, column)), 40) for column in columns]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*columns, strict=True)]
    rest = [f"{total - len(shown):,} more are not shown; --json gives them all."] * (len(shown) < total)
    return ["", *(lines if len(shown) else []), *rest]
