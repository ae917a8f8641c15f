"""What a column of a table holds, as each row's samples: texts, final answers or scores."""

import ast
import contextlib
import dataclasses
import itertools
import json
import math
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from gespi_pipelines.llm import chat
from gespi_pipelines.llm.boxes import BOX, last_boxed
from gespi_torch.files import Table, cells

EXTRACT = ("auto", "boxed", "none")
_MESSAGES = re.compile(r"""[\[\s]*\{.*["'](role|from)["']\s*:""", re.DOTALL)
_TEXTS = re.compile(r"""\[[\[\s]*["']""")


def responses(table: Table, column: str) -> list[list[str]]:
    """Each row's texts, with "" for one that the file says was cut short."""
    rows = texts(table, column)
    ending = table.find("finish reason", "finish reasons", "stop reason")
    for i, reasons in enumerate(texts(table, ending) if ending else []):
        if len(reasons) == 1:
            reasons = reasons * len(rows[i])
        if len(reasons) != len(rows[i]):
            raise ValueError(f"{table.place(i, ending or '')}: give one reason for each of its answers.")
        rows[i] = ["" if why in chat.CUT_SHORT else x for x, why in zip(rows[i], reasons, strict=True)]
    return rows


def boxed_share(rows: list[list[str]]) -> float:
    written = [x for row in rows for x in row if x]
    return sum(bool(BOX.search(x)) for x in written) / max(len(written), 1)


def final_answers(rows: list[list[str]], *, boxed: bool) -> list[list[str | None]]:
    return [[last_boxed(x) if boxed or BOX.search(x) else x or None for x in row] for row in rows]


def gold_answers(table: Table, column: str) -> list[str]:
    """A worked solution gives its last box or, as in GSM8K, what follows "####"."""
    joined = (", ".join(row) for row in texts(table, column))
    return [last_boxed(x) or x.rpartition("####")[2].strip() for x in joined]


def scores(table: Table, column: str, *, gaps: bool) -> list[list[float]]:
    """With `gaps`, an empty cell is a question that the model was not given."""
    values = [list(x) if isinstance(x, chat.LISTS) else [x] for x in table.frame[column].tolist()]
    if gaps:
        values = [[] if len(row) == 1 and cells.is_missing(str(row[0])) else row for row in values]
    sizes = [len(row) for row in values]
    flat = pd.Series([x for row in values for x in row], table.stored.index.repeat(sizes), object)
    # One row a sample, under its own row's number, so that a bad one is named by its place in the file.
    spread = dataclasses.replace(table, stored=flat.to_frame(column), written=None)
    numbers = spread.numbers(column)
    spread.refuse(np.isinf(numbers), column, "is not finite")
    remaining = iter(numbers.tolist())
    return [list(itertools.islice(remaining, size)) for size in sizes]


def distinct_scores(table: Table, column: str) -> set[float]:
    """The scores that occur in a column. One that holds anything else has none."""
    try:
        return {x for row in scores(table, column, gaps=True) for x in row}
    except (ValueError, TypeError):
        return set()


def texts(table: Table, column: str) -> list[list[str]]:
    counted = cells.key(column) == "all answers"
    rows = []
    for i, cell in enumerate(table.frame[column].tolist()):
        try:
            rows.append(_flatten(structured(cell), counted=counted) or [""])
        except TypeError as error:
            raise ValueError(f"{table.place(i, column)}: {error} is not text. Save it as text.") from None
    return rows


def structured(cell: Any) -> Any:
    """A chat, or a list of responses, that a table holds as text. Any other list may be the answer itself."""
    if isinstance(cell, str) and (_MESSAGES.match(cell) or (_TEXTS.match(cell) and BOX.search(cell))):
        return literal(cell)
    return cell


def literal(cell: Any) -> Any:
    """The value that a text spells in JSON or as Python prints it; else the cell as it is."""
    if isinstance(cell, str):
        for parse in (json.loads, ast.literal_eval):
            unreadable = contextlib.suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError)
            with unreadable, warnings.catch_warnings(action="ignore"):
                return parse(cell)
    return cell


def _flatten(cell: Any, *, counted: bool = False) -> list[str]:
    if isinstance(cell, str):
        return [cells.trimmed(cell)]
    if chat.is_chat(cell):
        return _flatten(chat.reply(cell))
    if chat.is_parts(cell):
        return _flatten(chat.text(cell))
    if isinstance(cell, chat.LISTS):
        return [x for item in cell for x in _flatten(_without_count(item, counted))]
    if isinstance(cell, dict):
        held = chat.content(cell)
        return _flatten(chat.text(held) if chat.is_message(cell) else held)
    if cell is None or cell is pd.NA or (isinstance(cell, float) and math.isnan(cell)):
        return [""]
    if isinstance(cell, float):  # 1e-05 could be read as a product with Euler's number
        return [np.format_float_positional(cell, trim="-")]
    if isinstance(cell, int | np.number):
        return [str(cell)]
    raise TypeError(f"{cell!r:.60}")


def _without_count(item: Any, counted: bool) -> Any:
    """The answer of a pair [answer, number of tokens]."""
    is_pair = isinstance(item, chat.LISTS) and len(item) == 2 and type(item[1]) is int
    return item[0] if is_pair and (counted or isinstance(item[0], str | None)) else item
