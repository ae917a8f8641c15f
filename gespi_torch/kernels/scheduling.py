"""How much work goes at once, and on how many threads, for each device."""

import torch
from torch import Tensor

from gespi_torch.core.devices import free_memory
from gespi_torch.kernels.backends.threads import workers
from gespi_torch.kernels.dispatch import form_for

_CPU_CHUNK_BYTES = 2**26  # more would only leave the cache, and make the allocator ask the system anew


def chunk_size(device: torch.device, bytes_per_trial: int, splits: bool) -> int:
    """The trials to have in flight. `splits` says whether they may run in pieces, side by side."""
    room, most = free_memory(device) // 4, 2**22
    if device.type == "cpu":
        room, most = min(room, _CPU_CHUNK_BYTES * (workers() if splits else 1)), 2**16
    return max(1, min(room // bytes_per_trial, most))


def pieces(device: torch.device, trials: int, bytes_per_trial: int) -> list[range]:
    """A chunk's trials, in as many pieces as are worth running side by side."""
    has_threads = form_for(device, trials * bytes_per_trial // 128) == "cpu"
    step = -(-trials // workers()) if has_threads else trials
    return [range(start, min(start + step, trials)) for start in range(0, trials, step)]


def rows_to_compute(wanted: Tensor) -> Tensor | slice:
    """An index that holds every wanted row. A GPU gets all rows, since finding those would make it wait."""
    return wanted.nonzero()[:, 0] if form_for(wanted.device) == "cpu" else slice(None)
