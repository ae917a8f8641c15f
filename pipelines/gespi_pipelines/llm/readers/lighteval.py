"""lighteval's `details/MODEL/DATE/details_TASK_DATE.parquet`, as 0.6 and 0.13 write them.

A newer row has the objects `doc`, `model_response` and `metric`. An older one has `example`, `predictions`,
`gold` and `metrics`, each of which may be the text that Python prints for it.
"""

import re
from pathlib import Path
from typing import Any

from gespi_pipelines.llm import samples
from gespi_pipelines.llm.fields import Fields, lacks
from gespi_pipelines.llm.finding import stem
from gespi_pipelines.llm.readers.log import (
    Log,
    Request,
    accuracies,
    fingerprint,
    main_accuracy,
    plainest_first,
    with_columns,
    with_lists,
)
from gespi_torch.files import Table


def recognises(table: Table) -> bool:
    objects = {x.partition(".")[0] for x in table.columns}
    is_new = "doc.query" in table.columns and {"metric", "model_response"} <= objects
    return is_new or {"example", "full_prompt", "predictions", "metrics"} <= objects


def read(table: Table, request: Request) -> Log:
    if "doc.query" in table.columns:
        question, responses = "doc.query", "model_response.text"
        table = with_columns(table, {"gold": _golds(table)})
    else:
        question, responses = "example", "predictions"
        table = _parsed(table)
    named = request.named.resolved(table)
    metrics = plainest_first(x for x in table.columns if x.startswith(("metric.", "metrics.")))
    verdicts = accuracies(table, metrics)
    is_numbered = "doc.id" in table.columns and all(table.text("doc.id"))
    name = "doc.id" if is_numbered else question

    has_gold = bool(named.gold) or _has_one_gold(table)
    if named.answers and not has_gold:
        raise lacks(table, "the one right answer", "--gold-field")
    usual = Fields(name, question, "gold" if _has_one_gold(table) else None, answers=[responses])
    if not named.answers and not named.scores:
        written = _written(table, responses)
        wants_judging = request.extract != "auto" or not verdicts or samples.boxed_share(written) > 0.5
        if not (written and has_gold and wants_judging):
            usual = Fields(name, question, usual.gold, scores=[main_accuracy(table, metrics)])
    fields = named.filled(usual)

    own_answers = len(fields.answers) == 1 and fields.answers[0].startswith(responses)
    return Log(
        "lighteval",
        table,
        fields,
        whole_responses=own_answers,
        model=_model(table.name),
        verdicts=verdicts if own_answers else (),
        extracted=responses,
        tasks=_tasks(table),
        documents=[fingerprint(x) for x in table.text(question)] if fields.id == "doc.id" else (),
    )


def _golds(table: Table) -> list[list[Any]]:
    """The choices that `gold_index` points at. A written task's choices are its right answers."""
    if not {"doc.choices", "doc.gold_index"} <= set(table.columns):
        return [[] for _ in range(len(table))]
    golds = []
    for choices, index in zip(table.frame["doc.choices"], table.frame["doc.gold_index"], strict=True):
        indices = _as_list(index)
        golds.append(
            [x for i, choice in enumerate(_as_list(choices)) if i in indices for x in _as_list(choice)]
        )
    return golds


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _parsed(table: Table) -> Table:
    """An older table with its lists as lists, and a column for each metric."""
    columns = {}
    if "metrics" in table.columns:
        texts = (re.sub(r"np\.\w+\(([^()]*)\)", r"\1", x) for x in table.text("metrics"))
        rows = [x if isinstance(x, dict) else {} for x in map(samples.literal, texts)]
        columns = {f"metrics.{key}": [row.get(key) for row in rows] for key in rows[0]}
    return with_lists(with_columns(table, columns), "predictions", "gold")


def _has_one_gold(table: Table) -> bool:
    return "gold" in table.columns and all(len(_as_list(x)) == 1 for x in table.frame["gold"])


def _written(table: Table, column: str) -> list[list[str]]:
    """The responses, or nothing if the task took likelihoods."""
    if column not in table.columns:
        return []
    first = _as_list(table.frame[column].iloc[0])
    is_written = bool(first) and all(isinstance(x, str) for item in first for x in _as_list(item))
    return samples.texts(table, column) if is_written else []


def _tasks(table: Table) -> list[str]:
    if "doc.task_name" in table.columns:
        return list(table.text("doc.task_name"))
    found = re.fullmatch(r"details_(.+)_\d{4}-[^_]*", stem(table.name))
    return [found[1] if found else ""] * len(table)


def _model(path: str) -> str | None:
    folders = Path(path).absolute().as_posix()
    found = re.fullmatch(r".*/details/(.+)/(\d{4}-[^/]+)/details_[^/]+_\2\.parquet", folders)
    return found[1] if found else None
