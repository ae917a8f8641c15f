"""`gespi llm`."""

import importlib
import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from gespi_torch.core import csv_cell, printable

Field = Annotated[str | None, Option(metavar="NAME", help="Found by its usual names unless given.")]
Models = Annotated[
    list[str] | None, Option("--model", metavar="NAME", help="May be repeated. By default, all of them.")
]
Samples = Annotated[
    list[int] | None,
    Option(
        "--k", metavar="K", help="Samples a question; may be repeated. By default, the most that all have."
    ),
]
Score = Annotated[
    str, Option(help="'vote' for the majority's answer, or 'mean' for the share that is right.")
]
TrustIds = Annotated[
    bool, Option("--trust-ids", help="Pair equal ids even where the question or its gold answer differs.")
]
AnyProvenance = Annotated[
    bool, Option("--allow-different-provenance", help="Accept models that were judged in different ways.")
]


def judge(
    sources: Annotated[
        list[str],
        Argument(metavar="FILE...", help="FILE, NAME=FILE, or a pattern like 'runs/{model}.jsonl'."),
    ],
    out: Annotated[Path, Option(metavar="FOLDER", help="One folder for each set of questions.")],
    id_field: Field = None,
    question_field: Field = None,
    gold_field: Field = None,
    model_field: Field = None,
    answer_field: Annotated[
        list[str] | None, Option(metavar="NAME", help="The responses. Repeat it for a column a model.")
    ] = None,
    score_field: Annotated[
        list[str] | None, Option(metavar="NAME", help="Scores that need no judging. It may be repeated too.")
    ] = None,
    extract: Annotated[
        str, Option(help="'boxed': a response without a box is unfinished. 'none': it is the answer.")
    ] = "auto",
    filter_name: Annotated[
        str | None, Option("--filter", metavar="NAME", help="One of lm-evaluation-harness's filters.")
    ] = None,
    ignore_log_scores: Annotated[
        bool, Option("--ignore-log-scores", help="Go on where a log's own verdicts contradict ours.")
    ] = False,
    encoding: Annotated[str | None, Option(help="For a file that is not Unicode, such as cp1250.")] = None,
    summary_rows: Annotated[
        str | None, Option(metavar="drop|keep", help="For rows of totals or means at a table's edge.")
    ] = None,
    judge_model: Annotated[
        str | None, Option(metavar="NAME", help="A second judge: a Hugging Face model's name or folder.")
    ] = None,
    judge_prompt: Annotated[
        Path | None, Option(metavar="FILE", help="Its prompt, with {question}, {gold} and {answer}.")
    ] = None,
    judge_function: Annotated[
        str | None, Option(metavar="MODULE:NAME", help="A second judge: your f(question, gold, answer).")
    ] = None,
    device: Annotated[str, Option(help="For --judge-model: auto, cpu, cuda or cuda:N.")] = "auto",
    timeout: Annotated[float, Option(help="The CPU seconds that math-verify has for one answer.")] = 5,
    overwrite: Annotated[bool, Option("--overwrite", help="Judge afresh the models in the folder.")] = False,
) -> None:
    """Mark each model's answers right or wrong. The same command resumes."""
    from gespi_pipelines import llm
    from gespi_pipelines.llm.summary import accounts, summary
    from gespi_torch.files import read_text

    if (judge_model and judge_function) or (judge_prompt and not judge_model):
        raise ValueError("Give one second judge: --judge-function, or --judge-model and any --judge-prompt.")
    second = _function(judge_function) if judge_function else None
    if judge_model:
        prompt = read_text(judge_prompt).strip() if judge_prompt else None
        second = llm.ModelJudge(judge_model, prompt=prompt, device=device)
    models = llm.read_answers(
        *sources,
        id_field=id_field,
        question_field=question_field,
        gold_field=gold_field,
        model_field=model_field,
        answer_field=answer_field or (),
        score_field=score_field or (),
        extract=extract,
        filter_name=filter_name,
        encoding=encoding,
        summary_rows=summary_rows,
        ignore_log_scores=ignore_log_scores,
    )
    for line in accounts([x for answers in models.values() for x in answers.origin.read]):
        print(printable(line), flush=True)
    judged = llm.judge_models(models, out, judge=second, timeout=timeout, overwrite=overwrite, progress=True)
    print(printable(summary(judged)))


