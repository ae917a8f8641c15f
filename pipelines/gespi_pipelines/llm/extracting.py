"""From a log's responses to their final answers."""

import logging
import re

import numpy as np

from gespi_pipelines.llm import samples
from gespi_pipelines.llm.boxes import is_thinking
from gespi_pipelines.llm.readers.log import Log

logger = logging.getLogger("gespi_torch")
_ENDING = 200  # characters
_SENTENCE = re.compile(r"[^\W\d_]+\W+[^\W\d_]|[\u0e00-\u0e7f\u3040-\u9fff]{3}")  # or a script without spaces
_MEND = (
    "Name the extracted answers with --answer-field or the verdicts with --score-field, or go on with "
    "--extract boxed (all are wrong) or --extract none (each is compared whole)."
)


def final_answers(log: Log, column: str, extract: str, golds: list[str]) -> list[list[str | None]]:
    rows = samples.responses(log.table, column)
    share = samples.boxed_share(rows)
    is_prose = share > 0 or any(len(x) > 100 or "\n" in x for row in rows for x in row)
    needs_boxes = share > 0.5 or (log.whole_responses and is_prose)
    boxed = needs_boxes if extract == "auto" else extract == "boxed"
    if not share and extract == "auto" and not log.verdicts:
        _refuse_sentences(log, column, rows, golds, boxed=boxed)
    if not share and boxed:
        logger.warning(f"{log.table.name}: no response in {column!r} has a \\boxed{{}}, so none is finished.")
    return samples.final_answers(rows, boxed=boxed)


def _refuse_sentences(log: Log, column: str, rows: list[list[str]], golds: list[str], *, boxed: bool) -> None:
    """Responses that would all be wrong for lack of a box, with no verdicts of the log's to say otherwise."""
    with_gold = zip(rows, golds, strict=True)
    ends_right = np.array([any(_ends_in(x, gold) for x in row) for row, gold in with_gold])
    if boxed or ends_right.mean() > 0.25:
        problem = "ends in the right answer, but no response has a \\boxed{}"
        log.table.refuse(ends_right, column, problem, _MEND)
    if boxed and log.producer and not any(is_thinking(x) for row in rows for x in row):
        raise ValueError(f"{log.table.name}: no response in {column!r} has a \\boxed{{}}. {_MEND}")


def _ends_in(response: str, gold: str) -> bool:
    """Whether the gold answer stands near the end, after a sentence and not as the side of an equation."""
    ending, gold = response[-_ENDING:].casefold(), gold.casefold()
    start = ending.rfind(gold)
    if start < 1 or is_thinking(response):
        return False
    before, after = ending[:start], ending[start + len(gold) :]
    is_apart = not re.search(r"[a-z0-9.]$", before) and not re.match(r"[a-z0-9]|\.\d", after)
    is_formula = len(response) < _ENDING and "\n" not in response and before.rstrip().endswith("=")
    return is_apart and not is_formula and bool(_SENTENCE.search(re.sub(r"\\[a-z]+", "", before)))
