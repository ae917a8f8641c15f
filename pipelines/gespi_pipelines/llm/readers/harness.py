"""lm-evaluation-harness's `samples_TASK_DATE.jsonl`, as its evaluator writes them in 0.4.3 and 0.4.13.

It logs each document once for each filter, with the same `resps`. A row ends with its metrics. Only the
newer versions name the row's `filter` and list its `metrics`.
"""

import collections
import re
from pathlib import Path
from typing import Any

import numpy as np

from gespi_pipelines.llm import samples
from gespi_pipelines.llm.fields import MODELS, QUESTIONS, Fields, lacks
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
from gespi_torch.files import Table, listed, read_json

_NOT_METRICS = {"doc_id", "doc", "target", "arguments", "resps", "filtered_resps", "filter", "metrics"}
_NOT_METRICS |= {"doc_hash", "prompt_hash", "target_hash"}
_OF_WHOLE_TEXTS = {"word_perplexity", "byte_perplexity", "bits_per_byte"}


def recognises(table: Table) -> bool:
    return {"doc_id", "resps"} <= set(table.columns)


def read(table: Table, request: Request) -> Log:
    table = with_lists(table, "resps", "filtered_resps", "metrics")
    metrics = _metrics(table)
    fields = _fields(table, request.named.resolved(table), metrics)
    task, results = _task(table.name), _results(table.name)

    # Judging `resps` is the same under every filter, so then none has to be chosen.
    any_filter = list(fields.answers) == ["resps"] and not request.filter_name
    filters = _filters(table, _filter_names(results, task), request.filter_name)
    chosen = filters[0] if any_filter else choose_filter(table, filters, request.filter_name)
    own_answers = list(fields.answers) in (["resps"], ["filtered_resps"])
    verdicts = accuracies(table, metrics) if own_answers else []
    if any_filter and len(set(filters)) > 1:
        table = with_columns(table, {x: _best_of_filters(table, x) for x in verdicts})
    table = table.take(np.array(filters) == chosen)

    model = results.get("model_name")
    return Log(
        "lm-evaluation-harness",
        table,
        fields,
        whole_responses=list(fields.answers) == ["resps"],
        model=model if isinstance(model, str) else None,
        filter_name=None if any_filter else chosen,
        verdicts=verdicts,
        extracted=table.find("filtered_resps"),
        tasks=[task] * len(table),
        documents=_documents(table) if fields.id == "doc_id" else (),
    )


def _metrics(table: Table) -> list[str]:
    named = table.frame["metrics"].iloc[0] if "metrics" in table.columns else None
    if isinstance(named, list):
        return [x for x in named if x in table.columns]
    return plainest_first(x for x in table.columns if x.partition(".")[0] not in _NOT_METRICS)


def _fields(table: Table, named: Fields, metrics: list[str]) -> Fields:
    likelihoods = _has_likelihoods(table, metrics)
    if likelihoods and {"resps", "filtered_resps"} & set(named.answers):
        raise ValueError(
            f"{table.name} logs likelihoods, and no written answers. Use --score-field: {listed(metrics)}."
        )
    by_score = likelihoods and not named.answers and not named.scores
    usual = Fields(
        id="doc_id",
        question=table.find(*QUESTIONS),
        gold=table.find("target"),
        model=table.find(*MODELS),
        answers=[] if by_score else ["resps"],
        scores=[main_accuracy(table, metrics)] if by_score else [],
    )
    fields = named.filled(usual)
    if fields.answers and not fields.gold:
        raise lacks(table, "the right answer", "--gold-field")
    return fields


def _has_likelihoods(table: Table, metrics: list[str]) -> bool:
    """A choice's likelihood is a pair, and so lies one list deeper than a written response."""
    match table.frame["resps"].iloc[0]:
        case [[list() | tuple(), *_], *_]:
            return True
    return bool(_OF_WHOLE_TEXTS & set(metrics))


def _documents(table: Table) -> list[str]:
    columns = sorted(x for x in table.columns if x.partition(".")[0] == "doc")
    columns = columns or [x for x in table.columns if x == "doc_hash"]
    if not columns:
        return [""] * len(table)
    documents = []
    for row in zip(*map(table.text, columns), strict=True):
        # In a file of several tasks, a document has empty cells for the others' keys.
        filled = {key: text.split() for key, text in zip(columns, row, strict=True) if text}
        documents.append(fingerprint(filled))
    return documents


def _task(path: str) -> str:
    found = re.fullmatch(r"samples_(.+?)(_\d{4}-\d\d-\d\d[^_]*)?", stem(path))
    return found[1] if found else ""


def _results(path: str) -> dict[str, Any]:
    """The results file of the same run, which lies beside the samples."""
    file = Path(path).parent / f"results_{stem(path).rpartition('_')[2]}.json"
    if _task(path) and file.is_file():
        match list(read_json(file).values()):
            case [dict() as results]:
                return results
    return {}


def _filter_names(results: dict[str, Any], task: str) -> list[str]:
    """A task's filters, in the order of its rows. The results have keys such as "exact_match,none"."""
    match results:
        case {"configs": dict(configs)} if isinstance(configs.get(task), dict):
            filters = configs[task].get("filter_list") or []
            if names := [str(x.get("name")) for x in filters if isinstance(x, dict)]:
                return names
    match results:
        case {"results": dict(tasks)} if isinstance(tasks.get(task), dict):
            return list(dict.fromkeys(key.partition(",")[2] for key in tasks[task] if "," in key))
    return []


def _responses(table: Table) -> list[tuple[str, ...]]:
    """For each row, what its copies under other filters share with it."""
    models = table.text(column) if (column := table.find(*MODELS)) else [""] * len(table)
    written = map(fingerprint, table.frame["resps"])
    return list(zip(models, table.text("doc_id"), _documents(table), written, strict=True))


def _filters(table: Table, names: list[str], wanted: str | None) -> list[str]:
    """Each row's filter. Where the rows do not say, the n-th copy of a response is the n-th filter's."""
    if "filter" in table.columns:
        return list(table.text("filter"))
    responses = _responses(table)
    copies = collections.Counter(responses)
    # Runs that were put into one file repeat some responses by chance, but not all of them.
    count = int(np.gcd.reduce(list(copies.values())))
    if names and count % len(names) == 0:
        count = len(names)
    else:
        names = ["none"] if count == 1 else [str(i + 1) for i in range(count)]
        if wanted and wanted not in names:
            raise ValueError(
                f"{table.name}: its rows do not name their filter, so {wanted!r} cannot be found. Put the "
                f"run's results file beside it, or give --filter by the order of the rows: {listed(names)}."
            )
    seen = collections.Counter[tuple[str, ...]]()
    filters = []
    for response in responses:
        filters.append(names[seen[response] % count])
        seen[response] += 1
    return filters


def choose_filter(table: Table, filters: list[str], wanted: str | None) -> str:
    names = list(dict.fromkeys(filters))
    if wanted in names or (not wanted and len(names) == 1):
        return wanted or names[0]
    problem = f"has no filter {wanted!r}, but" if wanted else "logs each question under the filters"
    raise ValueError(f"{table.name} {problem} {listed(names)}. Choose one with --filter.")


def _best_of_filters(table: Table, metric: str) -> list[list[float]]:
    """A response is right, by the log's account, if any of its filters found the right answer in it."""
    responses = _responses(table)
    best: dict[tuple[str, ...], list[float]] = {}
    for response, score in zip(responses, samples.scores(table, metric, gaps=True), strict=True):
        best[response] = max(best.get(response, []), score)
    return [best[x] for x in responses]
