"""A `gespi` command as a job for submitit, and what the job asks of the machine."""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Job:
    """`main(arguments)`, which exits as the command line does."""

    main: Callable[[list[str]], None]
    arguments: Sequence[str]
    environment: Mapping[str, str] = field(default_factory=dict)

    def __call__(self) -> None:
        os.environ.update(self.environment)
        try:
            self.main(list(self.arguments))
        except SystemExit as stop:
            if stop.code:  # a failure, or submitit leaving after a requeue
                raise

    def checkpoint(self) -> Any:
        """What submitit requeues. Every command resumes from its own files, so it is this job again."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


@dataclass(frozen=True, kw_only=True)
class Request:
    """What one shard asks for. None leaves it to the cluster."""

    minutes: int | None = None
    partition: str | None = None
    account: str | None = None
    memory: str | None = None
    cpus: int | None = None
    gpus: int | None = None  # with a process on each, whether this or `extra` asks Slurm for them
    extra: Mapping[str, str | bool] = field(default_factory=dict)
    setup: Sequence[str] = ()
    after: str | None = None
    parallel: int | None = None
    requeues: int = 20

    def __post_init__(self) -> None:
        if self.memory is not None and not re.fullmatch(r"\d+[KMGT]B?|0", self.memory, re.IGNORECASE):
            raise ValueError(f"--mem is {self.memory!r}. Give a whole number and a unit, such as 16G.")
        if self.after is not None and not re.fullmatch(r"\d+(:\d+)*", self.after):
            raise ValueError(f"--after is {self.after!r}. Give a job's number, or several as in 17:18.")
        for value in (self.partition, self.account, *self.extra.values()):
            if isinstance(value, str) and not value.isprintable():  # it would end its line of the script
                raise ValueError(f"The Slurm option {value!r} has a control character. Remove it.")


def minutes_of(time: str) -> int:
    """A time in any of Slurm's forms, rounded up.

    >>> [minutes_of(time) for time in ("90", "1:30", "2:00:00", "1-12", "1-00:30")]
    [90, 2, 120, 2160, 1470]
    """
    refusal = ValueError(f"--time is {time!r}. Give minutes, HH:MM:SS or D-HH:MM, such as 90 or 4:00:00.")
    match = re.fullmatch(r"(?:(?P<days>\d{1,4})-)?(?P<clock>\d{1,7}(?::\d{1,2}){0,2})", time.strip())
    if not match:
        raise refusal
    numbers = [int(number) for number in match["clock"].split(":")]
    begins_with_hours = match["days"] or len(numbers) == 3
    units = (3600, 60, 1) if begins_with_hours else (60, 1)
    seconds = sum(number * unit for number, unit in zip(numbers, units, strict=False))
    seconds += 86400 * int(match["days"] or 0)
    if not seconds:
        raise refusal
    return math.ceil(seconds / 60)
