"""Merging a folder's blocks in order, one in memory at a time, and saying what is missing."""

import dataclasses
import logging
import os
import shlex
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gespi_torch.core.devices import free_memory
from gespi_torch.runs.blocks import DamagedBlockError, read_block
from gespi_torch.runs.layout import Block
from gespi_torch.runs.record import Record
from gespi_torch.studies.results import Key, Results

logger = logging.getLogger("gespi_torch")
_SHOWN_SHARDS = 20


@dataclasses.dataclass(frozen=True)
class Merged:
    points: list[tuple[dict[str, Any], Results]]  # without those that have no finished block
    notice: str | None  # if the result is partial: what is missing, and the command that completes it


class Gathered:
    """One point's blocks so far. Kept trials go into tensors with `room` rows, so none is copied twice."""

    def __init__(self, room: int = 0) -> None:
        self.trials = 0
        self._room = room
        self._kept: dict[Key, Tensor] = {}
        self._devices: set[str] = set()
        self._tallied: Results | None = None

    def add(self, block: Results) -> None:
        if self._room:
            self._keep(block)
        self._tallied = block if self._tallied is None else self._tallied._merged(block)
        self._devices.add(block.device)
        self.trials += block.trials

    def results(self) -> Results:
        assert self._tallied is not None
        kept = {key: rows[: self.trials] for key, rows in self._kept.items()}
        return dataclasses.replace(self._tallied, device=", ".join(sorted(self._devices)), _kept=kept)

    def _keep(self, block: Results) -> None:
        for key in block:
            rows = block[key]
            if key not in self._kept:
                self._kept[key] = rows.new_empty((self._room, *rows.shape[1:]))
            self._kept[key][self.trials : self.trials + block.trials] = rows


def merge(folder: Path, record: Record, *, kept: bool = False, skip_damaged: bool = False) -> Merged:
    """With `kept`, single trials are gathered too, if the run kept them.

    A damaged block is an error by default, so that it never costs a folder its finished report.
    """
    kept = kept and record.settings["keep_trials"]
    if kept:
        _require_memory(folder, record)
    gathered = [Gathered(record.trials if kept else 0) for _ in record.points()]
    missing = _Missing()
    for position, block in enumerate(record.blocks()):
        points = _read(folder, record, block, kept, skip_damaged)
        if points is None:
            missing.add(position % record.shards)
            continue
        for point, results in zip(record.parts[block.part].points, points, strict=True):
            gathered[point].add(results)
    found = [(swept, x.results()) for swept, x in zip(record.points(), gathered, strict=True) if x.trials]
    done = sum(point.trials for point in gathered)
    return Merged(found, missing.notice(folder, record, done) if missing.blocks else None)


def _read(folder: Path, record: Record, block: Block, kept: bool, skip_damaged: bool) -> list[Results] | None:
    try:
        return read_block(folder, record.id, block, kept=kept)
    except FileNotFoundError:
        return None
    except DamagedBlockError as error:
        if not skip_damaged:
            raise ValueError(f"{error} To compute it again: {completing_command(folder, record)}") from None
        logger.warning("%s It is left out.", error)
        return None


def _require_memory(folder: Path, record: Record) -> None:
    paths = (block.path(folder) for block in record.blocks())
    size = sum(path.stat().st_size for path in paths if path.exists())
    free = free_memory(torch.device("cpu"))
    if size > free:
        raise ValueError(
            f"The trials kept in {folder} take {size / 1e9:,.1f} GB, and {free / 1e9:.1f} GB is free. "
            "Load it with keep_trials=False: the summary is the same."
        )


def completing_command(folder: Path, record: Record) -> str:
    study = os.path.normpath(folder.resolve() / record.study_file)
    words = ["gespi", "run", study, "--out", str(folder.resolve())]
    words += ["--trials", str(record.trials), "--seed", str(record.seed)]
    if record.settings["allow_different_provenance"]:
        words.append("--allow-different-provenance")
    return shlex.join(words)


@dataclasses.dataclass
class _Missing:
    blocks: int = 0
    shards: set[int] = dataclasses.field(default_factory=set)

    def add(self, shard: int) -> None:
        self.blocks += 1
        self.shards.add(shard)

    def notice(self, folder: Path, record: Record, done: int) -> str:
        points = len(record.points())
        over = f" over {points} points" if points > 1 else ""
        state = (
            f"This result is partial: {done:,} of {points * record.trials:,} trials{over}, "
            f"with {self.blocks:,} of {record.block_count():,} blocks missing."
        )
        command = completing_command(folder, record)
        if record.shards == 1:
            return f"{state} To complete it: {command}"
        names = [f"{index}/{record.shards}" for index in sorted(self.shards)]
        more = f" and {len(names) - _SHOWN_SHARDS:,} more" if len(names) > _SHOWN_SHARDS else ""
        return (
            f"{state} Unfinished shards: {', '.join(names[:_SHOWN_SHARDS])}{more}. To complete one, add "
            f"--shard {names[0]} or the like to the command that completes all: {command}"
        )
