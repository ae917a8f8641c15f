"""Shards as processes on this machine, through submitit's local executor."""

import collections
import dataclasses
import itertools
import logging
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import submitit

from gespi_torch.core.cpus import usable_cpus
from gespi_torch.runs.jobs import Job, Request

logger = logging.getLogger("gespi_torch")
_NO_LIMIT_MINUTES = 10**7
_SHOWN_LINES = 10


def _gpus() -> list[str]:
    """As CUDA_VISIBLE_DEVICES names them."""
    import torch

    count = torch.cuda.device_count()
    given = os.environ.get("CUDA_VISIBLE_DEVICES")
    return given.split(",")[:count] if given else [str(number) for number in range(count)]


@dataclasses.dataclass(frozen=True)
class _Running:
    shard: str
    job: Any  # submitit's

    def failure(self) -> str | None:
        """Once it is done: how its log ends, if it failed."""
        if self.job.paths.result_pickle.exists() and self.job.exception() is None:
            return None
        log = self.job.paths.stdout
        lines = log.read_text("utf-8", "replace").splitlines() if log.exists() else []
        return "\n  ".join([f"The log of shard {self.shard}, {log}, ends:", *lines[-_SHOWN_LINES:]])


def _slots(jobs: int, request: Request) -> list[dict[str, str]]:
    """The environment of each job that may run at once: one for each GPU, or else for each share of CPUs."""
    gpus = [] if request.gpus == 0 else _gpus()
    if request.gpus and not gpus:
        raise ValueError("--gpus was given, but torch sees no CUDA device here. Leave it out.")
    fitting = len(gpus) or max(1, usable_cpus() // (request.cpus or 1))
    count = min(jobs, request.parallel or fitting)
    threads = request.cpus or max(1, usable_cpus() // count)
    in_turn = itertools.islice(itertools.cycle(gpus or [""]), count)
    return [{"CUDA_VISIBLE_DEVICES": gpu, "OMP_NUM_THREADS": str(threads)} for gpu in in_turn]


def run_locally(jobs: Sequence[Job], request: Request, logs: Path) -> None:
    """Run the jobs and wait for them."""
    slots = _slots(len(jobs), request)
    executor = submitit.LocalExecutor(logs, max_num_timeout=request.requeues)
    minutes = request.minutes or _NO_LIMIT_MINUTES
    executor.update_parameters(timeout_min=minutes, signal_delay_s=15, stderr_to_stdout=True)
    waiting = collections.deque(enumerate(jobs))
    running: dict[int, _Running] = {}
    failures = []
    logger.info(f"Running {len(jobs):,} shards, {len(slots)} at a time. Their logs are in {logs}.")
    try:
        while waiting or running:
            for slot, environment in enumerate(slots):
                if slot in running and running[slot].job.done():
                    ended = running.pop(slot)
                    if failure := ended.failure():
                        failures.append(failure)
                    else:
                        logger.info(f"Shard {ended.shard} is finished.")
                if slot not in running and waiting:
                    index, job = waiting.popleft()
                    started = executor.submit(dataclasses.replace(job, environment=environment))
                    running[slot] = _Running(f"{index}/{len(jobs)}", started)
            time.sleep(0.05)
    finally:
        for unfinished in running.values():
            unfinished.job.cancel()
    if failures:
        raise ValueError(
            f"{len(failures)} of {len(jobs)} shards failed; the same command resumes. {failures[0]}"
        )
