"""From a model's answers to a judged score file.

Its `scores` are [questions, samples]. The extra `votes` has the same shape: answers to a question that
vote together share a number from 0. It serves votes among the first K samples, and no other subset.
The details hold the model's name, the gold answers and the counts. Version 2 adds what was read and the
documents' fingerprints; the verdicts of version 1 took words for products, and tiny numbers for equal.
"""

import collections
import contextlib
import hashlib
import importlib.metadata
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from gespi_pipelines.llm.answers import Answers, Question
from gespi_pipelines.llm.checking import check_against_log
from gespi_pipelines.llm.grouping import group_answers
from gespi_pipelines.llm.verifier import Verifier
from gespi_torch import ScoreFile
from gespi_torch.core import printable, progress_bar, require_extra
from gespi_torch.files import listed

logger = logging.getLogger("gespi_torch")
Judge = Callable[[str, str, str], Any]
VERSION = 2
UNFINISHED, ABSENT, UNKNOWN = -1, -2, -3  # no answer; fewer samples than others have; only a score


def judge_answers(
    answers: Answers, *, verifier: Verifier | None = None, judge: Judge | None = None, progress: bool = False
) -> ScoreFile:
    """Mark each answer right or wrong, and find which answers to a question are equivalent.

    As in Bashari et al. (2026): an unfinished answer is wrong, math-verify judges the rest, and a second
    judge, if there is one, has the last word on those that math-verify does not accept. An answer on
    which math-verify times out is not accepted; `details["timed_out"]` counts them. Verdicts that
    really differ from those of the log that `read_answers` read are refused.

    Args:
        verifier: Share one between models, so that an answer that they have in common is judged once.
        judge: `judge(question, gold, answer)`, giving True or False; a `ModelJudge` is one.

    >>> judged = judge_answers(Answers("small", {"q1": Question("70", ["70", None, "71"])}))
    >>> judged.scores.tolist(), judged.details["unfinished"]
    ([[1.0, 0.0, 0.0]], 1)
    """
    _check(answers)
    questions = answers.questions
    shape = len(questions), max(len(x.answers) or len(x.scores) for x in questions.values())
    scores, votes = np.zeros(shape), np.full(shape, ABSENT, dtype=np.int32)
    counts = collections.Counter(unfinished=0, timed_out=0, ungrouped=0, overruled=0)
    slow: list[str] = []
    with (
        contextlib.nullcontext(verifier) if verifier else Verifier() as verifier,
        progress_bar(printable(answers.model), len(questions), show=progress) as advance,
    ):
        for row, (name, question) in enumerate(questions.items()):
            if size := len(question.scores):
                scores[row, :size], votes[row, :size] = question.scores, UNKNOWN
            else:
                given = [(x or "").strip() for x in question.answers]
                right, group, found = _judge_question(question, given, verifier, judge)
                scores[row, : len(given)] = [x in right for x in given]
                votes[row, : len(given)] = [group.get(x, UNFINISHED) for x in given]
                counts.update(found)
                slow += [str(name)] * bool(found["timed_out"] or found["ungrouped"])
            advance(1)
    if slow:
        _tell_of_timeouts(answers.model, counts, slow)
    details = {
        "judged": VERSION,
        "model": answers.model,
        "gold": [x.gold for x in questions.values()],
        "questions": [_fingerprint(x.text) for x in questions.values()],
        "documents": [answers.origin.documents.get(x, "") for x in questions],
        "read": answers.origin.read,
        **counts,
    }
    judged = ScoreFile(
        torch.from_numpy(scores),
        ids=list(questions),
        provenance=provenance(answers, judge),
        details=details,
        extras={"votes": torch.from_numpy(votes)},
    )
    check_against_log(answers, judged)
    return judged


def _tell_of_timeouts(model: str, counts: collections.Counter[str], questions: list[str]) -> None:
    fates = {"timed_out": "which it did not accept", "ungrouped": "which vote apart from their equivalents"}
    told = " and ".join(f"{counts[key]:,} answer(s), {fate}," for key, fate in fates.items() if counts[key])
    logger.warning(f"{model}: math-verify timed out on {told} in question(s) {listed(questions, 20)}.")


def _judge_question(
    question: Question, given: list[str], verifier: Verifier, judge: Judge | None
) -> tuple[set[str], dict[str, int], collections.Counter[str]]:
    """The right answers, each answer's group, and the counts to report."""
    tally, gold = collections.Counter(given), question.gold.strip()
    found = collections.Counter(unfinished=tally.pop("", 0))
    verdicts = {answer: verifier.verify(gold, answer) for answer in tally}
    right = {answer for answer in tally if verdicts[answer]}
    if judge:
        overruled = [x for x in tally if x not in right and _verdict(judge(question.text, gold, x))]
        found["overruled"] = sum(tally[x] for x in overruled)
        right.update(overruled)
    slow = {answer for answer in tally if verdicts[answer] is None}
    group, ungrouped = group_answers(given, right, slow, verifier)
    found.update(timed_out=sum(tally[x] for x in slow), ungrouped=sum(tally[x] for x in ungrouped))
    return right, group, found


def _verdict(reply: Any) -> bool:
    """Strict, since the string "No" is true."""
    if isinstance(reply, str) and (word := reply.strip(" \n.").lower()) in ("yes", "no"):
        return word == "yes"
    if isinstance(reply, str) or reply not in (True, False):
        raise ValueError(f"The judge returned {reply!r:.80}. It must return True or False.")
    return bool(reply)


def _check(answers: Answers) -> None:
    if not answers.questions:
        raise ValueError(f"{answers.model} has no questions.")
    for name, x in answers.questions.items():
        where = f"{answers.model}, question {name!r}"
        if bool(len(x.answers)) == bool(len(x.scores)):
            raise ValueError(f"{where}: give either answers or scores, one a sample.")
        if isinstance(x.answers, str) or not all(isinstance(a, str | None) for a in x.answers):
            raise ValueError(f"{where}: answers must be a list of strings, with None for an unfinished one.")
        if len(x.answers) and not (isinstance(x.gold, str) and x.gold.strip()):
            raise ValueError(f"{where}: gold is {x.gold!r}. Give the right answer as a string.")


def _fingerprint(text: str) -> str:
    squeezed = "".join(text.split()).encode(errors="replace")
    return hashlib.sha256(squeezed).hexdigest()[:12] if squeezed else ""


def provenance(answers: Answers, judge: Judge | None) -> dict[str, Any]:
    if all(len(x.scores) for x in answers.questions.values()):
        return {"verifier": "the file's own scores", "judge": None}
    require_extra("llm", "math_verify")
    name = judge and (getattr(judge, "name", None) or getattr(judge, "__qualname__", type(judge).__name__))
    return {"verifier": f"math-verify {importlib.metadata.version('math-verify')}", "judge": name}


def require_judged(file: ScoreFile, name: str) -> None:
    version = file.details.get("judged") if isinstance(file, ScoreFile) else None
    if not isinstance(version, int) or "votes" not in file.extras:
        raise ValueError(
            f"{name} does not hold judged answers. Make it with gespi llm judge or judge_answers."
        )
    if version > VERSION:
        raise ValueError(f"{name} has format version {version}. Upgrade gespi-torch to read it.")
