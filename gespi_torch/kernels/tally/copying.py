"""Moving a chunk's metrics: into larger tensors, and to the host while the device computes the next."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels.backends.threads import side_by_side
from gespi_torch.kernels.dispatch import form_for

Name = TypeVar("Name")
Label = TypeVar("Label")
_WORTH_THREADS = 2**16  # numbers


def empty_on_host(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """NumPy asks the system for huge pages, which are far quicker to touch for the first time."""
    memory = np.empty(math.prod(shape) * dtype.itemsize, np.uint8)
    return torch.from_numpy(memory).view(dtype).view(shape)


def copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    def copy(index: int) -> None:
        with torch.inference_mode():  # the caller may have made the targets in it
            targets[index].copy_(sources[index])

    numbers = sum(x.numel() for x in targets)
    if numbers >= _WORTH_THREADS and form_for(targets[0].device) == "cpu":
        side_by_side(copy, range(len(targets)))
        return
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def first_nan(rows: Tensor) -> int | None:
    """The first row of a tensor on the host that holds a NaN."""
    if not rows.is_floating_point():
        return None
    values = (rows if rows.itemsize >= 4 else rows.float()).numpy().reshape(len(rows), -1)
    return int(np.isnan(values).any(1).argmax()) if np.isnan(values.max()) else None


class _Download(Generic[Name]):
    """Copies into pinned memory, on a stream of their own."""

    def __init__(self, tables: list[dict[Name, Tensor]], stream: torch.cuda.Stream) -> None:
        # The study may write to its tensors again. These clones live until the copies are done.
        self._sources = [
            {name: x.clone(memory_format=torch.contiguous_format) for name, x in table.items()}
            for table in tables
        ]
        stream.wait_stream(torch.cuda.current_stream(stream.device))
        with torch.cuda.stream(stream):
            self._tables = [{name: _pinned(x, stream) for name, x in xs.items()} for xs in self._sources]
        self._done = stream.record_event()

    def wait(self) -> list[dict[Name, Tensor]]:
        self._done.synchronize()
        return self._tables


def _pinned(values: Tensor, stream: torch.cuda.Stream) -> Tensor:
    if not values.is_cuda:
        return values
    values.record_stream(stream)  # in case the download is dropped before it is done
    return values.to("cpu", non_blocking=True)  # which torch puts in pinned memory


def downloaded(
    chunks: Iterable[tuple[Label, list[dict[Name, Tensor]]]], device: torch.device
) -> Iterator[tuple[Label, list[dict[Name, Tensor]]]]:
    """The same chunks on the host. On a GPU, each is handed over only once the next has been launched."""
    if device.type != "cuda":
        yield from chunks
        return
    stream = torch.cuda.Stream(device)
    under_way: list[tuple[Label, _Download[Name]]] = []
    for label, tables in chunks:
        under_way.append((label, _Download(tables, stream)))
        if len(under_way) > 1:
            earlier, download = under_way.pop(0)
            yield earlier, download.wait()
    for label, download in under_way:
        yield label, download.wait()
