"""Which model, or which K, wins: the win-rate test on one pair or on a family of pairs."""

import itertools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from gespi_pipelines.llm.judging import require_judged
from gespi_pipelines.llm.pairing import files_read, match_questions, require_same_judge
from gespi_pipelines.llm.voting import question_scores, samples
from gespi_torch import Decision, ScoreFile, multiple_test, win_rate_test
from gespi_torch.core import Number, one_of, whole
from gespi_torch.files import listed

logger = logging.getLogger("gespi_torch")
Models = Mapping[str, ScoreFile]
Side = tuple[str, int]  # a model and its K


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The tests of "a beats b". Print it for an account in plain words.

    Attributes:
        table: A row a hypothesis: its two sides, the counts, the p-values and the four answers.
        decision: The same answers, in the same order. In a family its p-values are Holm-adjusted.
        unpaired: For "real" and "synthetic", and by model, the questions that an opponent lacks.
        read: The files that the answers came from, with their fields and numbers of rows.
    """

    table: pd.DataFrame
    decision: Decision
    unpaired: Mapping[str, Mapping[str, Sequence[str]]]
    read: Sequence[Mapping[str, Any]] = ()

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON values: the decision's fields, `pairs`, `unpaired` and `read`."""
        own = {"pairs": self.table.to_dict("records"), "unpaired": self.unpaired, "read": list(self.read)}
        return self.decision.to_dict() | own

    def __repr__(self) -> str:
        rows = self.table.to_dict("records")
        shown = [x for x in rows if len(rows) <= 12 or x["guardrail"] or x["gespi"]]
        lines = []
        for x in sorted(shown, key=lambda x: not x["gespi"]):
            real, synthetic = (
                f"{x[f'{data}_wins']} won, {x[f'{data}_losses']} lost, {x[f'{data}_ties']} tied"
                for data in ("real", "synthetic")
            )
            verb = "beats" if x["gespi"] else "is not shown to beat"
            lines.append(f"{x['a']} (K = {x['k_a']}) {verb} {x['b']} (K = {x['k_b']})")
            lines.append(f"  real: {real}; synthetic: {synthetic}")
        if hidden := len(rows) - len(shown):
            lines.append(
                f"No win is shown in {'the other' if shown else 'any of the'} {hidden:,} ordered pairs."
            )
        return "\n".join([*lines, "", repr(self.decision)])


