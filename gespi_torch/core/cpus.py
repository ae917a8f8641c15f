"""How many CPUs a job was given. Importing this loads no torch."""

import math
import os

from gespi_torch.core.cgroups import cpu_quota


def usable_cpus() -> int:
    """The CPUs that this process may run on, within its job's or container's quota."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cpus, cpu_quota()))
