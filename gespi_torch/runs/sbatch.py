"""The user's own options of sbatch: how many GPUs they ask for, and which of them the last job keeps."""

import dataclasses
import logging
import os
import re
from collections.abc import Mapping, Sequence

from gespi_torch.runs.jobs import Request

logger = logging.getLogger("gespi_torch")
_DEFAULT_WARNING_SECONDS = 60
Options = Mapping[str, str | bool]
_OURS = {
    "array": "--shards and --parallel",
    "dependency": "--after",
    "time": "--time",
    "output": "--logs",
    "error": "--logs",
    "cpus-per-task": "--cpus",
    **dict.fromkeys(("nodes", "ntasks", "ntasks-per-node"), "--shards and --gpus"),
}
_SHORTEST = {"signal": "sig", "constraint": "cons", "exclusive": "exclus"}  # sbatch takes abbreviations
_COUNTING = ("gres", "gpus", "gpus-per-node", "gpus-per-socket", "gpus-per-task")
_CHOOSING_NODES = ("constraint", "prefer", "exclusive", "nodelist", "nodefile", "sockets-per-node")
# In sbatch's environment, these would override the script.
_VARIABLES = {
    "gres": "SBATCH_GRES",
    "gres-flags": "SBATCH_GRES_FLAGS",
    "gpus": "SBATCH_GPUS",
    "gpus-per-node": "SBATCH_GPUS_PER_NODE",
    "gpus-per-task": "SBATCH_GPUS_PER_TASK",
    "gpu-bind": "SBATCH_GPU_BIND",
    "gpu-freq": "SBATCH_GPU_FREQ",
    "cpus-per-gpu": "SBATCH_CPUS_PER_GPU",
    "mem-per-gpu": "SBATCH_MEM_PER_GPU",
    "constraint": "SBATCH_CONSTRAINT",
    "exclusive": "SBATCH_EXCLUSIVE",
}


def extra_options(options: Sequence[str]) -> dict[str, str | bool]:
    """sbatch's long options, from NAME=VALUE or NAME.

    >>> extra_options(["qos=high", "--exclusive"])
    {'qos': 'high', 'exclusive': True}
    """
    extra: dict[str, str | bool] = {}
    for option in options:
        typed, has_value, value = option.removeprefix("--").partition("=")
        if not re.fullmatch(r"[a-z][a-z0-9_-]+", typed):
            raise ValueError(f"--sbatch is {option!r}. Give a long option of sbatch, such as qos=high.")
        name = _in_full(typed.replace("_", "-"))
        if name in _OURS:
            raise ValueError(f"--sbatch cannot set {name}. Use {_OURS[name]}.")
        if name == "signal":
            value = _requeueing_signal(value)
        extra[name] = value if has_value else True
    return extra


def _in_full(name: str) -> str:
    for full, shortest in _SHORTEST.items():
        if name.startswith(shortest) and full.startswith(name):
            return full
    return name


def _requeueing_signal(asked: str) -> str:
    """A job has one warning of its time limit, and with B: only its shell would get that.

    >>> _requeueing_signal("usr2@300")
    'USR2@300'
    """
    match = re.fullmatch(r"(?:(?P<flags>[BR]{1,2}):)?(?P<name>\w+)(?:@(?P<seconds>\d{1,5}))?", asked.upper())
    if not match:
        raise ValueError(f"--sbatch signal is {asked!r}. Write it as in signal=USR2@300.")
    flags = match["flags"] or ""
    name = os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2")
    seconds = int(match["seconds"] or 0) or _DEFAULT_WARNING_SECONDS
    signal = f"{'R:' if 'R' in flags else ''}{name}@{seconds}"
    if "B" in flags or match["name"].removeprefix("SIG") != name:
        logger.warning(
            f"--sbatch signal={asked} would replace the warning on which a job requeues itself before its "
            f"time ends, so only its time is taken: the jobs get signal={signal}."
        )
    return signal


def _entries(value: str | bool) -> list[list[str]]:
    """Those of a list such as gpu:a100:2,scratch:10G, each in its fields."""
    return [re.sub(r"^gres[:/]", "", entry).split(":") for entry in str(value).split(",")]


def _gpu_entries(name: str, value: str | bool) -> list[list[str]]:
    """Each as [type, count], where either may be absent."""
    if name == "gres":
        return [fields[1:] for fields in _entries(value) if fields[0] == "gpu"]
    return _entries(value) if name in _COUNTING else []


