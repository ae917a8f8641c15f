"""A log's own verdicts, held against ours.

Two judges differ on a few answers. If they differ on many, one of them is not reading what was meant: the
model was not asked for a box, say, and a comparison would then reward its habits and not its answers.
"""

import collections
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from gespi_pipelines.llm import samples
from gespi_pipelines.llm.answers import Answers, Claim, Question
from gespi_pipelines.llm.readers.log import Log
from gespi_torch import ScoreFile
from gespi_torch.files import listed

logger = logging.getLogger("gespi_torch")


@dataclass(frozen=True)
class Marks:
    """A log's columns of verdicts, and of the answers that they are about, row by row."""

    by_field: dict[str, list[list[float]]]
    extracted: list[list[str]] | None

    @classmethod
    def of(cls, log: Log) -> "Marks":
        by_field = {x: samples.scores(log.table, x, gaps=True) for x in log.verdicts}
        has_extracted = by_field and log.extracted
        return cls(by_field, samples.texts(log.table, log.extracted or "") if has_extracted else None)

    def claims(self, row: int, question: str, among: range) -> Iterator[Claim]:
        """A verdict for each of a row's samples, or one for all. Of several metrics the kindest counts."""
        marks = {field: rows[row] for field, rows in self.by_field.items() if rows[row]}
        one_each = all(len(x) == len(among) for x in marks.values())
        parts = [range(i, i + 1) for i in among] if one_each else [among]
        taken = self.extracted[row] if self.extracted else []
        for i, part in enumerate(parts if marks else []):
            values = {field: x[i] if one_each else max(x) for field, x in marks.items()}
            field = max(values, key=values.__getitem__)
            extracted = taken[i] if len(taken) == len(parts) else None
            if values[field] in (0, 1):
                yield Claim(question, part, values[field] == 1, field, extracted)


def check_against_log(answers: Answers, judged: ScoreFile) -> None:
    """Refuse verdicts that really differ from the log's, and tell of those that differ a little."""
    scores = dict(zip(answers.questions, judged.scores.tolist(), strict=True))
    claims = [x for x in answers.origin.claims if _applies(x, answers)]
    missed, denied, stricter = list[Claim](), list[Claim](), list[Claim]()
    for claim in claims:
        ours = [scores[claim.question][i] == 1 for i in claim.samples]
        if claim.right and not any(ours):
            missed.append(claim)
        elif not claim.right and all(ours):
            (denied if _is_verbatim(claim, answers.questions[claim.question]) else stricter).append(claim)

    unexplained = missed + denied
    most_are_missed = len(missed) > max(1, sum(x.right for x in claims) / 2)
    if len(unexplained) > _allowance(len(claims)) or most_are_missed:
        raise ValueError(_disagreement(answers, unexplained, len(claims)))
    if differing := unexplained + stricter:
        logger.warning(
            f"{answers.model}: of {len(claims):,} answers, {len(missed):,} are right only by the log's own "
            f"{_field(differing)!r} and {len(denied + stricter):,} only as judged here, in question(s) "
            f"{listed(_questions(differing), 5)}. For the log's verdicts, give --score-field."
        )


def _allowance(count: int) -> float:
    """One answer and 2% of all, but never more than a tenth."""
    return min(1 + 0.02 * count, count / 10)


def _applies(claim: Claim, answers: Answers) -> bool:
    """A program may have dropped questions or samples since they were read."""
    question = answers.questions.get(claim.question)
    return question is not None and claim.samples.stop <= len(question.answers)


def _is_verbatim(claim: Claim, question: Question) -> bool:
    """Whether the log saw the gold answer itself. It may well reject another spelling, or miss the box."""
    seen = [question.answers[i] for i in claim.samples]
    return all(x == question.gold for x in seen) and claim.extracted in (None, question.gold)


def _disagreement(answers: Answers, claims: Sequence[Claim], total: int) -> str:
    first, field = claims[0], _field(claims)
    question = answers.questions[first.question]
    given = question.answers[first.samples[0]]
    what = f"the answer {given!r:.60}" if given else "a response without a finished \\boxed{}"
    return (
        f"{answers.model}: the log's own {field!r} contradicts {len(claims):,} of {total:,} verdicts. "
        f"In question {first.question!r:.60}, with the gold answer {question.gold!r:.60}, it calls {what} "
        f"{'right' if first.right else 'wrong'}. To take the log's verdicts, give --score-field {field} for "
        "every model. Or check --answer-field and --gold-field, or keep ours with --ignore-log-scores."
    )


def _field(claims: Sequence[Claim]) -> str:
    return collections.Counter(x.field for x in claims).most_common(1)[0][0]


def _questions(claims: Sequence[Claim]) -> list[str]:
    return list(dict.fromkeys(x.question for x in claims))
