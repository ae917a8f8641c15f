"""One score a question, from its K samples."""

import torch
from torch import Tensor

from gespi_pipelines.llm.judging import ABSENT, UNKNOWN, require_judged
from gespi_torch import ScoreFile
from gespi_torch.core import one_of, whole
from gespi_torch.files import listed

SCORES = ("vote", "mean")


def majority_vote(judged: ScoreFile, k: int | None = None) -> Tensor:
    """For each question, 1 if the commonest of the first `k` answers is right, and otherwise 0.

    Equivalent answers vote together (self-consistency, Wang et al. 2023). Of groups that tie, the one
    that appears first wins. An unfinished answer is one of the `k`, but casts no vote.

    Args:
        judged: What `judge_answers` returns.
        k: By default, the most that every question has.

    >>> from gespi_pipelines.llm import Answers, Question, judge_answers
    >>> judged = judge_answers(Answers("small", {"q1": Question("70", ["71", None, "70", "070"])}))
    >>> [majority_vote(judged, k).item() for k in (1, 3, 4)]
    [0.0, 0.0, 1.0]
    """
    require_judged(judged, "judged")
    scores, votes = _first(judged, samples(judged) if k is None else k)
    if votes.shape[1] > 1 and (votes == UNKNOWN).any():
        raise ValueError(
            f"{judged.details['model']} has scores but no answers, so there is nothing to vote on. "
            "Average them with score 'mean', or set k to 1."
        )
    groups = votes.clamp(min=0)
    sizes = votes.new_zeros(len(votes), int(groups.max()) + 1).scatter_add_(1, groups, (votes >= 0).long())
    support = sizes.gather(1, groups) * (votes >= 0)
    return scores.gather(1, support.argmax(1, keepdim=True))[:, 0]  # argmax gives the first of equals


def question_scores(judged: ScoreFile, k: int, score: str) -> Tensor:
    if one_of("score", score, SCORES) == "vote":
        return majority_vote(judged, k)
    # Sorted, so that the same scores in another order have the same sum, and tie.
    return _first(judged, k)[0].sort(1).values.cumsum(1)[:, -1] / k


def samples(*judged: ScoreFile) -> int:
    """The most that every question of every model has."""
    return min(int((x.extras["votes"] != ABSENT).sum(1).min()) for x in judged)


def _first(judged: ScoreFile, k: int) -> tuple[Tensor, Tensor]:
    k, votes = whole("k", k, least=1), judged.extras["votes"]
    if k > (fewest := samples(judged)):
        counts = (votes != ABSENT).sum(1).tolist()
        short = [name for name, count in zip(judged.ids, counts, strict=True) if count < k]
        raise ValueError(
            f"k is {k}, but {judged.details['model']} has fewer answers to question(s) {listed(short, 5)}. "
            f"Lower k to {fewest}."
        )
    return judged.scores[:, :k], votes[:, :k].to(torch.int64)
