"""The limits that Linux's control groups, version 1 or 2, set on this process. Importing this loads no torch.

Slurm, Docker and systemd put a limit on the process's own group or on any group above it, and the tightest
holds. /proc/self/cgroup names the group, and /proc/self/mountinfo says where its files are.
"""

import contextlib
import functools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_NO_LIMIT = 2**62  # version 1 shows none as about 2^63


@dataclass(frozen=True)
class _MemoryFiles:
    limits: tuple[str, ...]
    usage: str
    cache: tuple[str, ...]  # the keys in memory.stat of what the kernel takes back before it kills


_MEMORY = (
    _MemoryFiles(("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file")),
    _MemoryFiles(
        ("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
    ),
)


def memory_left(process: Path = _PROCESS) -> float:
    """The bytes that may still be taken before a limit is met; infinite without one."""
    left = math.inf
    for folder in _folders(process, "memory"):
        for files in _MEMORY:
            limits = [_number(folder / name) for name in files.limits]
            limit = min((limit for limit in limits if limit is not None), default=_NO_LIMIT)
            if limit < _NO_LIMIT:
                left = min(left, max(0, limit - _held(folder, files)))
    return left


def cpu_quota(process: Path = _PROCESS) -> float:
    """How many CPUs' worth of time may be used; infinite without a quota."""
    least = math.inf
    for folder in _folders(process, "cpu"):
        fields = _text(folder / "cpu.max").split()
        fields = fields or [_text(folder / "cpu.cfs_quota_us"), _text(folder / "cpu.cfs_period_us")]
        with contextlib.suppress(ValueError):  # no such files, or the quota is "max"
            quota, period = map(int, fields)
            if quota > 0:
                least = min(least, quota / period)
    return least


def _held(folder: Path, files: _MemoryFiles) -> int:
    """The group's use, less the file cache: a job that has read much is always near its limit."""
    statistics = dict(re.findall(r"(?m)^(\w+) (\d+)$", _text(folder / "memory.stat")))
    cache = sum(int(statistics.get(key, 0)) for key in files.cache)
    usage = _number(folder / files.usage) or 0
    return max(0, usage - cache)


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", "surrogateescape").strip()
    except OSError:
        return ""


def _number(path: Path) -> int | None:
    text = _text(path)
    return int(text) if text.isdecimal() else None


def _folders(process: Path, controller: str) -> Iterator[Path]:
    """The process's own group and those above it, as far as they are mounted."""
    for line in _text(process / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            yield from _along(process, "cgroup2", None, group)
        elif controller in controllers.split(","):
            yield from _along(process, "cgroup", controller, group)


@functools.cache
def _along(process: Path, system: str, controller: str | None, group: str) -> tuple[Path, ...]:
    folders: list[Path] = []
    own = PurePosixPath(group)
    for line in _text(process / "mountinfo").splitlines():
        mount, _, source = line.partition(" - ")
        kind, options = source.split(" ")[0], source.split(" ")[-1].split(",")
        if kind != system or (controller and controller not in options):
            continue
        root, place = map(_unescaped, mount.split(" ")[3:5])  # a container mounts only its own branch
        if own.is_relative_to(root) and ".." not in own.parts:
            below = own.relative_to(root)
            folders += [Path(place, step) for step in (below, *below.parents)]
    return tuple(folders)


def _unescaped(path: str) -> str:
    """mountinfo writes a space as \\040."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)
