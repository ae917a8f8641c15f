"""Decoding batches in threads, a few ahead of the model.

Pillow releases the interpreter's lock while it decodes and resizes. Threads need no shared memory, which
containers often lack, and no guard around a script's main code. One thread reads the stores, in order, so
that a tar is passed through once and a user's Dataset need not be safe for threads.
"""

import collections
import itertools
import logging
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gespi_pipelines.images.decode import content_digest, decode, fetched
from gespi_pipelines.images.items import Collection, Item
from gespi_pipelines.images.model import Model
from gespi_torch.core import usable_cpus

logger = logging.getLogger("gespi_torch")
_DARK_BITS = 14  # with no more in use, a 16-bit image has at most a quarter of the brightness


@dataclass
class Batch:
    """The images that could be read, and the others with the reason.

    `digests` are hashes of what was stored. `looks` are hashes of what the model is given, if they were asked
    for: they are the same for an image and its copy in another format.
    """

    items: list[Item] = field(default_factory=list)
    images: Tensor = field(default_factory=lambda: torch.empty(0, device="cpu"))
    digests: list[bytes] = field(default_factory=list)
    looks: list[bytes] = field(default_factory=list)
    corrupt: list[tuple[Item, str]] = field(default_factory=list)
    bits: dict[Item, int] = field(default_factory=dict)  # of the wide images

    @property
    def paths(self) -> list[str]:
        return [item.path for item in self.items]


def batches(
    collection: Collection,
    model: Model,
    size: int,
    workers: int,
    device: torch.device,
    *,
    looks: bool = False,
) -> Generator[Batch, None, None]:
    """In order, and on the device. No more than `workers` batches wait in memory."""
    decoder = _Decoder(collection, model, device, looks)
    reader, pool = ThreadPoolExecutor(1, "gespi-read"), ThreadPoolExecutor(workers, "gespi-decode")
    stored, ahead = _stored(collection.items), collections.deque[Future[Batch]]()
    # A model on every core would stall on whichever core was decoding. Then the two take turns.
    take_turns = device.type == "cpu" and torch.get_num_threads() >= usable_cpus()
    try:
        for start in range(0, len(collection.items), size):
            items = collection.items[start : start + size]
            read = reader.submit(list, itertools.islice(stored, len(items)))
            ahead.append(pool.submit(decoder.decode, items, read))
            if take_turns and len(ahead) == workers:
                wait(ahead)
                while ahead:
                    yield decoder.hand_over(ahead.popleft().result())
            elif len(ahead) > workers:
                yield decoder.hand_over(ahead.popleft().result())
        while ahead:
            yield decoder.hand_over(ahead.popleft().result())
        decoder.warn_if_dark()
    finally:
        reader.shutdown(cancel_futures=True)
        pool.shutdown(cancel_futures=True)
        stored.close()


def _stored(items: Sequence[Item]) -> Generator[Any, None, None]:
    """Each store is asked here, in the caller's thread: a DataLoader cannot fork workers from a pool's."""
    runs = [
        [item.path for item in run] if store is None else store.read([item.place for item in run])
        for store, run in itertools.groupby(items, lambda item: item.store)
    ]
    return (image for run in runs for image in run)


class _Decoder:
    def __init__(self, collection: Collection, model: Model, device: torch.device, looks: bool) -> None:
        self._collection, self._model, self._device, self._looks = collection, model, device, looks
        self._copying = torch.cuda.Stream(device) if device.type == "cuda" else None
        self._brightest: tuple[int, str] | None = None
        if model.prepare is None and not collection.preprocessed:
            raise ValueError(
                f"The preprocessing of {model.name} is unknown. Give it as preprocess=, or give tensors that "
                "are ready for the model as find_images(tensors, preprocessed=True)."
            )

    def decode(self, items: Sequence[Item], read: "Future[list[Any]]") -> Batch:
        batch, arrays = Batch(), []
        for item, given in zip(items, read.result(), strict=True):
            try:
                content = fetched(given)
                arrays.append(self._prepared(item, content, batch))
            except ValueError as error:
                batch.corrupt.append((item, str(error)))
                continue
            batch.items.append(item)
            batch.digests.append(content_digest(content))
        if len(shapes := sorted({x.shape for x in arrays})) > 1:
            raise ValueError(
                f"The images of {self._collection.source} reach the model in several shapes, such as "
                f"{shapes[0]} and {shapes[1]}. Preprocess them to one."
            )
        if arrays:
            batch.images = torch.from_numpy(np.stack(arrays))
            if self._looks:
                pixels = self._model.pixels(batch.images, torch.device("cpu"))
                batch.looks = [content_digest(x) for x in pixels.numpy()]
            batch.images = self._on_device(batch.images)
        return batch

    def _prepared(self, item: Item, content: Any, batch: Batch) -> np.ndarray:
        if self._collection.preprocessed:
            if not isinstance(content, np.ndarray) or content.dtype.kind != "f" or content.ndim != 3:
                raise ValueError("a preprocessed image must be floats [channels, height, width]")
            return content.astype(np.float32, copy=False)
        assert self._model.prepare is not None
        decoded = decode(content, self._collection.bit_depth)
        if decoded.bits is not None:
            batch.bits[item] = decoded.bits
        return self._model.prepare(decoded.image)

    def _on_device(self, images: Tensor) -> Tensor:
        """The copy runs on a stream of its own, beside the model's work. Only this thread waits."""
        if self._copying is None:
            return images
        with torch.cuda.device(self._device), torch.cuda.stream(self._copying):  # a thread starts on GPU 0
            copy = images.pin_memory().to(self._device, non_blocking=True)
        self._copying.synchronize()
        return copy

    def hand_over(self, batch: Batch) -> Batch:
        if batch.images.is_cuda:  # or the next copy could reuse its memory while the model reads it
            batch.images.record_stream(torch.cuda.current_stream(self._device))
        for item, bits in batch.bits.items():
            if self._brightest is None or bits > self._brightest[0]:
                self._brightest = bits, item.path
        return batch

    def warn_if_dark(self) -> None:
        if self._brightest is not None and 0 < self._brightest[0] <= _DARK_BITS:
            bits, path = self._brightest
            logger.warning(
                "%s and any other wide images were read as 16-bit, but use only %d bits, so the model saw "
                "them nearly black. If that is their depth, give --bit-depth %d.",
                path, bits, max(bits, 8),
            )  # fmt: skip


def every_batch(
    collection: Collection,
    model: Model,
    device: torch.device,
    size: int | None = None,
    *,
    looks: bool = False,
) -> Iterator[Batch]:
    """For work that is not saved as it goes. An unreadable image is an error."""
    workers = min(8, usable_cpus())
    for batch in batches(collection, model, size or default_size(device), workers, device, looks=looks):
        for item, reason in batch.corrupt:
            raise ValueError(f"{item.path} cannot be read: {reason}. Mend or remove it.")
        yield batch


def default_size(device: torch.device) -> int:
    return 16 if device.type == "cpu" else 128
