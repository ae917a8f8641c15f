"""Merging a folder's blocks in order, one in memory at a time, and saying what is missing."""

import collections
import dataclasses
import itertools
import logging
import os
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gespi_torch.core.devices import free_memory
from gespi_torch.runs.blocks import DamagedBlockError, read_block
from gespi_torch.runs.layout import Block
from gespi_torch.runs.record import Record
from gespi_torch.studies.precision import largest_error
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
        if self._tallied is None:
            self._tallied = dataclasses.replace(block, _kept={}, _tallies=block._all_tallies())
        else:
            self._tallied = self._tallied._merged(block)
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
    merging = _Merging(folder, record, kept and record.settings["keep_trials"], skip_damaged)
    placed = enumerate(record.blocks())
    for part, blocks in itertools.groupby(placed, lambda item: item[1].part):
        merging.add_part(record.parts[part].points, blocks)
    points = zip(record.points(), merging.gathered, strict=True)
    found = [(swept, gathered.results()) for swept, gathered in points if gathered.trials]
    if merging.missing.blocks:
        done = sum(results.trials for _, results in found)
        return Merged(found, merging.missing.notice(folder, record, done))
    whole = [(swept, dataclasses.replace(results, precision=record.precision)) for swept, results in found]
    return Merged(whole, notice=None)


class _Merging:
    def __init__(self, folder: Path, record: Record, kept: bool, skip_damaged: bool) -> None:
        self._folder = folder
        self._record = record
        self._kept = kept
        self._skip_damaged = skip_damaged
        self._present = _kept_blocks(folder, record) if kept else None  # a live run gains more meanwhile
        rooms: collections.Counter[int] = collections.Counter()
        for block in self._present or ():
            rooms.update(dict.fromkeys(record.parts[block.part].points, block.trials))
        self.gathered = [Gathered(rooms[point]) for point in range(len(record.points()))]
        self.missing = _Missing()

    def add_part(self, points: list[int], blocks: Iterable[tuple[int, Block]]) -> None:
        """A point ends at the first checkpoint at which it is precise, with no block missing before it."""
        checkpoints = set(self._record.checkpoints())
        unfinished = set(points)
        has_gap = False
        is_needed = True  # past a checkpoint that cannot be judged, nobody knows
        for position, block in blocks:
            found = self._read(block)
            if found is None:
                has_gap = True
                if is_needed:
                    self.missing.add(position % self._record.shards)
            else:
                for point, results in zip(points, found, strict=True):
                    if point in unfinished:
                        self.gathered[point].add(results)
            if block.stop not in checkpoints:
                continue
            if has_gap:
                is_needed = False
            else:
                unfinished = {point for point in unfinished if not self._is_precise(point)}
            if not unfinished:
                return

    def _is_precise(self, point: int) -> bool:
        precision = self._record.precision
        return precision is not None and largest_error(self.gathered[point].results()) <= precision

    def _read(self, block: Block) -> list[Results] | None:
        if self._present is not None and block not in self._present:
            return None
        try:
            return read_block(self._folder, self._record.id, block, kept=self._kept)
        except FileNotFoundError:
            return None
        except DamagedBlockError as error:
            if not self._skip_damaged:
                command = completing_command(self._folder, self._record)
                raise ValueError(f"{error} To compute it again: {command}") from None
            logger.warning("%s It is left out.", error)
            return None


def _kept_blocks(folder: Path, record: Record) -> set[Block]:
    """The blocks that are there, if their kept trials fit in memory."""
    present = {block for block in record.blocks() if block.path(folder).exists()}
    size = sum(block.path(folder).stat().st_size for block in present)
    free = free_memory(torch.device("cpu"))
    if size > free:
        raise ValueError(
            f"The trials kept in {folder} take {size / 1e9:,.1f} GB, and {free / 1e9:.1f} GB is free. "
            "Load it with keep_trials=False: the summary is the same."
        )
    return present


def completing_command(folder: Path, record: Record) -> str:
    study = os.path.normpath(folder.resolve() / record.study_file)
    words = ["gespi", "run", study, "--out", str(folder.resolve())]
    words += ["--trials", str(record.trials), "--seed", str(record.seed)]
    if record.precision is not None:
        words += ["--precision", str(record.precision)]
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
        if record.precision is None:
            trials = f"{done:,} of {points * record.trials:,} trials{over}"
            blocks = f"{self.blocks:,} of {record.block_count():,} blocks missing"
        else:
            trials = f"{done:,} trials{over}"
            blocks = f"{self.blocks:,} blocks missing before its precision can next be judged"
        state = f"This result is partial: {trials}, with {blocks}."
        command = completing_command(folder, record)
        if record.shards == 1:
            return f"{state} To complete it: {command}"
        names = [f"{index}/{record.shards}" for index in sorted(self.shards)]
        more = f" and {len(names) - _SHOWN_SHARDS:,} more" if len(names) > _SHOWN_SHARDS else ""
        return (
            f"{state} Unfinished shards: {', '.join(names[:_SHOWN_SHARDS])}{more}. To complete one, add "
            f"--shard {names[0]} or the like to the command that completes all: {command}"
        )
