"""`gespi run`."""

import logging
import shlex
from pathlib import Path
from typing import Annotated

import typer

from gespi_torch.cli.commands.report import publish
from gespi_torch.runs.shards import SHARD_HELP, Shard

Trials = Annotated[
    int | None, typer.Option(min=1, help="In place of the study file's. Raising it extends a run.")
]
Precision = Annotated[
    float | None,
    typer.Option(help="In place of the study file's: stop when every rate has this standard error."),
]
Seed = Annotated[int | None, typer.Option(min=0, help="In place of the study file's.")]
AnyProvenance = Annotated[
    bool,
    typer.Option(
        "--allow-different-provenance", help="Accept real and synthetic scores that were made differently."
    ),
]


def run(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The run folder: new, or holding this same run.")],
    trials: Trials = None,
    precision: Precision = None,
    seed: Seed = None,
    device: Annotated[str, typer.Option(help="auto, cpu, cuda or cuda:N.")] = "auto",
    shard: Annotated[str | None, typer.Option(metavar="I/N", help=SHARD_HELP)] = None,
    chunk: Annotated[
        int | None, typer.Option(min=1, help="Trials in flight; it changes no result. By default, as fit.")
    ] = None,
    allow_different_provenance: AnyProvenance = False,
) -> None:
    """Run the Monte Carlo study of a study file. The same command again resumes it."""
    from gespi_torch.runs.study_file import read_study_file

    share = Shard.of(shard)
    any_provenance = allow_different_provenance or None
    file = read_study_file(
        study, trials=trials, precision=precision, seed=seed, allow_different_provenance=any_provenance
    )
    if file.run.kind == "python":  # its code may change the working folder
        out = out.absolute()

    from gespi_torch.runs.execute import execute, is_finished
    from gespi_torch.runs.plan import Plan

    record = execute(Plan(file), out, share, device, chunk)
    if share.count == 1 or is_finished(out, record):
        publish(out, record)
    else:
        logging.getLogger("gespi_torch").info(
            "Shard %s is finished. The last one writes the report; for what is there so far: %s",
            share,
            shlex.join(["gespi", "report", str(out)]),
        )


def register(app: typer.Typer) -> None:
    app.command()(run)
