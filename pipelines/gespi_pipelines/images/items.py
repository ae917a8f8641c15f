"""The images to score, wherever they are kept: in files, inside shards, or in memory."""

import abc
import hashlib
import itertools
import json
import logging
import os
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gespi_torch.files import Account

logger = logging.getLogger("gespi_torch")


@dataclass(frozen=True, slots=True)
class Item:
    """`path` names the image in messages. With a `store`, it is at `place` there, and is no file."""

    path: str
    id: str
    label: str | None
    store: "Store | None" = None
    place: int = 0


class Store(abc.ABC):
    """What holds many images, and is read from front to back."""

    @abc.abstractmethod
    def read(self, places: Sequence[int]) -> Iterator[Any]:
        """The images at these rising places: as paths, files' bytes, Pillow images or arrays."""

    @abc.abstractmethod
    def states(self, places: Sequence[int]) -> Iterable[list[Any]]:
        """For each place, JSON values that change when its image does."""


@dataclass(frozen=True)
class Collection:
    """Either every item has a label, or none has. `source` is a path, or a description of what was given."""

    source: Path | str
    items: list[Item]
    bit_depth: int | None = None
    preprocessed: bool = False
    accounts: tuple[Account, ...] = ()  # of the tables that were read

    @property
    def labels(self) -> list[str]:
        return sorted({item.label for item in self.items if item.label is not None})

    @property
    def provenance(self) -> dict[str, Any]:
        """What makes these images reach the model otherwise than ordinary files do."""
        if self.preprocessed:
            return {"preprocessing": "done by the caller"}
        return {} if self.bit_depth is None else {"bit depth": self.bit_depth}

    def only(self, labels: Container[str | None]) -> "Collection":
        if dropped := [label for label in self.labels if label not in labels]:
            logger.warning("Passing over the classes that were not asked for: %s.", some(dropped))
        items = [item for item in self.items if item.label is None or item.label in labels]
        if not items:
            raise ValueError(
                f"{self.source} has no image of the classes asked for. It has {some(self.labels)}."
            )
        return replace(self, items=items)


def file_state(path: str | Path) -> list[Any]:
    try:
        status = os.stat(path)  # noqa: PTH116
    except (OSError, ValueError):
        return []
    return [status.st_size, status.st_mtime_ns]


def fingerprints(items: Sequence[Item], *, lasting: bool = True) -> dict[Item, int]:
    """Numbers that change when an image does. Unless `lasting`, they need only tell these images apart."""
    found = {}
    for store, group in itertools.groupby(items, lambda item: item.store):
        run = list(group)
        if store is None:
            states: Iterable[list[Any]] = (file_state(item.path) for item in run)
        else:
            states = store.states([item.place for item in run]) if lasting else [[]] * len(run)
        for item, state in zip(run, states, strict=True):
            digest = hashlib.blake2b(json.dumps([item.path, item.id, state]).encode(), digest_size=8).digest()
            found[item] = int.from_bytes(digest, "little", signed=True)
    return found


def some(names: Iterable[str], most: int = 8) -> str:
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
