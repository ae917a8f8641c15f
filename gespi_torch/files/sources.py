"""A user's file as bytes or text: on disk or piped in, plain or packed, in any encoding."""

import codecs
import contextlib
import io
import logging
import os
import sys
import zipfile
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

from gespi_torch.files import limits, packing
from gespi_torch.files.atomic import PathLike

_BLOCK, _EARLY_BYTES, _START_BYTES = 1 << 18, 1 << 22, 4096
_LAYERS = 3  # as in a gzipped file within .tar.gz
_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1258), 874, 932, 949, 950)] + ["gbk"]


@contextlib.contextmanager
def parsing(name: str, kind: str) -> Iterator[None]:
    """Around another library's parser, which may meet a damaged file with any exception at all."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, GeneratorExit, limits.LimitError):
        raise
    except BaseException as error:  # a library in Rust panics with no Exception
        reason = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise ValueError(f"{name} is damaged, or is not {kind} ({reason}). Save it again.") from None


class Source:
    """A file that can be opened again and again. A pipe is read once and kept."""

    def __init__(self, path: PathLike, *, most: int | None = None, encoding: str | None = None) -> None:
        most = most or limits.FILE_BYTES
        piped = os.fspath(path) == "-"
        self.name = "standard input" if piped else os.fspath(path)
        self.path = Path(path)
        self.suffix = packing.inner_suffix(self.path.name)
        self._given_encoding = encoding
        self._kept: bytes | None = None
        self._layers: list[packing.Packing] = []
        if piped:
            self._kept = self._drain(sys.stdin.buffer, most)
        elif not self.path.is_file():
            with self.path.open("rb") as pipe:
                self._kept = self._drain(pipe, most)
        self.size = self.path.stat().st_size if self._kept is None else len(self._kept)
        limits.check_bytes(self.name, self.size, most)
        self.start = self.read(_START_BYTES)
        stored_size = self.size
        for _ in range(_LAYERS):
            self._unpack(stored_size, most)
        self.is_plain_file = self._kept is None and not self._layers

    def _drain(self, stream: BinaryIO, most: int) -> bytes:
        kept = io.BytesIO()
        while block := stream.read(_BLOCK):
            limits.check_bytes(self.name, kept.tell() + len(block), most)
            kept.write(block)
        return kept.getvalue()

    def _unpack(self, stored_size: int, most: int) -> None:
        """Takes off one layer of packing, if there is one."""
        with self.open() as stream, parsing(self.name, "an archive"):
            layer = packing.find_packing(self.start, stream)
        if layer is None:
            return
        limits.check_unpacked(self.name, layer.size, stored_size, most)
        # Counted and thrown away, since a size that is recorded may be false, or wrap round at 4 GiB.
        size = 0
        with self.open() as raw, parsing(self.name, layer.kind), layer.open(raw) as stream:
            while block := stream.read(_BLOCK):
                size += len(block)
                packed = stored_size if self._layers or layer.size else raw.tell() + _BLOCK
                limits.check_unpacked(self.name, size, packed, most)
        self._layers.append(layer)
        if not layer.is_quick:
            self._kept, self._layers = self.read(), []
        if layer.member:
            self.suffix = packing.inner_suffix(layer.member)
        self.size = size
        self.start = self.read(_START_BYTES)

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        with contextlib.ExitStack() as opened:
            raw = self.path.open("rb") if self._kept is None else io.BytesIO(self._kept)
            stream = opened.enter_context(raw)
            for layer in self._layers:
                stream = opened.enter_context(layer.open(stream))
            yield stream

    def read(self, count: int | None = None) -> bytes:
        with self.open() as stream:
            return stream.read(count)

    @cached_property
    def _entries(self) -> list[zipfile.ZipInfo]:
        if not self.start.startswith(packing.ZIP_MARKS):
            return []
        with self.open() as stream, parsing(self.name, "a zip archive"):
            return zipfile.ZipFile(stream).infolist()

    @property
    def inner_size(self) -> int:
        """Of all the members of a zip archive, which .npz, .pt and .xlsx all are."""
        return sum(entry.file_size for entry in self._entries)

    @cached_property
    def members(self) -> list[str]:
        """The names in a zip archive, once its size has been checked."""
        limits.check_unpacked(self.name, self.inner_size, self.size, limits.FILE_BYTES)
        return [entry.filename for entry in self._entries]

    @cached_property
    def encoding(self) -> str:
        """The form of Unicode that the file shows itself to be; else what was given, or a Windows code page.

        Accents in a code page are next to never valid UTF-8, so one `--encoding` serves a mixed pair.
        """
        given = self._checked_encoding()
        for marks, encoding in _MARKS:
            if self.start.startswith(marks):
                return encoding
        if given and given.startswith(("utf-16", "utf-32")):
            if b"\0" in self.start:
                return given if given.endswith("e") else f"{given}-le"
            given = None
        even, odd = (self.start[first::2].count(0) for first in (0, 1))
        if max(even, odd) > len(self.start) / 4 and min(even, odd) <= max(even, odd) / 10:
            return "utf-16-be" if even > odd else "utf-16-le"
        decoder = codecs.getincrementaldecoder("utf-8")()
        block, has_accents = b"", False
        try:
            with self.open() as stream:
                while block := stream.read(_BLOCK):
                    if b"\0" in block:
                        raise self._not_text()
                    if decoder.getstate()[0] or not block.isascii():
                        has_accents = True
                        decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return given or self._code_page(block or self.start)
        if given and has_accents and not given.startswith("utf-8"):
            logging.getLogger("gespi_torch").info("%s is UTF-8, and was read as that.", self.name)
        return given if given and not has_accents else "utf-8"

    def _checked_encoding(self) -> str | None:
        if not self._given_encoding:
            return None
        try:
            "".encode(self._given_encoding)
        except (LookupError, UnicodeError):
            raise ValueError(f"{self._given_encoding!r} is no encoding. Try utf-8 or cp1252.") from None
        return codecs.lookup(self._given_encoding).name

    @cached_property
    def early_encoding(self) -> str:
        """UTF-8 if the file begins as plain ASCII. It saves a pass over a large file, and may prove wrong."""
        start = self.read(_EARLY_BYTES)
        plain = len(start) == _EARLY_BYTES and start.isascii() and b"\0" not in start
        return "utf-8" if plain and not self._given_encoding else self.encoding

    def _code_page(self, block: bytes) -> str:
        import charset_normalizer

        lines = [line for line in block.splitlines() if not line.isascii()][:2000]
        broken = [line for line in lines if line.decode("utf-8", "ignore").encode() != line]
        if broken and 2 * len(broken) <= len(lines):
            raise ValueError(
                f"{self.name} is UTF-8 except for {broken[0].decode('utf-8', 'replace')!r:.80}. "
                "Type that line's accents again, and save it as UTF-8."
            )
        telling = b"\n".join(lines)
        matches = list(charset_normalizer.from_bytes(telling, cp_isolation=_CODE_PAGES))
        # A few accents fit many code pages equally well. Then the commonest is taken.
        fits = [x for x in matches if x.chaos <= matches[0].chaos + 0.05]
        western = not fits or any("cp1252" in x.could_be_from_charset for x in fits)
        encoding = "cp1252" if western else matches[0].encoding
        logging.getLogger("gespi_torch").info(
            "%s is not UTF-8, and was read as %s. If names look wrong, save it as UTF-8.", self.name, encoding
        )
        return encoding

    def _not_text(self, fault: str = "text, or is damaged") -> ValueError:
        return ValueError(f"{self.name} is not {fault}. Save it again as UTF-8.")

    def lines(self, *, early: bool = False) -> Iterator[str]:
        """Each line, ending in `\\n` whatever it ended in. With `early`, only the first will be wanted."""
        encoding = self.early_encoding if early else self.encoding
        with self.open() as raw, io.TextIOWrapper(raw, encoding) as stream:
            while line := self._decoded(stream.readline, limits.LINE_BYTES + 1):
                if len(line) > limits.LINE_BYTES:
                    limits.check_bytes(f"A line of {self.name}", len(line), limits.LINE_BYTES)
                yield line.lstrip("\ufeff").rstrip("\x1a")  # marks of joined files, and DOS's end

    def text(self) -> str:
        with self.open() as raw, io.TextIOWrapper(raw, self.encoding) as stream:
            return self._decoded(stream.read, -1).lstrip("\ufeff").rstrip("\x1a")

    def _decoded(self, read: Callable[[int], str], count: int) -> str:
        try:
            text = read(count)
        except UnicodeError:
            raise self._not_text(f"valid {self.encoding}") from None
        if "\0" in text:
            raise self._not_text()
        return text


def read_text(path: PathLike, *, most: int | None = None, encoding: str | None = None) -> str:
    """A text file of at most `most` bytes, without its byte-order mark and with `\\n` line ends."""
    return Source(path, most=most, encoding=encoding).text()
