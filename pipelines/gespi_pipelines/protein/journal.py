"""Finished proteins, kept beside the output until it is written, so that a second run does only the rest."""

import contextlib
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gespi_torch.files import PathLike

VERSION = 2
"""Raised whenever the same files may give another result."""


class Journal:
    """JSON Lines of `[key, result]`. A key covers the version, so other versions' lines are just unused."""

    def __init__(self, out: PathLike | None) -> None:
        self.path = None if out is None else Path(f"{out}.progress")
        self._results: dict[str, bytes] = {}
        if self.path is not None and self.path.exists():
            self._results = {
                line[2:66].decode("latin-1"): line for line in self.path.read_bytes().split(b"\n")
            }

    @staticmethod
    def key(inputs: Mapping[str, Any]) -> str:
        """Changes when a setting or a file does."""

        def describe(path: Path) -> list[Any]:
            status = path.stat()
            return [str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns]

        return hashlib.sha256(json.dumps([VERSION, inputs], default=describe).encode()).hexdigest()

    def get(self, key: str) -> Any:
        with contextlib.suppress(KeyError, ValueError):  # a killed run may leave half a line
            return json.loads(self._results[key])[1]
        return None

    def add(self, key: str, result: Any) -> None:
        if self.path is not None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a", encoding="ascii") as file:
                file.write("\n" + json.dumps([key, result], separators=(",", ":")))

    def remove(self) -> None:
        if self.path is not None:
            self.path.unlink(missing_ok=True)