def _count(name: str, value: str | bool) -> int:
    """
    >>> [_count("gres", x) for x in ("gpu", "gpu:a100", "gpu:a100:4", "gpu:2,scratch:9,gpu:v100:1", "mps:50")]
    [1, 1, 4, 3, 0]
    """
    entries = _gpu_entries(name, value)
    return sum(int(fields[-1]) if fields and fields[-1].isdecimal() else 1 for fields in entries)


def asks_for_gpus(extra: Options) -> bool:
    return any(_count(name, value) for name, value in extra.items())


def with_gpus_counted(request: Request, environment: Mapping[str, str] = os.environ) -> Request:
    """The request with a process for each GPU, however it was asked for."""
    extra = _from_environment(request, environment) | dict(request.extra)
    per_task = _count("gpus-per-task", extra.get("gpus-per-task", "0"))
    if per_task > 1:
        if (request.gpus or 0) > 1:
            raise ValueError("Each process uses one GPU. Leave out gpus-per-task, or make it 1.")
        extra["gpus-per-node"] = extra.pop("gpus-per-task")
    counts = {name: _count(name, value) for name, value in extra.items() if name != "gpus-per-task"}
    if "gpus-per-socket" in counts:
        sockets = str(extra.get("sockets-per-node", 1))
        counts["gpus-per-socket"] *= int(sockets) if sockets.isdecimal() else 1
    asked = {f"{name}={extra[name]}": count for name, count in counts.items() if count}
    if request.gpus is not None:
        asked[f"--gpus {request.gpus}"] = request.gpus
    if len(set(asked.values())) > 1:
        raise ValueError(f"{' and '.join(asked)} ask for different numbers of GPUs. Give one of them.")
    gpus = next(iter(asked.values()), 1 if per_task else None)
    return dataclasses.replace(request, gpus=gpus, extra=extra)


def _from_environment(request: Request, environment: Mapping[str, str]) -> dict[str, str | bool]:
    """The user's defaults, as options. GPUs that the command asks for take the place of theirs."""
    has_own = request.gpus is not None or asks_for_gpus(request.extra)
    found: dict[str, str | bool] = {}
    for name, variable in _VARIABLES.items():
        value = environment.get(variable)
        if name == "exclusive" and value in ("", "exclusive"):
            found[name] = True
        elif value and not (has_own and _count(name, value)):
            found[name] = value
    return found


def overriding_variables(request: Request) -> list[str]:
    """Those that sbatch must not see, since the script has the last word on their options."""
    given = {
        "SBATCH_PARTITION": request.partition,
        "SBATCH_ACCOUNT": request.account,
        "SBATCH_TIMELIMIT": request.minutes,
        "SBATCH_MEM_PER_NODE": request.memory,
    }
    variables = [variable for variable, value in given.items() if value is not None]
    variables += [f"SBATCH_{name.upper().replace('-', '_')}" for name in request.extra]
    variables += ["SBATCH_SIGNAL", "SBATCH_ARRAY_INX", "SBATCH_OUTPUT", "SBATCH_ERROR"]
    return [*variables, *_VARIABLES.values()]


def for_last_job(request: Request, partition: str | None, own: Options, *, keep_a_gpu: bool) -> Request:
    """One process on any node. With `keep_a_gpu`, it has one GPU of the kind that the shards had."""
    extra = {name: value for name, value in request.extra.items() if not _is_for_shards(name)}
    has_gpu = keep_a_gpu and bool(request.gpus)
    if has_gpu and not asks_for_gpus(own):
        extra |= _one_gpu(request.extra)
    return dataclasses.replace(
        request,
        gpus=1 if has_gpu else None,
        partition=partition or request.partition,
        extra=extra | dict(own),
    )


def _is_for_shards(name: str) -> bool:
    return name in _CHOOSING_NODES or any(word in name for word in ("gpu", "gres", "tres"))


def _one_gpu(extra: Options) -> dict[str, str]:
    for name, value in extra.items():
        for fields in _gpu_entries(name, value):
            kind = fields[:-1] if fields and fields[-1].isdecimal() else fields
            if name == "gres":
                return {"gres": ":".join(["gpu", *kind, "1"])}
            return {"gpus-per-node": ":".join([*kind, "1"])}
    return {}
