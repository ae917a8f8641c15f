"""Computing the blocks that a shard still lacks."""

import contextlib
import copy
import itertools
import logging
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from gespi_torch.core.progress import progress_bar
from gespi_torch.kernels.dispatch import Usage, kernels_used
from gespi_torch.runs import stopping
from gespi_torch.runs.blocks import DamagedBlockError, check_block, read_block
from gespi_torch.runs.folder import claim, note_kernels
from gespi_torch.runs.layout import Block
from gespi_torch.runs.merge import merge
from gespi_torch.runs.plan import Plan
from gespi_torch.runs.record import Record
from gespi_torch.runs.shards import Shard
from gespi_torch.runs.writer import RESUME, Writer, blaming_the_folder
from gespi_torch.studies.results import Results
from gespi_torch.studies.simulate import simulate_blocks

logger = logging.getLogger("gespi_torch")
_LOG_SECONDS = 30
Advance = Callable[[int], None]
Save = Callable[[Block, list[Results]], None]


def execute(plan: Plan, folder: Path, shard: Shard, device: str = "auto", chunk: int | None = None) -> Record:
    """Bring the folder to hold every block of this shard."""
    with shard.using(device) as chosen, _stopping_cleanly():
        with blaming_the_folder():
            record = claim(plan, folder, shard.count, _name_of(chosen))
        worker = _Worker(plan, folder, record, chosen, chunk)
        if record.precision is None:
            worker.complete(shard)
        else:
            worker.reach_precision(shard)
    return record


def is_finished(folder: Path, record: Record) -> bool:
    """Whether the other shards have left nothing to do."""
    if record.precision is None:
        return all(block.path(folder).exists() for block in record.blocks())
    return stopping.have_all_ended(folder, record) and merge(folder, record).notice is None


@dataclass(frozen=True)
class _Worker:
    plan: Plan
    folder: Path
    record: Record
    device: torch.device
    chunk: int | None

    def complete(self, shard: Shard) -> None:
        mine = list(shard.take(self.record.blocks()))
        lacking = [block for block in mine if not self._has(block)]
        if len(lacking) < len(mine):
            logger.info(f"Reusing {len(mine) - len(lacking):,} of {len(mine):,} blocks.")
        total = sum(block.trials for block in lacking)
        with _progress(shard, total) as advance, self._saving() as save:
            for part, blocks in itertools.groupby(lacking, lambda block: block.part):
                for block, points in self._compute(part, list(blocks), advance):
                    save(block, points)

    def reach_precision(self, shard: Shard) -> None:
        self._until_precise(shard)
        if shard.count == 1:
            return
        with blaming_the_folder():
            stopping.mark_ended(self.folder, self.record, shard)
        if stopping.have_all_ended(self.folder, self.record):
            self._until_precise(Shard(local_count=shard.local_count))

    def _until_precise(self, shard: Shard) -> None:
        mine = shard.take(self.record.blocks())
        with _progress(shard, None) as advance, self._saving() as save:
            for part, blocks in itertools.groupby(mine, lambda block: block.part):
                watch = stopping.Watch(self.record, part)
                for stage in watch.stages(blocks):
                    lacking = self._add_stored(stage, watch)
                    for block, points in self._compute(part, lacking, advance):
                        watch.add(points)
                        save(block, points)

    def _add_stored(self, blocks: Sequence[Block], watch: stopping.Watch) -> list[Block]:
        """Returns the blocks that the folder lacks."""
        lacking = []
        for block in blocks:
            if self._has(block):
                watch.add(read_block(self.folder, self.record.id, block, kept=False))
            else:
                lacking.append(block)
        return lacking

    @contextlib.contextmanager
    def _saving(self) -> Iterator[Save]:
        """A kernel's form is recorded before its first block, and again at the end in case of a race."""
        noted: Usage | None = None

        def note() -> None:
            nonlocal noted
            noted = copy.deepcopy(used)
            with blaming_the_folder():
                note_kernels(self.folder, used)

        def save(block: Block, points: list[Results]) -> None:
            if used != noted:
                note()
            writer.write(block, points)

        with kernels_used() as used, Writer(self.folder, self.record) as writer:
            yield save
        if noted is not None:
            note()

    def _has(self, block: Block) -> bool:
        try:
            check_block(self.folder, self.record.id, block)
        except FileNotFoundError:
            return False
        except DamagedBlockError as error:
            logger.warning("%s It will be computed again.", error)
            return False
        return True

    def _compute(
        self, part: int, blocks: Sequence[Block], advance: Advance
    ) -> Iterator[tuple[Block, list[Results]]]:
        """Blocks of one part, each with its results as soon as it is whole."""
        if not blocks:
            return
        with self.plan.at(self.record.parts[part].points[0]):
            found = simulate_blocks(
                self.plan.build(part).study,
                self.plan.levels(part),
                [(block.first, block.stop) for block in blocks],
                seed=self.record.seed,
                device=self.device,
                chunk=self.chunk,
                keep_trials=self.plan.file.run.keep_trials,
                progress=advance,
            )
            yield from zip(blocks, found, strict=True)


def _name_of(device: torch.device) -> str:
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else str(device)


@contextlib.contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Let SIGTERM unwind as Ctrl-C does, so that no half-written file stays; and say how to go on."""

    def terminate(number: int, _: Any) -> None:
        raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    ours = is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL  # submitit has its own plans
    if ours:
        signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        logger.warning("Stopped. %s", RESUME)
        raise
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextlib.contextmanager
def _progress(shard: Shard, total: int | None) -> Iterator[Advance]:
    """A bar on a terminal of one's own; otherwise a line now and then, for a job's log."""
    label = "Trials" if shard.count == 1 else f"Trials of shard {shard}"
    if total != 0 and shard.local_count == 1 and sys.stderr.isatty():
        with progress_bar(label, total) as advance:
            yield advance
        return
    done = 0
    last = time.monotonic()

    def log() -> None:
        share = f" of {total:,} ({done / total:.0%})" if total else ""
        logger.info(f"{label}: {done:,}{share}")

    def count(amount: int) -> None:
        nonlocal done, last
        done += amount
        if time.monotonic() - last > _LOG_SECONDS:
            log()
            last = time.monotonic()

    yield count
    if done:
        log()
