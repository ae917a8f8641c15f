"""Compiled CPU forms on disk, safe to share between unlike machines and many processes at once.

Numba's own cache numbers its files through an index, so two processes can give one number to different
code, and it trusts what it reads. Here a file is named for all that went into it, arrives by a rename, and
carries a checksum. One that is damaged is compiled again, and one that cannot be written is done without.
"""

import contextlib
import functools
import hashlib
import pickle
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize


@functools.cache
def _sources() -> str:
    """A function may inline any of these, so a change to one makes all stale."""
    kernels = Path(__file__).parents[1]
    paths = sorted([*kernels.glob("*/cpu*.py"), *kernels.glob("backends/numba_*.py")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


class _Files:
    """Stands in for Numba's `IndexDataCacheFile`. A key holds the argument types and the processor."""

    def __init__(self, folder: Path, stem: str, stamp: object) -> None:
        self._folder, self._stem, self._stamp = folder, stem, stamp

    def _path(self, key: object) -> Path:
        facts = repr([numba.__version__, _sources(), self._stamp, key])
        return self._folder / f"{self._stem}.{hashlib.sha256(facts.encode()).hexdigest()[:24]}.nbc"

    def load(self, key: object) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, content = stored[:32], stored[32:]
        return pickle.loads(content) if hashlib.sha256(content).digest() == checksum else None

    def save(self, key: object, compiled: Any) -> None:
        content = serialize.dumps(compiled)
        partial = self._folder / f".{secrets.token_hex(8)}.partial"
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)


class Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _Files(Path(self.cache_path), self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)