def _function(name: str) -> Any:
    module, _, attribute = name.partition(":")
    sys.path.append(str(Path.cwd()))
    try:
        function = getattr(importlib.import_module(module), attribute)
        if not callable(function):
            raise TypeError("it is no function")
    except (ImportError, AttributeError, TypeError, ValueError, SyntaxError) as error:
        raise ValueError(
            f"--judge-function {name} cannot be loaded ({error}). For f in ./my_judge.py, give my_judge:f."
        ) from None
    finally:
        sys.path.remove(str(Path.cwd()))
    return function


def pair(
    folder: Annotated[Path, Argument(help="What gespi llm judge wrote.")],
    out: Annotated[Path, Option(metavar="FILE", help="A score file for gespi run, or a .csv table.")],
    models: Models = None,
    k: Samples = None,
    score: Score = "vote",
    trust_ids: TrustIds = False,
    allow_different_provenance: AnyProvenance = False,
) -> None:
    """Set two models, or two values of K, side by side for a study. Give --model or --k twice, or both."""
    from gespi_pipelines.llm import load_judged, pair_models
    from gespi_pipelines.llm.comparing import choose_model
    from gespi_pipelines.llm.summary import pair_table, side_names
    from gespi_torch import save_scores
    from gespi_torch.files import refuse_overwriting, write_atomically

    judged = load_judged(folder)
    names, ks = models or (list(judged) if len(judged) == 1 else []), k or []
    if not 1 <= len(names) <= 2 or len(ks) > 2 or (len(set(names)) < 2 and len(set(ks)) < 2):
        raise ValueError(
            f"Give two sides: --model A --model B, or --model A --k 64 --k 1. There are {', '.join(judged)}."
        )
    a, b = (choose_model(judged, name, str(folder)) for name in (names[0], names[-1]))
    refuse_overwriting(out, *(x for x in folder.glob(f"*-{'[0-9a-f]' * 8}.safetensors")))
    file = pair_models(
        a,
        b,
        k=(ks[0], ks[-1]) if ks else None,
        score=score,
        trust_ids=trust_ids,
        allow_different_provenance=allow_different_provenance,
    )
    if out.suffix.lower() == ".csv":
        write_atomically(out, _csv(pair_table(file)))
    else:
        save_scores(out, file)
    (first, second), (x, y) = side_names(file), file.scores.T
    counts = f"{(x > y).sum()} won, {(x < y).sum()} lost, {(x == y).sum()} tied"
    print(printable(f"{out}: {first} against {second}: {counts}."))


def compare(
    real: Annotated[Path, Argument(help="The judged answers to the questions that you care about.")],
    synthetic: Annotated[Path, Argument(help="The same models' judged answers to other questions.")],
    alpha: Annotated[float, Option(help="The error level to aim at.")],
    epsilon: Annotated[float, Option(help="How far the error may exceed alpha.")],
    models: Models = None,
    k: Samples = None,
    pairs: Annotated[
        str | None,
        Option(help="'first' against each other side, or 'all' both ways. Two that you name mean 'first'."),
    ] = None,
    score: Score = "vote",
    guardrails: Annotated[str, Option(help="two-sided or one-sided.")] = "two-sided",
    randomized: Annotated[bool, Option("--randomized", help="The paper's randomised sign test.")] = False,
    seed: Annotated[int | None, Option(help="For --randomized. By default a fresh one.")] = None,
    trust_ids: TrustIds = False,
    allow_different_provenance: AnyProvenance = False,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="Also write a row for each pair.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Test which model, or which K, wins. Several pairs get family-wise control."""
    from gespi_pipelines.llm import compare_models, load_judged
    from gespi_torch.files import write_atomically

    if out and out.suffix.lower() != ".csv":
        raise ValueError(f"--out is {out}. End its name with .csv.")
    result = compare_models(
        load_judged(real),
        load_judged(synthetic),
        alpha=alpha,
        epsilon=epsilon,
        guardrails=guardrails,
        models=models or None,
        k=k or None,
        pairs=pairs,
        score=score,
        randomized=randomized,
        seed=seed,
        trust_ids=trust_ids,
        allow_different_provenance=allow_different_provenance,
    )
    print(json.dumps(result.to_dict(), allow_nan=False) if as_json else printable(repr(result)))
    if out:
        write_atomically(out, _csv(result.table))


def _csv(table: Any) -> str:
    return table.map(csv_cell).rename(columns=csv_cell).to_csv(index=False, lineterminator="\n")


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    for command in (judge, pair, compare):
        group.command()(command)
    app.add_typer(group, name="llm", help="Judge language models' answers, and test which model wins.")
