"""What every reader is asked for, and what it gives."""

import dataclasses
import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gespi_pipelines.llm import samples
from gespi_pipelines.llm.fields import Fields
from gespi_torch.files import Reading, Table, listed

# What lm-evaluation-harness and lighteval call the metrics that say whether an answer is right.
_ACCURACY = re.compile(
    r"(^|[._])(acc|accuracy|q?em|exact_match|math_verify|extractive_match|mc[12]|(pass|maj|avg)@\w+)($|[_:])"
)
_LESS_IS_BETTER = re.compile(r"brier|perplexity|ppl|bits|loss|error|diff|toxic|bias|stereotype|\b[wct]er\b")


@dataclass(frozen=True)
class Request:
    """The user's choices, as `read_answers` takes them."""

    named: Fields
    extract: str = "auto"
    filter_name: str | None = None
    reading: Reading = dataclasses.field(default_factory=Reading)


@dataclass(frozen=True)
class Log:
    """One file as a table, with the meaning of its columns.

    Attributes:
        producer: The program that wrote it, if known.
        whole_responses: Whether the answers are whole responses, rather than what was taken from them.
        model: The model's name, if the log gives one for all its rows.
        verdicts: The columns in which the log itself marks these answers right or wrong.
        extracted: The column of the answers that it gave those marks to.
        tasks: For each row, the task within which its id counts.
        documents: For each row, a fingerprint of its whole question.
    """

    producer: str | None
    table: Table
    fields: Fields
    whole_responses: bool = False
    model: str | None = None
    filter_name: str | None = None
    verdicts: Sequence[str] = ()
    extracted: str | None = None
    tasks: Sequence[str] = ()
    documents: Sequence[str] = ()


def with_columns(table: Table, columns: Mapping[str, Sequence[Any]]) -> Table:
    frame = table.frame.copy(deep=False)
    for name, values in columns.items():
        frame[name] = pd.Series(list(values), frame.index, object)
    return dataclasses.replace(table, stored=frame, written=None)


def with_lists(table: Table, *columns: str) -> Table:
    """A log that was saved as CSV has its lists as text."""

    def parsed(cell: Any) -> Any:
        return samples.literal(cell) if isinstance(cell, str) and cell.startswith("[") else cell

    return with_columns(table, {x: list(map(parsed, table.frame[x])) for x in columns if x in table.columns})


def fingerprint(value: Any) -> str:
    return hashlib.sha256(repr(value).encode(errors="backslashreplace")).hexdigest()[:12]


def accuracies(table: Table, metrics: Sequence[str]) -> list[str]:
    """Those of a log's metrics that count right answers, unlike a perplexity or a Brier score.

    A task may call its own metric anything. That counts if it is the only one with a number from 0 to 1.
    """
    if named := [x for x in metrics if _ACCURACY.search(x.lower())]:
        return [x for x in named if is_share(table, x)]
    single = [x for x in metrics if not isinstance(table.frame[x].iloc[0], list)]
    shares = [x for x in single if not _LESS_IS_BETTER.search(x.lower()) and is_share(table, x)]
    return shares if len(shares) == 1 else []


def is_share(table: Table, column: str) -> bool:
    values = samples.distinct_scores(table, column)
    return bool(values) and min(values) >= 0 and max(values) <= 1


def main_accuracy(table: Table, metrics: Sequence[str]) -> str:
    """The score of a log that has no answers to judge: the task's first accuracy."""
    named = [x for x in metrics if _ACCURACY.search(x.lower())] or accuracies(table, metrics)
    if not named:
        raise ValueError(
            f"{table.name} has no answers to judge, and no accuracy among its metrics "
            f"({listed(metrics) or 'it has none'}). Name one in which more is better with --score-field."
        )
    return named[0]


def plainest_first(metrics: Iterable[str]) -> list[str]:
    """`acc` before `acc_norm`, where the log lists no order: that of its keys may be any."""
    return sorted(metrics, key=lambda x: (x.rpartition(".")[2] != "acc", len(x), x))
