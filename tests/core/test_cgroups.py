"""Folders laid out as Linux lays out /proc and the two versions of its control groups."""

import math

import pytest
import torch

from gespi_torch.core import devices
from gespi_torch.core.cgroups import cpu_quota, memory_left

UNLIMITED = "9223372036854771712"


def machine(folder, cgroup, mounts, files):
    """`mounts` are (root, place, file system, options)."""
    escaped = str(folder).replace(" ", r"\040")
    lines = [f"30 2 0:5 {root} {escaped}/{at} rw shared:9 - {kind} none {x}" for root, at, kind, x in mounts]
    mountinfo = "\n".join(["21 1 8:1 / / rw - ext4 /dev/sda1 rw", *lines])
    for name, text in (files | {"proc/cgroup": cgroup, "proc/mountinfo": mountinfo}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")
    return folder / "proc"


@pytest.mark.parametrize(("high", "left"), [("max", 700), (350, 250), (50, 0)])
def test_version_2_takes_the_tightest_limit_above_the_task_and_counts_no_file_cache(tmp_path, high, left):
    files = {
        "fs/slurm/memory.max": 5000,
        "fs/slurm/cpu.max": "800000 100000",
        "fs/slurm/job/memory.max": 1000,
        "fs/slurm/job/memory.current": 950,
        "fs/slurm/job/memory.stat": "anon 250\nshmem 50\nfile 700\ninactive_file 400\nactive_file 250",
        "fs/slurm/job/cpu.max": "150000 100000",
        "fs/slurm/job/task/memory.max": "max",
        "fs/slurm/job/task/memory.high": high,
        "fs/slurm/job/task/memory.current": 100,
        "fs/slurm/job/task/cpu.max": "max 100000",
        "fs/slurm/other/memory.max": 1,
    }
    process = machine(tmp_path / "a disk", "0::/slurm/job/task", [("/", "fs", "cgroup2", "rw")], files)
    assert (memory_left(process), cpu_quota(process)) == (left, 1.5)


def test_version_1_has_a_path_for_each_controller(tmp_path):
    cgroup = "5:cpuset:/x\n4:memory:/slurm/job/step\n3:cpu,cpuacct:/user/a:b\n0::/"
    mounts = [("/", name, "cgroup", f"rw,{name}") for name in ("cpuset", "memory", "cpu,cpuacct")]
    files = {
        "memory/memory.limit_in_bytes": UNLIMITED,
        "memory/slurm/job/memory.limit_in_bytes": 1000,
        "memory/slurm/job/memory.usage_in_bytes": 900,
        "memory/slurm/job/memory.stat": "inactive_file 0\ntotal_inactive_file 500\ntotal_active_file 100",
        "memory/slurm/job/step/memory.limit_in_bytes": UNLIMITED,
        "cpu,cpuacct/user/cpu.cfs_quota_us": 100_000,
        "cpu,cpuacct/user/cpu.cfs_period_us": 50_000,
        "cpu,cpuacct/user/a:b/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/user/a:b/cpu.cfs_period_us": 100_000,
    }
    process = machine(tmp_path, cgroup, [*mounts, ("/", "unified", "cgroup2", "rw")], files)
    assert (memory_left(process), cpu_quota(process)) == (700, 2)


@pytest.mark.parametrize("own", ["/docker/abc", "/"])
def test_a_container_sees_its_own_group_as_the_root(tmp_path, own):
    files = {"fs/memory.max": 1000, "fs/memory.current": 1, "fs/cpu.max": "50000 100000"}
    process = machine(tmp_path, f"0::{own}", [(own, "fs", "cgroup2", "rw")], files)
    assert (memory_left(process), cpu_quota(process)) == (999, 0.5)


def test_without_control_groups_there_is_no_limit(tmp_path):
    assert memory_left(tmp_path) == cpu_quota(tmp_path) == math.inf


def test_free_memory_is_the_job_s(monkeypatch):
    monkeypatch.setattr(devices, "memory_left", lambda: 12345)
    assert devices.free_memory(torch.device("cpu")) == 12345
