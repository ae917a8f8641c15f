"""`gespi submit`."""

import logging
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from gespi_torch.cli.commands.run import AnyProvenance, Precision, Seed, Trials
from gespi_torch.core.extras import require_extra
from gespi_torch.core.text import printable
from gespi_torch.runs.jobs import Job, Request, minutes_of
from gespi_torch.runs.sbatch import extra_options, for_last_job, with_gpus_counted
from gespi_torch.runs.shards import MOST_SHARDS

logger = logging.getLogger("gespi_torch")
Text = str | None


def submit(
    context: typer.Context,
    target: Annotated[
        list[str],
        typer.Argument(
            metavar="STUDY.toml | -- COMMAND...",
            help="A study file, or after -- a gespi command that takes --shard, such as generate or scores.",
        ),
    ],
    shards: Annotated[int, typer.Option(min=1, max=MOST_SHARDS, help="How many jobs share the work.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The run folder of a study.")] = None,
    trials: Trials = None,
    precision: Precision = None,
    seed: Seed = None,
    device: Annotated[Text, typer.Option(help="For a study: cuda with --gpus, and otherwise auto.")] = None,
    any_provenance: AnyProvenance = False,
    partition: Annotated[Text, typer.Option(help="The Slurm partition.")] = None,
    account: Annotated[Text, typer.Option(help="The Slurm account.")] = None,
    time: Annotated[
        Text, typer.Option(help="Minutes, HH:MM:SS or D-HH:MM before a job is requeued; on Slurm, 60.")
    ] = None,
    memory: Annotated[Text, typer.Option("--mem", "--memory", help="For each job, such as 16G.")] = None,
    cpus: Annotated[int | None, typer.Option(min=1, help="CPUs for each process.")] = None,
    gpus: Annotated[
        int | None, typer.Option(min=0, help="GPUs for each job, with a process on each.")
    ] = None,
    sbatch: Annotated[
        list[str] | None, typer.Option(metavar="NAME[=VALUE]", help="Any other option of sbatch. Repeatable.")
    ] = None,
    setup: Annotated[
        list[str] | None, typer.Option(metavar="LINE", help="A shell line to run first. Repeatable.")
    ] = None,
    after: Annotated[Text, typer.Option(metavar="JOB", help="Start once this job has succeeded.")] = None,
    merge_partition: Annotated[Text, typer.Option(help="Another partition for the last job.")] = None,
    merge_sbatch: Annotated[
        list[str] | None, typer.Option(metavar="NAME[=VALUE]", help="As --sbatch, for the last job alone.")
    ] = None,
    parallel: Annotated[int | None, typer.Option(min=1, help="The most shards to run at once.")] = None,
    requeues: Annotated[int, typer.Option(min=0, help="How often a job may run out of time.")] = 20,
    logs: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default jobs/ in the run folder, or gespi-jobs/.")
    ] = None,
    local: Annotated[bool, typer.Option("--local", help="Run on this machine, and wait.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the jobs, and write nothing.")] = False,
) -> None:
    """Run a study or a pipeline as a Slurm array, then merge. Prints the number of the merging job."""
    require_extra("cluster", "submitit")
    from gespi_torch.runs import slurm, submission
    from gespi_torch.runs.local import run_locally

    request = Request(
        minutes=None if time is None else minutes_of(time),
        partition=partition,
        account=account,
        memory=memory,
        cpus=cpus,
        gpus=gpus,
        extra=extra_options(sbatch or ()),
        setup=setup or (),
        after=after,
        parallel=parallel,
        requeues=requeues,
    )
    slurms_own = partition, account, memory, sbatch, setup, after, merge_partition, merge_sbatch
    if local and (any(slurms_own) or (gpus or 0) > 1):
        raise ValueError(
            "--local takes --cpus, --gpus 0 or 1, --time and --parallel. Remove Slurm's options."
        )
    if not local:
        request = with_gpus_counted(request)
        if not dry_run:
            slurm.require_slurm()
        slurm.check_array(shards, ask=not dry_run)
    merge_extra = extra_options(merge_sbatch or ())

    is_study = len(target) == 1 and _command(context, target[0]) is None
    if is_study:
        if out is None:
            raise ValueError("--out is missing. Give the folder for the run.")
        out = out.absolute()
        logs = submission.log_folder(logs or out / "jobs")
        overrides = {"trials": trials, "precision": precision, "seed": seed}
        overrides["allow_different_provenance"] = any_provenance or None
        command = submission.study_command(
            Path(target[0]), out, shards, request, device, write=not dry_run, **overrides
        )
        final = ["report", str(out)]
    else:
        logs = submission.log_folder(logs or Path("gespi-jobs"))
        given = {
            "--out": out,
            "--trials": trials,
            "--precision": precision,
            "--seed": seed,
            "--device": device,
        }
        command = target + [f"{name}={value}" for name, value in given.items() if value is not None]
        if any_provenance:
            command.append("--allow-different-provenance")
        _check(context, command)
        final = command

    main = context.obj
    commands = submission.sharded(command, shards, request)
    array = slurm.Stage(f"gespi-{command[0]}", [Job(main, words) for words in commands], request)
    modest = for_last_job(request, merge_partition, merge_extra, keep_a_gpu=not is_study)
    last = slurm.Stage("gespi-merge", [Job(main, final)], modest)
    condition = "afterany" if is_study else "afterok"
    if dry_run and local:
        print(printable("\n".join(shlex.join(["gespi", *words]) for words in [*commands, final])))
    elif dry_run:
        print(printable(slurm.describe(array, last, logs, condition)))
    elif local:
        run_locally(array.jobs, request, logs)
        _command(context, final[0]).main(final[1:], standalone_mode=False)
    else:
        first, second = slurm.submit(array, last, logs, condition)
        logger.info(f"Submitted the shards as job {first}, and job {second} to merge them. Logs: {logs}")
        print(second)


def _command(context: typer.Context, name: str) -> Any:
    root: Any = context.find_root()
    return root.command.get_command(root, name)


def _check(context: typer.Context, command: list[str]) -> None:
    """Find a mistyped command now, and not after hours in the queue."""
    found = _command(context, command[0])
    if found is None or not any("--shard" in option.opts for option in found.params):
        raise ValueError(
            f"{command[0]!r} is no command that takes --shard. Give one study file, or a command after --, "
            "as in: gespi submit --shards 4 -- scores ..."
        )
    if any(word.partition("=")[0] == "--shard" for word in command):
        raise ValueError("Leave --shard out of the command: each job is given its own.")
    found.make_context(command[0], command[1:], parent=context.find_root()).close()


def register(app: typer.Typer) -> None:
    app.command()(submit)
