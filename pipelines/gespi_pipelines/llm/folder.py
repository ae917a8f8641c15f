"""A folder of judged answers: a score file for each model, written as soon as the model is done."""

import dataclasses
import hashlib
import json
import logging
import re
from collections.abc import Mapping
from pathlib import Path

from gespi_pipelines.llm.answers import Answers
from gespi_pipelines.llm.checking import check_against_log
from gespi_pipelines.llm.judging import VERSION, Judge, judge_answers, provenance, require_judged
from gespi_pipelines.llm.verifier import Verifier
from gespi_torch import ScoreFile, load_scores, save_scores
from gespi_torch.files import PathLike

logger = logging.getLogger("gespi_torch")


def judge_models(
    models: Mapping[str, Answers],
    out: PathLike | None = None,
    *,
    judge: Judge | None = None,
    timeout: float = 5,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, ScoreFile]:
    """`judge_answers` for each model. What several models answered alike is judged once.

    Args:
        models: What `read_answers` returns.
        out: A folder to keep the results in. A model that is there already, with the same answers and
            settings, is not judged again; so the same call resumes. One that an earlier version judged
            is judged again, by today's rules.
        timeout: The CPU seconds that math-verify has for one answer.
        overwrite: Judge afresh the models that `out` already has.

    >>> from gespi_pipelines.llm import Question
    >>> judge_models({"small": Answers("small", {"q1": Question("70", ["70"])})})["small"].scores.tolist()
    [[1.0]]
    """
    models = {name: dataclasses.replace(x, model=name) for name, x in models.items()}
    digests = {name: _digest(x, judge, timeout) for name, x in models.items()}
    if out is not None:
        Path(out).mkdir(parents=True, exist_ok=True)
    stored = {} if out is None or overwrite else _stored(out, digests)
    judged = {name: x for name, x in stored.items() if x.details["judged"] >= VERSION}
    for name, file in judged.items():
        check_against_log(models[name], file)
    if judged:
        logger.info(f"{len(judged)} model(s) in {out} are judged already.")
    verdicts: dict[tuple[str, ...], object] = {}

    def once(*texts: str) -> object:
        if texts not in verdicts and judge:
            verdicts[texts] = judge(*texts)
        return verdicts[texts]

    with Verifier(timeout) as verifier:
        for name in [x for x in models if x not in judged]:
            file = judge_answers(models[name], verifier=verifier, judge=judge and once, progress=progress)
            details = {**file.details, "digest": digests[name]}
            judged[name] = dataclasses.replace(
                file, provenance=provenance(models[name], judge), details=details
            )
            if name in stored and (changed := int((stored[name].scores != file.scores).sum())):
                logger.warning(f"{name}: corrected {changed:,} verdict(s) that an earlier version gave.")
            if out is not None:
                save_scores(_path(out, name), judged[name])
    return {name: judged[name] for name in models}


def _stored(folder: PathLike, digests: Mapping[str, str]) -> dict[str, ScoreFile]:
    """The models that the folder has already. Other answers under one of these names are refused."""
    stored = {}
    for name, digest in digests.items():
        if (path := _path(folder, name)).exists():
            stored[name] = load_scores(path)
            if stored[name].details.get("digest") != digest:
                raise ValueError(
                    f"{path} was made from other answers of {name}, or with other settings. "
                    "Give each set of questions its own folder, or replace it with --overwrite."
                )
    return stored


def load_judged(folder: PathLike) -> dict[str, ScoreFile]:
    """The models that `judge_models` or `gespi llm judge` kept in a folder, by name."""
    files = sorted(Path(folder).glob("*.safetensors"))
    judged: dict[str, ScoreFile] = {}
    for path in files:
        if "judged" in (file := load_scores(path)).details:
            require_judged(file, str(path))
            if judged.setdefault(name := file.details["model"], file) is not file:
                raise ValueError(f"{path} is a second file for the model {name!r}. Remove one.")
    if not judged:
        raise ValueError(
            f"{folder} is not a folder of judged answers. Make one: gespi llm judge FILE... --out FOLDER"
        )
    return dict(sorted(judged.items()))


def _path(folder: PathLike, model: str) -> Path:
    """The hash keeps apart names that differ only in case, or in characters that no file name can hold."""
    digest = hashlib.sha256(model.encode(errors="backslashreplace")).hexdigest()[:8]
    return Path(folder, f"{re.sub('[^A-Za-z0-9_-]+', '_', model)[:100]}-{digest}.safetensors")


def _digest(answers: Answers, judge: Judge | None, timeout: float) -> str:
    questions = sorted(
        (str(name), x.gold, x.text, list(x.answers), list(map(float, x.scores)))
        for name, x in answers.questions.items()
    )
    text = json.dumps([questions, provenance(answers, judge), float(timeout)], default=repr)
    return hashlib.sha256(text.encode()).hexdigest()
