"""The ways in which one file is compressed or archived."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import pyarrow as pa

ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
_SUFFIXES = re.compile(r"(\.(gz|bz2|xz|zst|lz4|zip|tar|tgz))+$")


@dataclass(frozen=True)
class Packing:
    """One layer round a file.

    Attributes:
        open: Gives the stream within a stream.
        is_quick: Whether the file can be unpacked again for each pass over it, rather than kept in memory.
        member, size: The name and size that an archive records for its one file.
    """

    kind: str
    open: Callable[[Any], Any]
    is_quick: bool = False
    member: str = ""
    size: int = 0


_COMPRESSIONS = {
    rb"\x1f\x8b": Packing("gzip", gzip.open, is_quick=True),
    rb"BZh[1-9]1AY&SY": Packing("bzip2", bz2.open),
    rb"\xfd7zXZ": Packing("xz", lzma.open),
    rb"\x28\xb5\x2f\xfd": Packing("zstd", lambda stream: pa.CompressedInputStream(stream, "zstd")),
    rb"\x04\x22\x4d\x18": Packing("lz4", lambda stream: pa.CompressedInputStream(stream, "lz4")),
}


def inner_suffix(name: str) -> str:
    """Of the file within.

    >>> inner_suffix("Scores.JSON.tar.gz")
    '.json'
    """
    return PurePosixPath(_SUFFIXES.sub("", name.lower())).suffix


def find_packing(start: bytes, stream: Any) -> Packing | None:
    """The outermost layer of a file that begins with `start`. An archive of several files is none."""
    for mark, packing in _COMPRESSIONS.items():
        if re.match(mark, start):
            return packing
    if start.startswith(ZIP_MARKS):
        entries = [x for x in zipfile.ZipFile(stream).infolist() if not x.is_dir() and _is_own(x.filename)]
        if len(entries) == 1 and not entries[0].filename.endswith(".npy"):  # that is an .npz
            name, size = entries[0].filename, entries[0].file_size
            return Packing("a zip archive", lambda x: zipfile.ZipFile(x).open(name), member=name, size=size)
    if start[257:262] == b"ustar":
        files = [x for x in tarfile.TarFile(fileobj=stream) if x.isfile() and _is_own(x.name)]
        if len(files) == 1:
            file = files[0]
            return Packing(
                "tar", lambda x: tarfile.TarFile(fileobj=x).extractfile(file), False, file.name, file.size
            )
    return None


def _is_own(name: str) -> bool:
    """Not one of the files that macOS adds."""
    return not PurePosixPath(name).name.startswith(("._", ".DS_Store"))
