"""Finished work on disk: the parts that shards write beside the output, and the output itself.

A row is known by its image's fingerprint and not by its place in a list. So work survives a change in the
number of shards, and images that are added, mended or removed.
"""

import contextlib
import hashlib
import json
import secrets
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from gespi_pipelines.images.items import Item, some
from gespi_torch import load_scores
from gespi_torch.files import write_atomically

FORMAT, VERSION = "gespi-image-part", 1
SAVE_SECONDS = 30.0  # the most work that a killed run loses
Rows = dict[str, Tensor]
Skip = dict[str, Any]  # "id", "reason" and "fingerprint"


@dataclass(frozen=True)
class Part:
    rows: Rows  # "fingerprints" among them
    skipped: list[Skip]


class _Unsaved:
    """Rows as bytes. Small tensors, kept between a model's large ones, would fragment the heap."""

    def __init__(self) -> None:
        self.due = time.monotonic() + SAVE_SECONDS
        self._content: dict[str, bytearray] = {}
        self._kinds: dict[str, tuple[torch.dtype, tuple[int, ...]]] = {}
        self._skipped: list[Skip] = []

    def add(self, rows: Rows, skipped: list[Skip]) -> None:
        self._skipped += skipped
        for name, x in rows.items():
            self._content.setdefault(name, bytearray()).extend(x.numpy().tobytes())
            self._kinds[name] = x.dtype, tuple(x.shape[1:])

    def part(self) -> Part:
        rows = {
            name: torch.frombuffer(self._content[name], dtype=dtype).view(-1, *shape)
            for name, (dtype, shape) in self._kinds.items()
        }
        # An interrupt may have come between two of a batch's tensors.
        count = min(map(len, rows.values()), default=0)
        if "fingerprints" not in rows:
            return Part({}, self._skipped)
        return Part({name: x[:count] for name, x in rows.items()}, self._skipped)


class Parts:
    """The work on one output with one set of `settings`, which are all that a row depends on."""

    def __init__(self, out: Path, settings: Any) -> None:
        self.out, self.folder = out, out.with_name(f"{out.name}.parts")
        self.job = hashlib.sha256(json.dumps([VERSION, settings], sort_keys=True).encode()).hexdigest()[:16]

    def protect_output(self, fingerprints: Mapping[Item, int]) -> None:
        """An output is replaced unasked only by one that holds all that it held."""
        if not self.out.exists():
            return
        mend = "Choose another name for the output, or replace it with --overwrite."
        try:
            old = load_scores(self.out)
        except ValueError:
            raise ValueError(f"{self.out} exists, and is no score file. {mend}") from None
        if old.details.get("job") != self.job or "fingerprints" not in old.extras:
            raise ValueError(f"{self.out} exists, and was made with another model or settings. {mend}")
        if set(fingerprints.values()).isdisjoint(old.extras["fingerprints"].tolist()):
            raise ValueError(f"{self.out} exists, and was made from other files. {mend}")
        if lost := sorted(set(old.ids) - {item.id for item in fingerprints}):
            raise ValueError(f"{self.out} holds images that would be dropped: {some(lost, 3)}. {mend}")

    @contextlib.contextmanager
    def saving(self, *, unless: type[Exception]) -> Iterator[Callable[[Rows, list[Skip]], None]]:
        """Yields a function to give finished work to. It is saved now and then, and however the run ends."""
        unsaved = _Unsaved()

        def keep(rows: Rows, skipped: list[Skip]) -> None:
            nonlocal unsaved
            unsaved.add(rows, skipped)
            if time.monotonic() >= unsaved.due:
                self._write(unsaved.part())
                unsaved = _Unsaved()

        try:
            yield keep
        except unless:
            unsaved = _Unsaved()
            raise
        finally:
            self._write(unsaved.part())

    def finished(self) -> tuple[set[int], dict[int, Skip]]:
        """The fingerprints of the images that were scored, and the records of those that were skipped."""
        done: set[int] = set()
        skipped: dict[int, Skip] = {}
        for part in self._read(fingerprints_only=True):
            done.update(part.rows["fingerprints"].tolist())
            skipped |= {record["fingerprint"]: record for record in part.skipped}
        return done, skipped

    def _write(self, part: Part) -> None:
        if not part.rows and not part.skipped:
            return
        details = json.dumps({"job": self.job, "skipped": part.skipped})
        metadata = {"format": FORMAT, "version": str(VERSION), "details": details}
        path = self.folder / f"{self.job}-{secrets.token_hex(8)}.safetensors"
        write_atomically(path, safetensors.torch.save(part.rows, metadata))

    def _read(self, *, fingerprints_only: bool = False) -> Iterator[Part]:
        # The output comes last: a shard that removes the parts meanwhile has written it first.
        for path in [*self._paths(), self.out]:
            # What is gone or damaged counts as not done, and is done again.
            with contextlib.suppress(FileNotFoundError, safetensors.SafetensorError, json.JSONDecodeError):
                with safetensors.safe_open(path, "pt", device="cpu") as stored:
                    details = json.loads((stored.metadata() or {}).get("details", "{}"))
                    if details.get("job") != self.job:
                        continue
                    wanted = {"fingerprints"} if fingerprints_only else set(stored.keys()) - {"labels"}
                    rows = {name: stored.get_tensor(name) for name in wanted & set(stored.keys())}
                empty = torch.empty(0, dtype=torch.int64, device="cpu")
                yield Part({"fingerprints": empty} | rows, details["skipped"])

    def gather(self, fingerprints: Sequence[int]) -> Rows:
        """The rows of these images, which must all be done, in this order."""
        places = {value: place for place, value in enumerate(fingerprints)}
        gathered: Rows = {}
        for part in self._read():
            values = part.rows["fingerprints"].tolist()
            if not (sources := [row for row, value in enumerate(values) if value in places]):
                continue
            targets = [places.pop(values[row]) for row in sources]
            for name, x in part.rows.items():
                if name not in gathered:
                    gathered[name] = x.new_empty(len(fingerprints), *x.shape[1:])
                gathered[name][targets] = x[sources]
        if places:
            raise ValueError(f"{self.folder} changed while it was read. Run the same command again.")
        return gathered

    def remove(self) -> None:
        for path in self._paths():
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # it may hold work under other settings
            self.folder.rmdir()

    def _paths(self) -> list[Path]:
        with contextlib.suppress(FileNotFoundError):
            return sorted(self.folder.glob(f"{self.job}-*.safetensors"))
        return []
