"""From a study file or a command to what its jobs will run."""

import logging
import re
from pathlib import Path
from typing import Any

from gespi_torch.runs.jobs import Request
from gespi_torch.runs.study_file import read_study_file

logger = logging.getLogger("gespi_torch")


def log_folder(logs: Path) -> Path:
    """Slurm reads % and the backslash in a log's path as patterns."""
    logs = logs.absolute()
    if not str(logs).isprintable() or {"%", "\\"} & set(logs.as_posix()):
        raise ValueError(f"Slurm cannot keep logs under {str(logs)!r}. Give --logs a plainer path.")
    return logs


def study_command(
    study: Path,
    out: Path,
    shards: int,
    request: Request,
    device: str | None,
    *,
    write: bool,
    **overrides: Any,
) -> list[str]:
    """`gespi run`'s arguments, once the study and the folder are checked and the seed is settled.

    After another job, which may be making the inputs, only the study file itself can be checked.
    `out` is absolute, since the jobs, and the user's own study, may work in another folder.
    """
    device = device or ("cuda" if request.gpus else "auto")
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", device):
        raise ValueError(f"--device must be auto, cpu, cuda or cuda:N, not {device!r}.")
    file = read_study_file(study, **overrides)
    seed = file.run.seed
    command = ["run", str(study.absolute()), "--out", str(out), "--device", device]
    if request.after is None:
        from gespi_torch.runs.folder import claim, settle
        from gespi_torch.runs.plan import Plan

        workers = shards * (request.gpus or 1)
        take = claim if write else settle
        record = take(Plan(file), out, workers, device)
        if record.block_count() < workers:
            logger.warning(
                f"The run has only {record.block_count():,} blocks, so some shards will have no work."
            )
        for sentence in record.what_was_read():
            logger.info(sentence)
        seed = record.seed
    command += ["--trials", str(file.run.trials)]
    if file.run.precision is not None:
        command += ["--precision", str(file.run.precision)]
    if seed is not None:
        command += ["--seed", str(seed)]
    if file.run.allow_different_provenance:
        command.append("--allow-different-provenance")
    return command


def sharded(command: list[str], shards: int, request: Request) -> list[list[str]]:
    """The command of each job. With several GPUs it has several tasks, which Slurm tells apart."""
    if (request.gpus or 0) > 1:
        places = ["slurm" if shards == 1 else f"slurm/{shards}"] * shards
    else:
        places = [f"{index}/{shards}" for index in range(shards)]
    name, *arguments = command
    return [[name, "--shard", place, *arguments] for place in places]
