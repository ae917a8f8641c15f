"""A table from no known program. A field is taken by its usual name, unless another could be meant."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from gespi_pipelines.llm import chat, samples
from gespi_pipelines.llm.fields import IDS, MODELS, QUESTIONS, RESPONSES, Fields, Names, lacks, rivals
from gespi_pipelines.llm.readers.harness import choose_filter
from gespi_pipelines.llm.readers.log import Log, Request, accuracies, fingerprint, with_columns
from gespi_torch.files import Table, cells, columns

_PREDICTIONS: Names = ("pred", "preds", "prediction", "predictions", "predicted", "model answer")
_CHATS: Names = ("messages", "conversation", "conversations", "chat")
_WHOLE: Names = (*RESPONSES, "code", *_CHATS)
# Groups of names, the likeliest first. Within a group no name is likelier than another.
_ANSWERS = (RESPONSES, ("code",), ("all answers",), _PREDICTIONS, ("extracted answer",), ("answers",))
_SCORES = (("correct", "is correct"), ("score", "scores", "acc", "accuracy", "exact match"))
_GOLD: Names = ("gold answer", "gold", "gt", "target", "ground truth", "correct answer", "expected answer")
_PERHAPS_GOLD: Names = ("expected", "reference", "final answer", "answer", "label", "solution")
_MARKS: Names = ("passed", "is right", "correctness", "em")
_NESTED: Names = ("doc.", "metric.", "metrics.")
_TASKS: Names = ("task", "task name", "subtask", "subject", "dataset", "benchmark")


def read(table: Table, request: Request) -> Log:
    named, filter_name = request.named.resolved(table), None
    if {"doc_id", "filter"} <= set(table.columns):  # what is left of a log of lm-evaluation-harness
        filters = table.text("filter")
        filter_name = choose_filter(table, list(filters), request.filter_name)
        table = table.take(filters == filter_name)
    taken = dataclasses.replace(named, question=None).names()
    fields = named.filled(
        Fields(
            id=None if named.id else _first(table, IDS, taken),
            question=None if named.question else _first(table, QUESTIONS, taken),
            model=None if named.model else _first(table, MODELS, taken),
        )
    )
    fields = _with_values(table, fields, taken)
    if (
        not fields.id
        and not fields.question
        and fields.answers
        and (asked := _asked(table, fields.answers[0]))
    ):
        table = with_columns(table, {"user's turns": asked})
        fields = dataclasses.replace(fields, question="user's turns")
    if not fields.id and not fields.question:
        raise lacks(table, "a question's id or text, and questions are never paired by row", "--id-field")
    fields = dataclasses.replace(fields, id=fields.id or fields.question)
    if not named.id:
        _refuse_row_ids(table, fields)

    task = _first(table, _TASKS, fields.names())
    tasks = list(table.text(task)) if task else []
    return Log(
        None,
        table,
        fields,
        whole_responses=any(cells.key(x) in _WHOLE for x in fields.answers),
        filter_name=filter_name,
        verdicts=_verdicts(table, fields),
        tasks=tasks,
        documents=[] if named.id or fields.question else [fingerprint(x) if x else "" for x in tasks],
    )


def _found(table: Table, names: Sequence[str], taken: Sequence[str]) -> list[str]:
    return [x for name in names if (x := table.find(name)) and x not in taken]


def _first(table: Table, names: Sequence[str], taken: Sequence[str]) -> str | None:
    return next((x for name in names for x in _found(table, [name], taken)), None)


def _likeliest(table: Table, groups: Sequence[Names], taken: Sequence[str]) -> list[str]:
    """The columns of the first group that the table has. Of those with the same content, the first."""
    for group in groups:
        if found := _found(table, group, taken):
            filled = [x for x in found if any(table.text(x))] or found
            contents = [tuple(table.text(x)) for x in filled]
            return [x for i, x in enumerate(filled) if contents[i] not in contents[:i]]
    return []


def _answer_columns(table: Table, taken: Sequence[str]) -> list[str]:
    """Beside a chat that the model has answered, `answer` is the right one, unless another field is."""
    if found := _likeliest(table, _ANSWERS, taken):
        return found
    bare = _found(table, ["answer"], taken)
    if bare and _found(table, _GOLD, []):
        return bare
    chats = [x for x in _found(table, _CHATS, taken) if _asked(table, x)]
    return [x for x in chats if any(map(any, samples.texts(table, x)))] or bare


def _with_values(table: Table, fields: Fields, taken: list[str]) -> Fields:
    """With the answers and their gold, or else with the scores."""
    answers = list(fields.answers) or ([] if fields.scores else _answer_columns(table, taken))
    golds = [fields.gold] if fields.gold else _found(table, (*_GOLD, *_PERHAPS_GOLD), [*taken, *answers])
    gold = golds[0] if golds else None
    if answers and gold:
        if len(answers) > 1 and not fields.answers:
            raise rivals(table, answers, "the model's answers", "--answer-field")
        _refuse_rival_golds(table, golds, answers[0])
        return dataclasses.replace(fields, gold=gold, answers=answers)

    scores = list(fields.scores) or ([] if fields.answers else _likeliest(table, _SCORES, taken))
    if len(scores) > 1 and not fields.scores:
        raise rivals(table, scores, "the score", "--score-field")
    if not scores and answers:
        raise lacks(table, "the right answer", "--gold-field")
    if not scores and not gold:
        scores = _model_columns(table, fields)
    if not scores:
        raise lacks(table, "answers or scores", "--answer-field or --score-field")
    return dataclasses.replace(fields, gold=gold, scores=scores)


def _refuse_rival_golds(table: Table, golds: list[str], answers: str) -> None:
    """Another column is a rival if it agrees in some rows only, as a topic or a copy does not.

    A name such as `gold` beats a vaguer one. A vague one loses if it merely repeats the model's answers.
    """
    if len(golds) == 1:
        return
    chosen = _squeezed(samples.gold_answers(table, golds[0]))
    given = samples.final_answers(samples.responses(table, answers), boxed=False)
    repeats_answers = (chosen == _squeezed([row[0] or "" for row in given])).mean() > 0.9
    is_vague = cells.key(golds[0]) not in _GOLD
    for other in golds[1:]:
        if any(isinstance(x, (dict, *chat.LISTS)) for x in table.frame[other]):
            continue
        values = _squeezed(samples.gold_answers(table, other))
        same = (chosen == values)[values != ""]
        if same.all() or not same.any():
            continue
        is_copy_of_answers = is_vague and repeats_answers and same.mean() < 0.9
        if is_copy_of_answers or cells.key(other) in _GOLD:
            raise rivals(table, [golds[0], other], "the right answer", "--gold-field")


def _squeezed(texts: Sequence[str]) -> np.ndarray:
    return np.array([cells.label("".join(x.split())) for x in texts], object)


def _model_columns(table: Table, fields: Fields) -> list[str]:
    """A column for each model. Other numbers than 0 to 1 could as well be answers or token counts."""
    found = columns.candidate_columns(table, fields.names())
    texts = {x for column in found for x in table.sample(column)}
    numbers = (cells.number(x.replace(",", "."), ".") for x in texts)
    if not all(x is None or 0 <= x <= 1 for x in numbers):
        return []
    # Rows that name their model, or hold lists and objects, are a log, whose columns are metrics or settings.
    others = table.frame.iloc[0].drop([*found, *fields.names()])
    is_log = bool(fields.model) or any(isinstance(x, (dict, *chat.LISTS)) for x in others)
    is_log = is_log or any(x.startswith(_NESTED) for x in found)
    if is_log and len(found) > 1:
        raise rivals(table, found, "the score", "--score-field")
    return found


def _asked(table: Table, column: str) -> list[str]:
    """Each row's question, if the column holds a chat or several to a row."""
    asked = []
    for cell in map(samples.structured, table.frame[column]):
        several = isinstance(cell, chat.LISTS) and len(cell) > 0 and chat.is_chat(cell[0])
        first = cell[0] if several else cell
        asked.append(chat.question(first) if chat.is_chat(first) else "")
    return asked if any(asked) else []


def _verdicts(table: Table, fields: Fields) -> list[str]:
    """A column of marks beside the answers. If the user chose other answers, it may not be about those."""
    if len(fields.answers) != 1 or _answer_columns(table, []) not in ([], list(fields.answers)):
        return []
    nested = [x for x in table.columns if x.startswith(_NESTED[1:])]
    marks = _likeliest(table, (*_SCORES, _MARKS), fields.names()) or accuracies(table, nested)
    return [x for x in marks if samples.distinct_scores(table, x) in ({0}, {1}, {0, 1})]


def _refuse_row_ids(table: Table, fields: Fields) -> None:
    """Samples of one question that passed for different questions would make any difference significant."""
    if fields.id and fields.question:
        ids, texts = table.labels(fields.id), table.text(fields.question)
        first: dict[str, str] = {}
        again = [bool(text) and first.setdefault(text, x) != x for x, text in zip(ids, texts, strict=True)]
        mend = f"Say which field names a question with --id-field: {fields.question!r} or {fields.id!r}."
        table.refuse(np.array(again), fields.id, "is a second id for the same question", mend)
