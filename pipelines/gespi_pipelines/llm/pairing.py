"""Two models' scores side by side, question by question."""

import logging
import re
from typing import Any

import torch

from gespi_pipelines.llm.judging import VERSION, require_judged
from gespi_pipelines.llm.voting import question_scores, samples
from gespi_torch import ScoreFile
from gespi_torch.core import pair, whole
from gespi_torch.files import listed

logger = logging.getLogger("gespi_torch")
ALLOW = "--allow-different-provenance (allow_different_provenance=True in Python)"


def pair_models(
    a: ScoreFile,
    b: ScoreFile,
    *,
    k: int | tuple[int, int] | None = None,
    score: str = "vote",
    trust_ids: bool = False,
    allow_different_provenance: bool = False,
) -> ScoreFile:
    """The score file of a win-rate test or study: `[questions, 2]`, matched by id and in order of id.

    A question that only one model has is left out, and named in a warning and in `details["unpaired"]`.

    Args:
        a, b: Judged answers. To compare two values of K, give the same twice.
        k: The samples a question, or a number for each side. By default the most that both have.
        score: "vote" for `majority_vote`, or "mean" for the share of the `k` that are right.
        trust_ids: Pair equal ids even where the question or its gold answer differs.

    >>> from gespi_pipelines.llm import Answers, Question, judge_answers
    >>> judged = judge_answers(Answers("small", {"q1": Question("70", ["71", "70", "70"])}))
    >>> pair_models(judged, judged, k=(3, 1)).scores.tolist()
    [[1.0, 0.0]]
    """
    require_judged(a, "a")
    require_judged(b, "b")
    sizes = pair("k", k, "(k of a, k of b)") if isinstance(k, tuple | list) else (k, k)
    ks = [samples(a, b) if x is None else whole("k", x, least=1) for x in sizes]
    if not allow_different_provenance:
        require_same_judge(a, b)
    ids, rows, unpaired = match_questions(a, b, trust_ids=trust_ids)
    for model, names in unpaired.items():
        logger.warning(f"Left out {len(names):,} question(s) that only {model} has: {listed(names, 20)}.")
    columns = [question_scores(x, size, score)[at] for x, size, at in zip((a, b), ks, rows, strict=True)]
    # In the provenance, so that a study refuses real and synthetic pairs of different models or order.
    made = {"models": [a.details["model"], b.details["model"]], "k": ks, "score": score}
    details = {"unpaired": unpaired, "read": files_read(a, b)}
    return ScoreFile(torch.stack(columns, 1), ids=ids, provenance={**a.provenance, **made}, details=details)


def files_read(*judged: ScoreFile) -> list[dict[str, Any]]:
    """What was read of each file that these answers came from."""
    records: list[dict[str, Any]] = []
    for file in judged:
        records += [x for x in file.details.get("read", []) if x not in records]
    return records


def require_same_judge(first: ScoreFile, *others: ScoreFile) -> None:
    for other in others:
        if first.provenance != other.provenance:
            how = (
                f"{x.details['model']} by {' and '.join(map(str, filter(None, x.provenance.values())))}"
                for x in (first, other)
            )
            raise ValueError(
                f"The answers were judged differently: {', but '.join(how)}. "
                f"Judge all the same way, or allow it with {ALLOW}."
            )
    is_old = [x.details["judged"] < VERSION for x in (first, *others)]
    if any(is_old) and not all(is_old):
        logger.warning(
            "Some of these answers were judged by an earlier version, which could misjudge words, emphasis "
            "and tiny numbers. Run their gespi llm judge command again to bring them up to date."
        )


def match_questions(
    a: ScoreFile, b: ScoreFile, *, trust_ids: bool
) -> tuple[list[str], list[list[int]], dict[str, list[str]]]:
    """The shared ids, their rows in each file, and by model the ids that only it has."""
    rows = [{name: row for row, name in enumerate(x.ids)} for x in (a, b)]
    models = a.details["model"], b.details["model"]
    ids = sorted(rows[0].keys() & rows[1].keys(), key=_in_order)
    if not ids:
        raise ValueError(
            f"{models[0]} and {models[1]} have no question in common: their ids start "
            f"{listed(a.ids[:2])} and {listed(b.ids[:2])}. Judge both with the same --id-field."
        )
    if not trust_ids and (clashes := [x for x in ids if _differ(a, rows[0][x], b, rows[1][x])]):
        golds = [x.details["gold"][at[clashes[0]]] for x, at in zip((a, b), rows, strict=True)]
        cause = "text" if golds[0] == golds[1] else f"gold answer ({golds[0]!r:.70} and {golds[1]!r:.70})"
        raise ValueError(
            f"{models[0]} and {models[1]} use the same id for different questions: {listed(clashes, 5)}. "
            f"The first differs in its {cause}. Judge both with an --id-field that names the question, "
            "or, if only the spelling differs, use --trust-ids (trust_ids=True in Python)."
        )
    alone = (sorted(at.keys() - ids, key=_in_order) for at in rows)
    unpaired = {model: names for model, names in zip(models, alone, strict=True) if names}
    return ids, [[at[x] for x in ids] for at in rows], unpaired


def _differ(a: ScoreFile, i: int, b: ScoreFile, j: int) -> bool:
    """An id is often a row number, which means another question once a data set is shuffled."""
    producers = [{x["producer"] for x in file.details.get("read", [])} for file in (a, b)]
    is_logged_alike = producers[0] == producers[1] and len(producers[0]) == 1 and None not in producers[0]
    for key in ("questions", "documents", "gold") if is_logged_alike else ("questions", "gold"):
        first, second = "".join(a.details[key][i].split()), "".join(b.details[key][j].split())
        if first and second:
            return first != second
    return False


def _in_order(name: str) -> tuple[str, str]:
    return re.sub("[0-9]+", lambda number: number[0].zfill(20), name), name
