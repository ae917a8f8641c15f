"""inspect_ai's logs, as 0.3 writes them: one JSON object, or an `.eval` archive with a member a sample.

Each epoch of a sample is an entry of its own. Its scores are letters, numbers or objects of either.
"""

import dataclasses
import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from gespi_pipelines.llm import chat, samples
from gespi_pipelines.llm.fields import Fields, lacks, rivals
from gespi_pipelines.llm.readers.archive import json_members
from gespi_pipelines.llm.readers.log import Log, Request, fingerprint, is_share
from gespi_pipelines.llm.readers.records import records_table
from gespi_torch.files import Source, Table, listed, parsing

logger = logging.getLogger("gespi_torch")
_HEADERS = ("header.json", "_journal/start.json")  # a run that was killed has only the second
_GRADES = {"C": 1.0, "P": 0.5, "I": 0.0, "N": 0.0}  # correct, partly so, incorrect, no answer
_KIND = "a log of inspect_ai"


def recognises(source: Source, values: dict[int, Any]) -> bool:
    match list(values.values()):
        case [{"eval": {"task": _, "model": _}}]:
            return True
    return any(x in source.members for x in _HEADERS)


def read(source: Source, values: dict[int, Any], request: Request) -> Log:
    header, entries = _contents(source, values)
    rows = []
    for entry in entries:
        with parsing(source.name, _KIND):
            rows.append(_row(entry))
    with parsing(source.name, _KIND):
        model, task = str(header["eval"]["model"]), str(header["eval"]["task"])
        rows.sort(key=lambda row: row["epoch"])
    if header.get("status") != "success":
        logger.warning(f"{source.name} is the log of a run that did not finish, so it may lack questions.")
    rows = _without_failures(source.name, rows)
    table = records_table(source.name, dict(enumerate(rows, 1)), {"scores", "metadata"}, "sample")

    scorers = [x for x in table.columns if x.startswith("scores.")]
    fields = _fields(table, request, scorers)
    if len(fields.scores) == 1:
        table = _without_unscored(table, fields.scores[0])
    own_answers = list(fields.answers) == ["output"]
    return Log(
        "inspect_ai",
        table,
        fields,
        whole_responses=own_answers,
        model=model,
        verdicts=[x for x in scorers[:1] if own_answers and is_share(table, x)],
        extracted="extracted",
        tasks=[task] * len(table),
        documents=[fingerprint(x) for x in table.text("input")] if fields.id == "id" else (),
    )


def _contents(source: Source, values: dict[int, Any]) -> tuple[Any, Iterator[Any]]:
    """The log's header, and its samples one by one."""
    if values:
        (log,) = values.values()
        with parsing(source.name, _KIND):
            return log, iter(log.get("samples") or [])
    (header,) = json_members(source, [next(x for x in _HEADERS if x in source.members)])
    names = [x for x in dict.fromkeys(source.members) if re.fullmatch(r"samples/.*\.json", x, re.DOTALL)]
    return header, json_members(source, names)


def _row(entry: dict[str, Any]) -> dict[str, Any]:
    scores = entry.get("scores") or {}
    choices = (entry.get("output") or {}).get("choices") or []
    asked = entry["input"]
    return {
        "id": entry["id"],
        "epoch": entry.get("epoch", 1),
        "input": _attached(entry, asked if isinstance(asked, str) else chat.question(asked)),
        "choices": entry.get("choices"),
        "target": entry.get("target"),
        "output": _attached(entry, _response(choices[0])) if choices else "",  # scorers see the first alone
        "extracted": next((x.get("answer") for x in scores.values()), None),
        "scores": {name: _grade(score["value"]) for name, score in scores.items()},
        "metadata": entry.get("metadata") or {},
        "failed": bool(entry.get("error")) and not scores,
    }


def _response(choice: dict[str, Any]) -> str:
    message = chat.content(choice)
    return chat.text(chat.content(message)) if message else ""


def _attached(entry: dict[str, Any], text: str) -> str:
    """A long text may be stored once, among the sample's attachments."""
    attachments = entry.get("attachments") or {}
    return re.sub(r"attachment://(\w+)", lambda found: attachments.get(found[1], found[0]), text)


def _grade(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _grade(x) for key, x in value.items()}
    return _GRADES.get(value, value) if isinstance(value, str) else value


def _without_failures(name: str, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A sample that ended in an error has no answer, right or wrong. inspect_ai leaves it out too."""
    failed = [row["id"] for row in rows if row["failed"]]
    if len(failed) == len(rows):
        raise ValueError(f"{name} holds no finished samples. Run the task again, and let it log its samples.")
    if failed:
        logger.warning(
            f"{name}: left out {len(failed):,} sample(s) that ended in an error: {listed(failed)}."
        )
    return [row for row in rows if not row.pop("failed")]


def _without_unscored(table: Table, column: str) -> Table:
    unscored = table.text(column) == ""
    if unscored.all() or not unscored.any():
        return table
    logger.warning(f"{table.name}: left out {unscored.sum():,} sample(s) that {column!r} did not score.")
    return table.take(np.logical_not(unscored))


def _fields(table: Table, request: Request, scorers: list[str]) -> Fields:
    """Boxed responses are judged, so that they can vote. Any others keep the marks of the task's scorer."""
    scores = [f"scores.{x}" if f"scores.{x}" in scorers else x for x in request.named.scores]
    named = dataclasses.replace(request.named, scores=scores).resolved(table)
    has_gold = all(len(row) == 1 and row[0] for row in samples.texts(table, "target"))
    usual = Fields("id", "input", "target" if has_gold else None, answers=["output"])
    if not named.answers and not named.scores and scorers and request.extract == "auto":
        is_choice = any(table.frame["choices"])
        is_boxed = samples.boxed_share(samples.texts(table, "output")) > 0.5
        if is_choice or not is_boxed or not (has_gold or named.gold):
            if len({tuple(table.text(x)) for x in scorers}) > 1:
                raise rivals(table, scorers, "the score", "--score-field")
            usual = dataclasses.replace(usual, answers=(), scores=scorers[:1])
    fields = named.filled(usual)
    if fields.answers and not fields.gold:
        raise lacks(table, "the one right answer", "--gold-field or --score-field")
    return fields
