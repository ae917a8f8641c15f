"""Writing finished blocks while the next ones are computed."""

import collections
import contextlib
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Self

from gespi_torch.runs.blocks import write_block
from gespi_torch.runs.layout import Block
from gespi_torch.runs.record import Record
from gespi_torch.studies.results import Results

RESUME = "Finished blocks are kept, and the same command resumes."
_WAITING = 4  # a network disk is slow to answer, but answers several at once


@contextlib.contextmanager
def blaming_the_folder() -> Iterator[None]:
    """Around writing to the run folder, and nothing else: a full disk elsewhere needs another mend."""
    try:
        yield
    except OSError as error:
        mend = f"Make room or allow writing there, or give --out another folder. {RESUME}"
        raise OSError(f"{error.filename}: {error.strerror}. {mend}") from None


class Writer:
    """Leaving it waits for every block that it was given, also after an interruption."""

    def __init__(self, folder: Path, record: Record) -> None:
        self._folder = folder
        self._run = record.id
        self._most = 1 if record.settings["keep_trials"] else _WAITING  # kept trials take much memory
        self._threads = ThreadPoolExecutor(self._most, "gespi-writer")
        self._waiting: collections.deque[Future[None]] = collections.deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._threads.shutdown()
        if kind is None:
            self._wait_until(0)

    def write(self, block: Block, points: list[Results]) -> None:
        self._wait_until(self._most - 1)
        self._waiting.append(self._threads.submit(write_block, self._folder, self._run, block, points))

    def _wait_until(self, most: int) -> None:
        """Also raises the error of any write that has failed."""
        while self._waiting and (len(self._waiting) > most or self._waiting[0].done()):
            with blaming_the_folder():
                self._waiting.popleft().result()
