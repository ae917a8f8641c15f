"""A model's answers, whatever file they came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Question:
    """One question as one model met it.

    Attributes:
        gold: The right answer, in LaTeX or plain text.
        answers: The final answer of each sample, in the order drawn. None is an unfinished one.
        text: The question itself, for a second judge.
        scores: In place of `answers`: a score for each sample, where the file has judged them already.
    """

    gold: str = ""
    answers: Sequence[str | None] = ()
    text: str = ""
    scores: Sequence[float] = ()


@dataclass(frozen=True)
class Claim:
    """A log's own verdict, to hold ours against.

    Attributes:
        samples: Those of the question that it is about. It calls them right if any one is.
        field: Where the log keeps it, for `--score-field`.
        extracted: The answer that the log took from the response, if it says.
    """

    question: str
    samples: range
    right: bool
    field: str
    extracted: str | None = None


@dataclass(frozen=True)
class Origin:
    """What the files say besides the answers.

    Attributes:
        read: For each file, its producer, the fields that were used and the number of rows.
        documents: By id, a fingerprint of the whole question, where the producer logs it.
    """

    read: list[dict[str, Any]] = field(default_factory=list)
    claims: list[Claim] = field(default_factory=list)
    documents: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, repr=False)
class Answers:
    """A model's name, its questions by id, and what `read_answers` noted of their files.

    >>> Answers("small", {"q1": Question("70", ["70", None, "71"])})
    Answers of 'small' to 1 question(s)
    """

    model: str
    questions: Mapping[str, Question]
    origin: Origin = field(default_factory=Origin, compare=False)

    def __repr__(self) -> str:
        return f"Answers of {self.model!r} to {len(self.questions):,} question(s)"
