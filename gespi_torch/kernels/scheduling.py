"""How much work goes at once, and on how many threads, for each device."""

import torch
from torch import Tensor

from gespi_torch.core.devices import free_memory
from gespi_torch.kernels.backends.threads import side_by_side, workers
from gespi_torch.kernels.dispatch import form_for

_CPU_CHUNK_BYTES = 2**26  # more would only leave the cache, and make the allocator ask the system anew
_WORKER_BYTES = 2**27  # of a study that splits, since workers wait for each other after every chunk
_WORTH_WORKERS = 2**15  # numbers; torch sums fewer on one thread
_BLOCK = 64  # trials that share one pass over a study's tables
_CPU_BLOCK_BYTES = 2**28  # what a whole block may take, where a chunk would hold less


def chunk_size(device: torch.device, bytes_per_trial: int, splits: bool) -> int:
    """The trials to have in flight. `splits` says whether they may run in pieces, side by side."""
    fitting = max(1, free_memory(device) // 4 // bytes_per_trial)
    if device.type != "cpu":
        return min(fitting, 2**22)
    room = _WORKER_BYTES if splits and workers() > 1 else _CPU_CHUNK_BYTES
    each = max(room // bytes_per_trial, min(_BLOCK, _CPU_BLOCK_BYTES // bytes_per_trial))
    if each > _BLOCK:
        each -= each % _BLOCK
    return max(1, min(fitting, each * (workers() if splits else 1), 2**16))


def pieces(device: torch.device, trials: int, bytes_per_trial: int) -> list[range]:
    """A chunk's trials, in as many pieces as are worth running side by side."""
    has_threads = form_for(device, trials * bytes_per_trial // 128) == "cpu"
    step = -(-trials // workers()) if has_threads else trials
    return [range(start, min(start + step, trials)) for start in range(0, trials, step)]


def sum_before_kernel(values: Tensor) -> Tensor:
    """After torch's own sum, its threads spin for milliseconds on the cores that the kernel needs."""
    if form_for(values.device) != "cpu" or values.numel() < _WORTH_WORKERS or not values.is_contiguous():
        return values.sum()
    return torch.stack(side_by_side(torch.sum, values.flatten().chunk(workers()))).sum()


def rows_to_compute(wanted: Tensor) -> Tensor | slice:
    """An index that holds every wanted row. A GPU gets all rows, since finding those would make it wait."""
    return wanted.nonzero()[:, 0] if form_for(wanted.device) == "cpu" else slice(None)
