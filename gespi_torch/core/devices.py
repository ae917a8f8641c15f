"""Choosing a device, and knowing how much room it has."""

import logging
import math
from types import SimpleNamespace

import psutil
import torch

from gespi_torch.core.cgroups import memory_left

logger = logging.getLogger("gespi_torch")


def choose_device(device: str | torch.device = "auto") -> torch.device:
    """The device meant by "auto", "cpu", "cuda" or "cuda:N". Falling back to the CPU is logged."""
    if device == "auto":
        if not torch.cuda.is_available():
            logger.warning("No CUDA device was found, so this runs on the CPU.")
            return torch.device("cpu")
        device = "cuda"
    kind, _, index = str(device).partition(":")
    if kind not in ("cpu", "cuda") or (index and not index.isdecimal()):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {str(device)!r}.")
    if kind == "cpu":
        return torch.device("cpu")
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if int(index or 0) >= count:
        found = f"only {count} CUDA device(s), counted from 0" if count else "no CUDA device"
        raise ValueError(f"device is {str(device)!r}, but torch sees {found}. Use 'auto' or 'cpu'.")
    return torch.device("cuda", int(index) if index else torch.cuda.current_device())


def free_memory(device: torch.device) -> int:
    """The bytes that could be allocated now: on the CPU, by this job and not by the whole machine."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return int(torch.cuda.mem_get_info(device)[0] + cached)
    return int(min(psutil.virtual_memory().available, memory_left(), _address_space_left()))


def _address_space_left() -> float:
    """Under `ulimit -v`, which is how some schedulers limit a job."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    process = psutil.Process()
    limit, _ = process.rlimit(psutil.RLIMIT_AS)
    return math.inf if limit == psutil.RLIM_INFINITY else max(0, limit - process.memory_info().vms)


def tile_elements(device: torch.device) -> int:
    """How many numbers a kernel works on at once: a cache-full on the CPU, enough to fill a GPU."""
    return 2**19 if device.type == "cpu" else 2**25


class Tables:
    """Tensors prepared once on the CPU, and copied once to each device that asks for them."""

    def __init__(self, **tensors: torch.Tensor) -> None:
        self._copies = {torch.device("cpu"): SimpleNamespace(**tensors)}

    def on(self, device: torch.device) -> SimpleNamespace:
        if device not in self._copies:
            tensors = vars(self._copies[torch.device("cpu")])
            self._copies[device] = SimpleNamespace(**{name: x.to(device) for name, x in tensors.items()})
        return self._copies[device]
