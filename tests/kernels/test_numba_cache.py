import errno
from pathlib import Path

import numba
import pytest

from gespi_torch.kernels.backends.numba_jit import jit


def double(x):
    return 2 * x


def compiles(value=2):
    """Whether a new process would have to compile."""
    compiled = jit(double)
    assert compiled(value) == 2 * value
    return bool(compiled.stats.cache_misses)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:100], lambda x: x[:-500] + bytes(200) + x[-300:]]
)
def test_a_damaged_file_is_compiled_again_and_replaced(cache, damage):
    assert [compiles(), compiles()] == [True, False]
    (path,) = cache.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_other_types_and_processors_get_files_of_their_own(cache, monkeypatch):
    assert [compiles(2), compiles(2.5), compiles(2)] == [True, True, False]
    monkeypatch.setattr(numba.core.codegen.JITCPUCodegen, "magic_tuple", lambda self: ("another", "cpu", ""))
    assert compiles(2)
    assert len(list(cache.rglob("*.nbc"))) == 3


def test_a_full_disk_stops_nothing_and_leaves_nothing(cache, monkeypatch):
    def full(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert compiles()
    assert [path for path in cache.rglob("*") if path.is_file()] == []
