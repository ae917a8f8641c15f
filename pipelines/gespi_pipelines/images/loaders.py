"""Samples out of a DataLoader, and out of what can be passed through only once."""

import collections
import copy
import itertools
import pickle
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data


def sampled(loader: data.DataLoader[Any]) -> list[int]:
    """Each place that the loader draws, in order: shards could not agree on its shuffling."""
    if loader.batch_size is None and loader.batch_sampler is not None:
        sampler: Any = loader.batch_sampler
    else:
        sampler = loader.sampler
    with torch.random.fork_rng(devices=[]):
        own = copy.copy(sampler)
        if getattr(own, "generator", None) is not None:
            own.generator = own.generator.clone_state()
        drawn = collections.Counter(int(place) for x in own for place in np.atleast_1d(x))
    if max(drawn.values(), default=1) > 1:
        raise ValueError(
            "The DataLoader draws some images twice, and each must count once. Give its dataset."
        )
    return sorted(drawn)


def unbatched(loader: data.DataLoader[Any]) -> Iterator[Any]:
    if loader.batch_sampler is None:
        return iter(loader)
    return (sample for batch in loader for sample in samples_of(batch))


def samples_of(batch: Any) -> Iterable[Any]:
    if isinstance(batch, Mapping):
        return (dict(zip(batch, x, strict=True)) for x in zip(*batch.values(), strict=True))
    return zip(*batch[:2], strict=True) if isinstance(batch, tuple | list) and _is_column(batch[0]) else batch


def _is_column(part: Any) -> bool:
    """Whether a batch's first part holds all its images, and is not its first sample."""
    if isinstance(part, Tensor | np.ndarray):
        return part.ndim == 4 or (part.ndim == 3 and not {part.shape[0], part.shape[2]} & {3})
    return isinstance(part, tuple | list) and len({type(x) for x in part}) == 1


class Spool:
    """Samples that can be passed through only once, kept in a temporary file and not in memory."""

    def __init__(self, samples: Iterable[Any], origin: Any) -> None:
        self.dataset = origin  # which may know the labels' names
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        sizes = [self._file.write(pickle.dumps(_own_memory(sample))) for sample in samples]
        self._starts = [0, *itertools.accumulate(sizes)]

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, place: int) -> Any:
        self._file.seek(self._starts[place])
        return pickle.load(self._file)


def _own_memory(sample: Any) -> Any:
    """A row of a tensor would be pickled with all the other rows."""
    if isinstance(sample, Tensor):
        return sample.detach().to("cpu", copy=True)
    if isinstance(sample, Mapping):
        return {key: _own_memory(value) for key, value in sample.items()}
    return tuple(map(_own_memory, sample)) if isinstance(sample, tuple | list) else sample
