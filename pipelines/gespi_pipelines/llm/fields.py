"""Which field of a file is which: as the user names them, and as they are usually called."""

from collections.abc import Sequence
from dataclasses import dataclass

from gespi_torch.files import Table, listed

Names = tuple[str, ...]
# Each in order of preference.
RESPONSES: Names = ("resps", "responses", "response", "completions", "completion", "generations")
RESPONSES += ("generation", "outputs", "output", "model output", "model response")
IDS: Names = ("question id", "problem id", "doc id", "problem num", "unique id", "task id", "qid")
IDS += ("id", "idx")
QUESTIONS: Names = ("question", "problem", "doc.problem", "doc.question", "prompt")
MODELS: Names = ("model", "model name")


@dataclass(frozen=True)
class Fields:
    """The fields that the user named or, in a `Log`, the table's columns for each."""

    id: str | None = None
    question: str | None = None
    gold: str | None = None
    model: str | None = None
    answers: Sequence[str] = ()
    scores: Sequence[str] = ()

    def names(self) -> list[str]:
        return [x for x in (self.id, self.question, self.gold, self.model, *self.answers, *self.scores) if x]

    def resolved(self, table: Table) -> "Fields":
        """Each name as the table spells it. One that the table lacks is refused."""
        single = [x and table.column(x) for x in (self.id, self.question, self.gold, self.model)]
        answers = [table.column(x) for x in self.answers]
        scores = [table.column(x) for x in self.scores]
        return Fields(single[0], single[1], single[2], single[3], answers, scores)

    def filled(self, usual: "Fields") -> "Fields":
        """With `usual` for whatever is not named. Answers and scores are one choice."""
        values = self if self.answers or self.scores else usual
        return Fields(
            id=self.id or usual.id,
            question=self.question or usual.question,
            gold=self.gold or usual.gold,
            model=self.model or usual.model,
            answers=values.answers,
            scores=values.scores,
        )


def lacks(table: Table, what: str, flag: str) -> ValueError:
    fields = listed(table.columns, 30)
    return ValueError(f"{table.name}: none of its fields is known as {what}. Choose with {flag}: {fields}.")


def rivals(table: Table, columns: Sequence[str], what: str, flag: str) -> ValueError:
    return ValueError(f"{table.name}: {listed(columns)} could each be {what}. Choose with {flag}.")
