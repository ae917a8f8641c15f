"""Items of any kind, a batch at a time, without losing which label or which row is whose."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils import data

from gespi_torch.core.frames import is_pandas


@dataclass(frozen=True)
class Batch:
    inputs: Any
    labels: Any = None


class Rows:
    """Collects copies of the batches' answers, in one block if their number is as `expected`."""

    def __init__(self, expected: int | None) -> None:
        self.count = 0
        self._expected = expected or 0
        self._block: Tensor | None = None

    def add(self, part: Tensor) -> None:
        stop = self.count + len(part)
        if self._block is None:
            self._block = part.new_empty(max(stop, self._expected), *part.shape[1:])
        elif stop > len(self._block):
            self._block = torch.cat([self._block, part.new_empty(stop, *part.shape[1:])])
        self._block = self._block.to(torch.promote_types(self._block.dtype, part.dtype))
        self._block[self.count : stop] = part
        self.count = stop

    def joined(self) -> Tensor | None:
        return None if self._block is None else self._block[: self.count]


def is_nothing(sample: Any) -> bool:
    """None, or `([], [])`."""
    if not isinstance(sample, tuple | list) or len(sample) != 2:
        return sample is None
    return all(_is_empty(part) for part in sample)


def _is_empty(part: Any) -> bool:
    return not part if isinstance(part, list | tuple) else getattr(part, "shape", ())[:1] == (0,)


def is_stream(items: Any) -> bool:
    """Whether the items come in batches of their own making, and cannot be sliced."""
    return isinstance(items, data.DataLoader | data.Dataset | Iterator)


def count(name: str, items: Any) -> int:
    """The number of items in an array, a frame, a list, or a dict of those."""
    if isinstance(items, Mapping) and items:
        counts = {count(name, x) for x in items.values()}
        if len(counts) > 1:
            raise ValueError(f"The entries of {name} differ in length. Give each a row an item.")
        return counts.pop()
    shape = getattr(items, "shape", None)
    if shape or (shape is None and isinstance(items, list | tuple | range)):
        return int(shape[0]) if shape else len(items)
    raise ValueError(
        f"{name} must be an array, a frame, a list or a DataLoader, not this {type(items).__name__}."
    )


def numbers_an_item(items: Any) -> int | None:
    """None where that is not known, as for a list of texts."""
    shape = getattr(items, "shape", ())
    return max(1, math.prod(shape[1:])) if len(shape) > 1 else None


def sliced(name: str, items: Any, size: int) -> Iterator[Batch]:
    items = items.tocsr() if hasattr(items, "tocsr") else items  # not every sparse format has rows
    for start in range(0, count(name, items), size):
        yield Batch(_rows(items, slice(start, start + size)))


def _rows(items: Any, rows: slice) -> Any:
    if isinstance(items, Mapping):
        return {key: _rows(x, rows) for key, x in items.items()}
    return items.iloc[rows] if is_pandas(items) else items[rows]


def streamed(name: str, items: Any, size: int, *, labelled: bool) -> Iterator[Batch]:
    """The batches of a DataLoader, a Dataset or an iterator. Unless `labelled`, their order matters."""
    if isinstance(items, data.Dataset):
        items = data.DataLoader(items, batch_size=size)
    if isinstance(items, data.DataLoader):
        _check_loader(name, items, any_order=labelled)
    for batch in items:
        found = _unpacked(name, batch)
        if labelled and found.labels is None:
            raise ValueError(f"{name} must give batches (inputs, labels), or be the pair (items, labels).")
        yield found


def stream_length(items: Any) -> int | None:
    """How many items it will probably give."""
    sized: Any = items.sampler if isinstance(items, data.DataLoader) else items
    return len(sized) if hasattr(sized, "__len__") else None


def label_names(items: Any) -> dict[int, str]:
    """What a dataset's labels stand for, if it says. An ImageFolder numbers only the folders that it has."""
    while isinstance(items, data.DataLoader | data.Subset):
        items = items.dataset
    if getattr(items, "target_transform", None) is not None:
        return {}
    return dict(sorted((number, name) for name, number in getattr(items, "class_to_idx", {}).items()))


def _unpacked(name: str, batch: Any) -> Batch:
    if isinstance(batch, Mapping):
        inputs = {key: x for key, x in batch.items() if key not in ("label", "labels")}
        return Batch(inputs, batch.get("labels", batch.get("label")))
    # A loader collates each field of its items, so a list of texts is one field and not a pair.
    if isinstance(batch, list | tuple) and batch and _is_field(batch[0]):
        if len(batch) > 2:
            raise ValueError(
                f"{name} gives batches of {len(batch)} parts, so which is the label is unclear. Give "
                "(inputs, labels); several inputs go in a dict."
            )
        return Batch(*batch)
    return Batch(batch)


def _is_field(value: Any) -> bool:
    return isinstance(value, Tensor | Mapping | list | tuple) or bool(getattr(value, "shape", ()))


def _check_loader(name: str, loader: data.DataLoader[Any], *, any_order: bool) -> None:
    batcher: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    sampler: Any = getattr(batcher, "sampler", batcher)
    iterable = isinstance(loader.dataset, data.IterableDataset)
    if getattr(batcher, "drop_last", False) and (iterable or len(sampler) % batcher.batch_size):
        raise ValueError(f"{name} would drop the items of its last batch. Make it with drop_last=False.")
    if isinstance(sampler, data.WeightedRandomSampler) or getattr(sampler, "replacement", False):
        raise ValueError(f"{name} resamples its items. Make it without a sampler, so that each comes once.")
    fixed = isinstance(sampler, data.SequentialSampler | list | tuple | range)
    fixed = fixed or iterable or getattr(sampler, "shuffle", None) is False
    if not any_order and not (fixed and (loader.in_order or not loader.num_workers)):
        raise ValueError(
            f"{name} may shuffle its items, so no answer or label could be matched to its item. Make it with "
            "shuffle=False and no sampler; a Subset chooses items."
        )
