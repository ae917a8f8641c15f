"""From files to each model's answers: the rows of all logs, gathered by model and question."""

import dataclasses
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gespi_pipelines.llm import samples
from gespi_pipelines.llm.answers import Answers, Claim, Origin, Question
from gespi_pipelines.llm.checking import Marks
from gespi_pipelines.llm.extracting import final_answers
from gespi_pipelines.llm.fields import Fields
from gespi_pipelines.llm.finding import find_files, stem
from gespi_pipelines.llm.readers import read_log
from gespi_pipelines.llm.readers.log import Log, Request
from gespi_torch.core import one_of
from gespi_torch.files import Account, PathLike, Reading

logger = logging.getLogger("gespi_torch")


@dataclass(frozen=True)
class _Entry:
    """One model's samples in one row. The ranges of its claims count from its own first sample."""

    model: str
    id: str
    question: Question
    place: str
    task: str
    document: str
    claims: list[Claim]


def read_answers(
    *sources: PathLike,
    id_field: str | None = None,
    question_field: str | None = None,
    gold_field: str | None = None,
    model_field: str | None = None,
    answer_field: str | Sequence[str] = (),
    score_field: str | Sequence[str] = (),
    extract: str = "auto",
    filter_name: str | None = None,
    encoding: str | None = None,
    summary_rows: str | None = None,
    ignore_log_scores: bool = False,
) -> dict[str, Answers]:
    r"""Each model's answers, by its name. Rows that repeat a model and a question are further samples.

    Args:
        sources: Files, as `FILE`, `NAME=FILE` or a pattern such as `runs/{model}/samples_*.jsonl`.
        id_field, question_field, gold_field, model_field: Found by their usual names unless given.
            `doc.answer` is the key `answer` of the object `doc`.
        answer_field: The responses or final answers. Several fields are several models.
        score_field: Instead, scores that need no judging. Several fields are several models.
        extract: "boxed": a response without a `\boxed{}` is unfinished. "none": it is the answer as it
            stands. "auto" decides from the field's name and content.
        filter_name: Which of lm-evaluation-harness's filters to take the scores or `filtered_resps` from.
        summary_rows: "drop" or "keep" rows of totals or means at a table's edge, which are otherwise refused.
        ignore_log_scores: Do not note a log's own verdicts, which judging would otherwise be held against.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "small.csv")
    ...     _ = path.write_text("id,gold,answer\nq1,70,70\nq1,70,\n")
    ...     read_answers(path)["small"].questions["q1"].answers
    ['70', None]
    """
    answer_fields = [answer_field] if isinstance(answer_field, str) else answer_field
    score_fields = [score_field] if isinstance(score_field, str) else score_field
    if not sources or (answer_fields and score_fields):
        raise ValueError("Give one or more files, and either the field of answers or that of scores.")
    named = Fields(id_field, question_field, gold_field, model_field, answer_fields, score_fields)
    reading = Reading(encoding=encoding, summary_rows=summary_rows, summary_flag="--summary-rows {}")
    request = Request(named, one_of("extract", extract, samples.EXTRACT), filter_name, reading)

    entries: list[_Entry] = []
    records: dict[str, list[dict[str, Any]]] = {}
    unnamed: set[str] = set()
    for given, path in find_files(sources):
        log = read_log(path, request)
        if filter_name and not log.filter_name:
            logger.warning(f"{log.table.name} has no filters, so --filter does not apply to it.")
        if ignore_log_scores:
            log = dataclasses.replace(log, verdicts=())
        found = list(_entries(log, extract, given, given or log.model or stem(path)))
        for model in dict.fromkeys(x.model for x in found):
            if not given and not log.fields.model and len(_values(log)) == 1:
                unnamed.add(model)
            if model in records and model in unnamed:
                raise ValueError(
                    f"{records[model][0]['file']} and {path} would both be the model {model!r}. "
                    "Name each, as NAME=FILE; files that you give the same name are joined."
                )
            records.setdefault(model, []).append(_record(log))
        entries += found
    return _gathered(_apart_by_task(entries), records)


def _values(log: Log) -> Sequence[str]:
    return log.fields.answers or log.fields.scores


