"""JSON in a zip archive, also where it is packed with Zstandard, which `zipfile` reads from Python 3.14."""

import json
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any

import pyarrow as pa

from gespi_torch.files import JSON_BYTES, Source, check_bytes, parsing

_ZSTANDARD = 93
_LOCAL_HEADER = struct.Struct("<26xHH")  # it ends with the lengths of the name and of the extra field


def json_members(source: Source, names: Sequence[str]) -> Iterator[Any]:
    """The value of each member, one at a time. Of two members with one name, the later counts."""
    with source.open() as stream, zipfile.ZipFile(stream) as archive:
        for name in names:
            member, place = archive.getinfo(name), f"{source.name}, member {name!r:.80},"
            check_bytes(place, member.file_size, JSON_BYTES)
            with parsing(place, "JSON"):
                is_zstandard = member.compress_type == _ZSTANDARD
                value = json.loads(_unpacked(stream, member) if is_zstandard else archive.read(member))
            yield value


def _unpacked(stream: IO[bytes], member: zipfile.ZipInfo) -> bytes:
    stream.seek(member.header_offset)
    lengths = _LOCAL_HEADER.unpack(stream.read(_LOCAL_HEADER.size))
    stream.seek(member.header_offset + _LOCAL_HEADER.size + sum(lengths))
    packed = pa.BufferReader(stream.read(member.compress_size))
    content: bytes = pa.CompressedInputStream(packed, "zstd").read(member.file_size)
    if zlib.crc32(content) != member.CRC:
        raise zipfile.BadZipFile("its checksum is wrong")
    return content