def compare_models(
    real: Models,
    synthetic: Models,
    *,
    alpha: Number,
    epsilon: Number,
    guardrails: str = "two-sided",
    models: str | Sequence[str] | None = None,
    k: int | Sequence[int] | None = None,
    pairs: str | None = None,
    score: str = "vote",
    randomized: bool = False,
    seed: int | None = None,
    trust_ids: bool = False,
    allow_different_provenance: bool = False,
) -> Comparison:
    """Run `win_rate_test` on pairs of sides, a side being one of `models` at one of `k`.

    Several pairs are one family under Holm's `multiple_test`: the chance of any false claim of a win,
    a win in the wrong direction included, is at most alpha + epsilon.

    Args:
        real, synthetic: Judged answers by model name, as `judge_models` and `load_judged` return.
        models: By default, every model that both have.
        k: By default, the most samples that all of them have.
        pairs: "first" tests whether the first side beats each other one; "all" tests every pair both ways.
            The default is "first" for two sides whose order you gave, and otherwise "all".
        score, trust_ids: As in `pair_models`.
        randomized, seed: As in `win_rate_test`.

    >>> from gespi_pipelines.llm import Answers, Question, judge_answers
    >>> def judged(count):
    ...     questions = {i: Question("7", ["1", "7", "7"]) for i in range(count)}
    ...     return {"small": judge_answers(Answers("small", questions))}
    >>> result = compare_models(judged(4), judged(40), k=[3, 1], alpha=0.05, epsilon=0.02)
    >>> bool(result.decision.only_real), bool(result.decision.gespi)
    (False, True)
    """
    names = _models(real, synthetic, models)
    files = [data[name] for data in (real, synthetic) for name in names]
    if not allow_different_provenance:
        require_same_judge(*files)
    ks = [samples(*files)] if k is None else k if isinstance(k, Sequence) else [k]
    sides = list(itertools.product(names, [whole("k", x, least=1) for x in ks]))
    if len(sides) < 2 or len(set(sides)) < len(sides):
        raise ValueError("Give two or more models, or two or more values of k, and each only once.")
    if pairs is None:
        pairs = "first" if len(sides) == 2 and (models is not None or len(names) == 1) else "all"
    tested = list(itertools.permutations(sides, 2))
    tested = tested if one_of("pairs", pairs, ("first", "all")) == "all" else tested[: len(sides) - 1]

    table = pd.DataFrame([(*a, *b) for a, b in tested], columns=["a", "k_a", "b", "k_b"])
    scores, unpaired = [], {}
    for data, judged in (("real", real), ("synthetic", synthetic)):
        (a, b), totals, unpaired[data] = _scores(judged, sides, tested, score, trust_ids)
        wins, losses = (a > b).sum(1).numpy(), (a < b).sum(1).numpy()
        table[f"{data}_wins"], table[f"{data}_losses"] = wins, losses
        table[f"{data}_ties"] = totals - wins - losses
        scores.append((a, b) if len(tested) > 1 else (a[0], b[0]))
        for model, ids in unpaired[data].items():
            logger.warning(
                f"Left out {len(ids):,} {data} question(s) of {model} as unpaired: {listed(ids, 20)}."
            )
    levels: dict[str, Any] = {"alpha": alpha, "epsilon": epsilon, "guardrails": guardrails}
    decision = win_rate_test(*scores, randomized=randomized, seed=seed, **levels)
    if len(tested) > 1:
        family = multiple_test(decision.p_real, decision.p_pooled, "holm", **levels)
        decision = replace(family, seed=decision.seed)
    for name in ("p_real", "p_pooled", *decision.answers):
        table[name] = getattr(decision, name).reshape(-1).numpy()
    return Comparison(table, decision, unpaired, files_read(*files))


def _models(real: Models, synthetic: Models, models: str | Sequence[str] | None) -> list[str]:
    names = [models] if isinstance(models, str) else models
    if names is None:
        if not (names := [x for x in real if x in synthetic]):
            raise ValueError(
                f"No model has both real answers ({listed(list(real))}) and synthetic ones "
                f"({listed(list(synthetic))}). Give each model the same name in both: judge NAME=FILE."
            )
        if alone := sorted(real.keys() ^ synthetic.keys()):
            logger.warning(f"Left out for lack of real or of synthetic answers: {listed(alone)}.")
    for (data, judged), name in itertools.product((("real", real), ("synthetic", synthetic)), names):
        require_judged(choose_model(judged, name, f"The {data} set"), f"{data}[{name!r}]")
    return list(names)


def choose_model(judged: Models, name: str, where: str) -> ScoreFile:
    if name not in judged:
        raise ValueError(f"{where} has no model {name!r}. Choose from: {listed(list(judged), 50)}.")
    return judged[name]


def _scores(
    judged: Models, sides: list[Side], tested: list[Any], score: str, trust_ids: bool
) -> tuple[Tensor, list[int], dict[str, list[str]]]:
    """`[2, pairs, questions]`, padded with ties, which the test ignores; each pair's size; the unpaired."""
    of_side = {(name, k): question_scores(judged[name], k, score) for name, k in sides}
    both = torch.zeros(2, len(tested), max(map(len, of_side.values())), dtype=torch.float64)
    totals, unpaired = [], dict[str, dict[str, None]]()
    for i, (a, b) in enumerate(tested):
        ids, rows, alone = match_questions(judged[a[0]], judged[b[0]], trust_ids=trust_ids)
        both[:, i, : len(ids)] = torch.stack([of_side[a][rows[0]], of_side[b][rows[1]]])
        totals.append(len(ids))
        for model, names in alone.items():
            unpaired.setdefault(model, {}).update(dict.fromkeys(names))
    return both, totals, {model: list(names) for model, names in unpaired.items()}
