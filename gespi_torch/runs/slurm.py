"""Shards as a Slurm array, followed by one job that merges them."""

import contextlib
import logging
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import submitit

from gespi_torch.runs import sbatch
from gespi_torch.runs.jobs import Job, Request

logger = logging.getLogger("gespi_torch")
_DEFAULT_MINUTES = 60
_DEFAULT_ARRAY_SIZE = 1001


@dataclass(frozen=True)
class Stage:
    """An array of jobs, or a single one."""

    name: str
    jobs: Sequence[Job]
    request: Request


class _Executor(submitit.SlurmExecutor):
    @classmethod
    def affinity(cls) -> int:
        """A dry run needs no Slurm; `require_slurm` checks for a real one."""
        return 1


def require_slurm() -> None:
    if not (shutil.which("sbatch") and shutil.which("srun")):
        raise ValueError("There is no sbatch here. Submit from the cluster, or use --local or --dry-run.")


def check_array(shards: int, *, ask: bool) -> None:
    """Slurm refuses too long an array without saying why. Unless we may `ask` it, its default is assumed."""
    if shards == 1:
        return
    if not ask:
        if shards > _DEFAULT_ARRAY_SIZE:
            logger.warning(
                f"Slurm's MaxArraySize is {_DEFAULT_ARRAY_SIZE:,} by default, too few for --shards."
            )
        return
    for setting, most in _array_limits().items():
        if shards > most:
            raise ValueError(
                f"--shards is {shards:,}, and this cluster's {setting} allows arrays of {most:,} jobs. "
                f"Give --shards {max(1, most)} or fewer: the result is the same."
            )


def _array_limits() -> dict[str, int]:
    """The lowest first. Where scontrol cannot tell, sbatch will."""
    try:
        shown = subprocess.run(["scontrol", "show", "config"], capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return {}
    found = re.findall(r"\b(MaxArraySize|max_array_tasks)\s*=\s*(\d+)", shown.stdout)
    limits = [(setting, int(most)) for setting, most in found]
    return dict(sorted(limits, key=lambda limit: limit[1]))


def _executor(stage: Stage, logs: Path, dependency: str | None) -> _Executor:
    request = stage.request
    minutes = request.minutes or _DEFAULT_MINUTES
    extra: dict[str, Any] = {} if "no-requeue" in request.extra else {"requeue": True}
    if dependency:  # or a job whose forerunner failed would wait for ever
        extra["kill_on_invalid_dep"] = "yes"
    extra |= {name.replace("-", "_"): value for name, value in request.extra.items()}
    is_asked_for = sbatch.asks_for_gpus(request.extra)
    executor = _Executor(logs, max_num_timeout=request.requeues)
    executor.update_parameters(
        job_name=stage.name,
        time=minutes,
        partition=request.partition,
        account=request.account,
        mem=request.memory,
        cpus_per_task=request.cpus,
        gpus_per_node=None if is_asked_for else request.gpus or None,
        ntasks_per_node=request.gpus or 1,
        dependency=dependency,
        array_parallelism=request.parallel or len(stage.jobs),
        signal_delay_s=min(90, 15 * minutes),
        setup=list(request.setup) or None,
        srun_args=[f"--cpus-per-task={request.cpus}"] if request.cpus else None,  # not inherited from sbatch
        stderr_to_stdout=True,
        wckey=None,
        additional_parameters=extra,
    )
    return executor


def _first_dependency(stage: Stage) -> str | None:
    return f"afterok:{stage.request.after}" if stage.request.after else None


def describe(shards: Stage, last: Stage, logs: Path, condition: str) -> str:
    """The two sbatch scripts that `submit` would send, each with the commands that it runs."""
    first = _script(shards, logs, _first_dependency(shards))
    second = _script(last, logs, f"{condition}:ARRAY_JOB_ID")
    return f"{first}\n\n{second}"


def _script(stage: Stage, logs: Path, dependency: str | None) -> str:
    executor = _executor(stage, logs, dependency)
    if len(stage.jobs) > 1:
        executor.parameters["map_count"] = len(stage.jobs)
    commands = [f"#   {shlex.join(['gespi', *job.arguments])}" for job in stage.jobs]
    shown = commands if len(commands) <= 4 else [*commands[:2], "#   ...", commands[-1]]
    script = executor._make_submission_file_text(executor._submitit_command_str, "")
    return "\n".join([script, "# submitit then runs, in the present folder:", *shown])


def submit(shards: Stage, last: Stage, logs: Path, condition: str) -> tuple[str, str]:
    """The numbers of the array and of the job that follows it on `condition`, "afterany" or "afterok"."""
    array = _submit(shards, logs, _first_dependency(shards))
    try:
        return array, _submit(last, logs, f"{condition}:{array}")
    except ValueError as error:
        command = shlex.join(["gespi", *last.jobs[0].arguments])
        raise ValueError(
            f"{error} The shards are queued as job {array}. When they end, run: {command}"
        ) from None


def _submit(stage: Stage, logs: Path, dependency: str | None) -> str:
    executor = _executor(stage, logs, dependency)
    try:
        with _outside_any_job(), _hiding(sbatch.overriding_variables(stage.request)):
            jobs = executor.submit_array(stage.jobs)
    except submitit.core.utils.FailedJobError as error:
        mend = "Check it with --dry-run."
        if "job array specification" in str(error):
            mend = f"Its {len(stage.jobs):,} shards may be more than MaxArraySize allows. Lower --shards."
        raise ValueError(f"Slurm refused the job {stage.name}. {mend}\n{error}") from None
    array, _, _ = jobs[0].job_id.partition("_")
    return array


@contextlib.contextmanager
def _hiding(variables: Iterable[str]) -> Iterator[None]:
    hidden = {name: os.environ.pop(name) for name in variables if name in os.environ}
    try:
        yield
    finally:
        os.environ.update(hidden)


@contextlib.contextmanager
def _outside_any_job() -> Iterator[None]:
    """Submitting from within a job would pass its allocation on. The user's own defaults stay."""
    if "SLURM_JOB_ID" not in os.environ:
        yield
        return
    own = {key: x for key, x in os.environ.items() if key.startswith(("SBATCH_", "SLURM_CONF"))}
    with submitit.helpers.clean_env():
        os.environ.update(own)
        yield