def _record(log: Log) -> dict[str, Any]:
    """What was read of a file, and as what."""
    fields = log.fields
    roles = {
        "ids": [fields.id],
        "questions": [fields.question] if fields.question != fields.id else [],
        "models": [fields.model],
        "scores": fields.scores,
        "answers": fields.answers,
        "gold answers": [fields.gold] if fields.answers else [],
        "the log's verdicts": log.verdicts,
    }
    used = {role: list(names) for role, names in roles.items() if any(names)}
    columns = tuple(dict.fromkeys(x for names in used.values() for x in names if x))
    account = Account(log.table.name, len(log.table), columns, log.table.sheet, log.table.left_out)
    return account.to_dict() | {"producer": log.producer, "filter": log.filter_name, "fields": used}


def _entries(log: Log, extract: str, given: str | None, fallback: str) -> Iterator[_Entry]:
    table, fields = log.table, log.fields
    empty: Any = [""] * len(table)
    ids = [" ".join(x.split()) for x in table.labels(fields.id or "")]
    texts = table.text(fields.question) if fields.question else empty
    golds = samples.gold_answers(table, fields.gold) if fields.gold else empty
    if fields.answers:
        mend = "Give the right answer, or remove the row."
        table.refuse(np.array([not x for x in golds]), fields.gold or "", "holds no answer", mend)
    models = table.labels(fields.model) if fields.model else empty
    if given and len(set(models)) == 1:
        models = empty
    tasks, documents, marks = log.tasks or empty, log.documents or empty, Marks.of(log)

    wide = len(_values(log)) > 1
    kind = "answers" if fields.answers else "scores"
    for column in _values(log):
        rows: Any = (
            final_answers(log, column, extract, golds)
            if fields.answers
            else samples.scores(table, column, gaps=wide)
        )
        for i, values in enumerate(rows):
            if not values and wide:
                continue
            if not values:
                raise ValueError(f"{table.place(i, column)}: it has no score. Give one, or remove the row.")
            parts = [given if wide or models[i] else None, models[i], column if wide else None]
            claims = list(marks.claims(i, ids[i], range(len(values))))
            if extract == "boxed":  # the user has said that a response without a box is wrong
                claims = [x for x in claims if any(values[j] for j in x.samples)]
            yield _Entry(
                model="/".join(filter(None, parts)) or fallback,
                id=ids[i],
                question=Question(golds[i], text=texts[i], **{kind: values}),
                place=table.place(i, fields.id or ""),
                task=tasks[i],
                document=documents[i],
                claims=claims,
            )


def _apart_by_task(entries: list[_Entry]) -> list[_Entry]:
    """Subtasks each count their questions from 0. Where one id means two, all ids get their task's name."""
    first: dict[tuple[str, str], _Entry] = {}
    for entry in entries:
        other = first.setdefault((entry.model, entry.id), entry)
        if other.task != entry.task and _are_two_documents(other.document, entry.document):
            logger.info(f"Tasks use the same ids, so each id gets its task's name: {entry.task}/{entry.id}.")
            return [dataclasses.replace(x, id=f"{x.task}/{x.id}") if x.task else x for x in entries]
    return entries


def _are_two_documents(first: str, second: str) -> bool:
    return bool(first and second) and first != second


def _gathered(entries: list[_Entry], records: dict[str, list[dict[str, Any]]]) -> dict[str, Answers]:
    questions: dict[str, dict[str, Question]] = {model: {} for model in records}
    origins = {model: Origin(read) for model, read in records.items()}
    for entry in entries:
        known, origin = questions[entry.model], origins[entry.model]
        earlier = known.get(entry.id)
        document = origin.documents.setdefault(entry.id, entry.document)
        known[entry.id] = _joined(earlier, document, entry) if earlier else entry.question
        offset = len(earlier.answers) if earlier else 0
        for claim in entry.claims:
            shifted = range(claim.samples.start + offset, claim.samples.stop + offset)
            origin.claims.append(dataclasses.replace(claim, question=entry.id, samples=shifted))
    return {model: Answers(model, questions[model], origins[model]) for model in records}


def _joined(first: Question, document: str, entry: _Entry) -> Question:
    second, where = entry.question, f"{entry.place}: {entry.id!r:.70}"
    two_texts = first.text and second.text and first.text.split() != second.text.split()
    if first.gold != second.gold or two_texts or _are_two_documents(document, entry.document):
        raise ValueError(
            f"{where} is also the id of a question with another text or gold answer. "
            "Choose an --id-field that tells questions apart, such as lm-evaluation-harness's doc_hash."
        )
    if bool(first.answers) != bool(second.answers):
        raise ValueError(f"{where} has answers in one file and scores in another. Keep to one.")
    if first.answers:
        return dataclasses.replace(first, answers=[*first.answers, *second.answers])
    return dataclasses.replace(first, scores=[*first.scores, *second.scores])
