"""WebDataset tars, in which `0001.jpg` has its label in `0001.cls` or `0001.json`; and tars of folders."""

import collections
import contextlib
import json
import lzma
import posixpath
import tarfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gespi_pipelines.images.decode import has_image_suffix
from gespi_pipelines.images.folders import is_hidden
from gespi_pipelines.images.items import Collection, Item, Store, file_state, some
from gespi_pipelines.images.labels import LABEL_KEYS, label_text

_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_LONGEST_NOTE = 1 << 20


@dataclass
class _Sample:
    """The members whose names agree up to the first dot, by what follows it."""

    images: dict[str, tarfile.TarInfo] = field(default_factory=dict)
    label: str | None = None


def is_tar(path: Path) -> bool:
    with path.open("rb") as file:
        return path.name.lower().endswith(_SUFFIXES) or file.read(262)[257:] == b"ustar"


def listed(path: Path, image_kind: str | None, label_kind: str | None) -> Collection:
    """Reads the headers and the labels. Unless the tar is compressed, it skips the images."""
    samples = collections.defaultdict[str, _Sample](_Sample)
    with _opened(path) as tar:
        for member in tar:
            name = posixpath.normpath(member.name)
            if not (member.isfile() or member.islnk()) or any(map(is_hidden, name.split("/"))):
                continue
            folder, base = posixpath.split(name)
            stem, _, kind = base.partition(".")
            sample = samples[posixpath.join(folder, stem)]
            if has_image_suffix(base):
                sample.images[kind] = tar.getmember(member.linkname) if member.islnk() else member
            elif (label := _label(path, tar, member, kind, label_kind)) is not None:
                sample.label = label if kind != "json" else sample.label or label
        tar.fileobj.seek(tar.offset)
        if tar.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):  # tarfile would just stop here
            raise tarfile.ReadError("it is cut short")
    if label_kind is not None and not any(sample.label for sample in samples.values()):
        raise ValueError(f"{path} has no .{label_kind} files, and no such key in .json files.")
    store, items = _Members(path), []
    for key, sample in samples.items():
        for kind, member in _images(path, key, sample, image_kind).items():
            store.sizes[member.offset_data] = member.size
            items.append(
                Item(f"{path}, {key}.{kind}", f"{key}.{kind}", sample.label, store, member.offset_data)
            )
    items.sort(key=lambda item: item.place)
    return Collection(path, items if any(item.label for item in items) else _labelled_by_folder(items))


class _Members(Store):
    """A member's place is where its bytes begin."""

    def __init__(self, path: Path) -> None:
        self._path, self._state = path, file_state(path)
        self.sizes: dict[int, int] = {}

    def states(self, places: Sequence[int]) -> list[list[Any]]:
        return [self._state] * len(places)

    def read(self, places: Sequence[int]) -> Iterator[bytes]:
        with _opened(self._path) as tar:
            for place in places:
                tar.fileobj.seek(place)
                yield tar.fileobj.read(self.sizes[place])


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with tarfile.open(path) as tar:
            yield tar
    except (tarfile.TarError, EOFError, OSError, KeyError, zlib.error, lzma.LZMAError) as error:
        reason = str(error).splitlines()[0].rstrip(":")
        raise ValueError(f"{path} is damaged, or is no tar ({reason}). Copy it again.") from None


def _label(path: Path, tar: Any, member: tarfile.TarInfo, kind: str, wanted: str | None) -> str | None:
    keys = LABEL_KEYS if wanted is None else (wanted,)
    if kind not in (*keys, "json") or member.size > _LONGEST_NOTE:
        return None
    try:
        text = tar.extractfile(member).read().decode("utf-8-sig")
        if kind != "json":
            return label_text(text)
        record = json.loads(text)
        found = [record[key] for key in keys if isinstance(record, dict) and key in record]
        return label_text(found[0]) if found else None
    except ValueError as error:
        raise ValueError(f"{path}, {member.name} gives no label: {error}") from None


def _images(path: Path, key: str, sample: _Sample, wanted: str | None) -> dict[str, tarfile.TarInfo]:
    if wanted is not None:
        if sample.images and wanted not in sample.images:
            raise ValueError(f"{path} has no {key}.{wanted}. That sample has {some(sample.images)}.")
        return {kind: member for kind, member in sample.images.items() if kind == wanted}
    if sample.label is not None and len(sample.images) > 1:
        raise ValueError(f"{path} has the images {some(sample.images)} of {key}. Choose with --path-column.")
    return sample.images


def _labelled_by_folder(items: list[Item]) -> list[Item]:
    """By the first folder in which the images' names differ, if each lies in one."""
    folders = [item.id.split("/")[:-1] for item in items]
    depth = len(posixpath.commonprefix(folders))
    if not all(len(names) > depth for names in folders):
        return items
    return [
        Item(x.path, x.id, names[depth], x.store, x.place) for x, names in zip(items, folders, strict=True)
    ]
