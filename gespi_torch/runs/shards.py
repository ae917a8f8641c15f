"""One worker's share of a job: its items, its GPU and its threads. Importing this loads no torch.

    shard = Shard.of(option)
    with shard.using(device) as device:
        for item in shard.take(items): ...

Shards never talk to each other. Shard I of N takes items I, I + N, I + 2N, ... of a list that all know.
"""

import contextlib
import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, TypeVar

from gespi_torch.core.cpus import usable_cpus

if TYPE_CHECKING:
    import torch

Item = TypeVar("Item")
MOST_SHARDS = 100_000
SHARD_HELP = (
    "Do only share I of N, counted from 0, as in 0/4. 'slurm' takes both from a Slurm array, and 'slurm/N' "
    "only I. Under torchrun, the processes split the work without this option."
)


@dataclass(frozen=True)
class Shard:
    """Share `index` of `count`. It is worker `local_index` of the `local_count` on this machine."""

    index: int = 0
    count: int = 1
    local_index: int = 0
    local_count: int = 1

    @classmethod
    def of(cls, option: str | None = None, environment: Mapping[str, str] = os.environ) -> Self:
        """From the value of `--shard`, split further among the processes of torchrun or srun."""
        text = "0/1" if option is None else option.strip()
        match = re.fullmatch(r"(?P<index>\d{1,9}|slurm)\s*/\s*(?P<count>\d{1,9})|slurm", text)
        if not match:
            raise ValueError(f"--shard is {option!r}. Give I/N, such as 0/4, or 'slurm' in a Slurm array.")
        if text == "slurm":
            index, count = _place_in_array(environment)
        elif match["index"] == "slurm":
            index, count = _number(environment, "SLURM_ARRAY_TASK_ID"), int(match["count"])
        else:
            index, count = int(match["index"]), int(match["count"])
        if not 1 <= count <= MOST_SHARDS:
            raise ValueError(f"--shard is {index}/{count}, but N must be from 1 to {MOST_SHARDS:,}.")
        if index >= count:
            raise ValueError(f"--shard is {index}/{count}, but I counts from 0, so it ends at {count - 1}.")
        process = _place_in_launch(environment, text.startswith("slurm"))
        return cls(
            index + count * process.index, count * process.count, process.local_index, process.local_count
        )

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"

    def take(self, items: Iterable[Item]) -> Iterator[Item]:
        return itertools.islice(items, self.index, None, self.count)

    def device(self, device: str = "auto") -> "torch.device":
        """`choose_device`, except that workers on one machine take its GPUs in turn unless told which."""
        import torch

        from gespi_torch.core.devices import choose_device

        if device in ("auto", "cuda") and self.local_index and torch.cuda.is_available():
            device = f"cuda:{self.local_index % torch.cuda.device_count()}"
        return choose_device(device)

    def threads(self, environment: Mapping[str, str] = os.environ) -> int:
        """This worker's part of the CPUs that the job was given."""
        cpus = usable_cpus()
        if "SLURM_CPUS_PER_TASK" in environment:
            given = _number(environment, "SLURM_CPUS_PER_TASK")
            if not _is_torchrun(environment):  # Slurm has already divided them among its own tasks
                return max(1, min(cpus, given))
            cpus = min(cpus, given)
        elif "SLURM_CPUS_ON_NODE" in environment:
            cpus = min(cpus, _number(environment, "SLURM_CPUS_ON_NODE"))
        return max(1, cpus // self.local_count)

    @contextlib.contextmanager
    def using(self, device: str = "auto") -> Iterator["torch.device"]:
        """Yields this worker's device, with torch held to its threads. A lower OMP_NUM_THREADS stands."""
        import torch

        chosen = self.device(device)
        before = torch.get_num_threads()
        torch.set_num_threads(min(before, self.threads()))
        try:
            with torch.cuda.device(chosen) if chosen.type == "cuda" else contextlib.nullcontext():
                yield chosen
        finally:
            torch.set_num_threads(before)


def _number(environment: Mapping[str, str], name: str, default: int | None = None) -> int:
    if name not in environment:
        if default is None:
            raise ValueError(f"{name} is not set, so the shard is unknown. Give it as --shard I/N.")
        return default
    if not environment[name].isdecimal():
        raise ValueError(f"The environment's {name} is {environment[name]!r}. It must be a whole number.")
    return int(environment[name])


def _is_torchrun(environment: Mapping[str, str]) -> bool:
    """RANK alone would not do: other launchers set it for jobs that are not ours to split."""
    return "TORCHELASTIC_RUN_ID" in environment


def _place_in_array(environment: Mapping[str, str]) -> tuple[int, int]:
    if "SLURM_ARRAY_TASK_ID" not in environment and "SLURM_STEP_NUM_TASKS" in environment:
        return 0, 1  # srun without an array
    task = _number(environment, "SLURM_ARRAY_TASK_ID")
    first = _number(environment, "SLURM_ARRAY_TASK_MIN")
    last = _number(environment, "SLURM_ARRAY_TASK_MAX")
    count = _number(environment, "SLURM_ARRAY_TASK_COUNT")
    step = max(1, _number(environment, "SLURM_ARRAY_TASK_STEP", 1))
    if len(range(first, last + 1, step)) != count:
        raise ValueError(
            f"This Slurm array has {count} tasks, unevenly spaced from {first} to {last}. "
            "Give --shard slurm/N, which takes each task's number as its shard of N."
        )
    return (task - first) // step, count


def _place_in_launch(environment: Mapping[str, str], slurm: bool) -> Shard:
    """This process among those that were launched together."""
    if _is_torchrun(environment):
        return Shard(
            index=_number(environment, "RANK"),
            count=_number(environment, "WORLD_SIZE"),
            local_index=_number(environment, "LOCAL_RANK"),
            local_count=_number(environment, "LOCAL_WORLD_SIZE", 1),
        )
    tasks = _number(environment, "SLURM_STEP_NUM_TASKS", 1) if slurm else 1
    if tasks <= 1:
        return Shard()
    nodes = _number(environment, "SLURM_STEP_NUM_NODES", 1)
    return Shard(
        index=_number(environment, "SLURM_PROCID"),
        count=tasks,
        local_index=_number(environment, "SLURM_LOCALID"),
        local_count=math.ceil(tasks / nodes),
    )
