"""Files that hold many images: telling Parquet and tar from a table, and listing several as one."""

import glob
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from gespi_pipelines.images import parquet, tars
from gespi_pipelines.images.items import Collection, some

_RANGE = re.compile(r"\{(\d{1,7})\.\.(\d{1,7})\}")
_SPLIT = re.compile(r"(?<![a-z])(train|validation|valid|val|test)(?![a-z])")


def named_by(source: Any) -> list[Path]:
    """The shards that a path, a pattern or a list names. Empty, if it names something else."""
    if isinstance(source, list | tuple):
        are_paths = bool(source) and all(isinstance(x, str | os.PathLike) for x in source)
        names = [Path(x) for x in source] if are_paths else []
    elif isinstance(source, str | os.PathLike):
        names = [Path(source)] if os.path.exists(source) else expanded(str(source))  # noqa: PTH110
    else:
        names = []
    if not names or not _is_shard(names[0]):
        return []
    for name in names[1:]:
        if not _is_shard(name):
            fault = "is no tar, and no Parquet file of images" if name.exists() else "does not exist"
            raise ValueError(f"{name} {fault}. Give only shards that hold images.")
    if len({name.resolve() for name in names}) < len(names):
        raise ValueError("A shard is listed twice. Remove the repeat: an image must count once.")
    return names


def of_one_split(folder: Path, files: list[str]) -> list[Path]:
    found = [path for path in map(Path, files) if _is_shard(path)]
    names = (path.relative_to(folder.resolve()).as_posix().lower() for path in found)
    if len(splits := sorted({"+".join(_SPLIT.findall(name)) for name in names})) > 1:
        raise ValueError(
            f"{folder} has the shards of several splits: {some(splits)}. "
            f"Choose one with a pattern in quotes, such as '{folder}/**/{splits[-1]}*'."
        )
    return found


def listed(files: list[Path], image_column: str | None, label_column: str | None) -> Collection:
    """An image keeps its own name as its id, unless names repeat."""
    each = [
        (parquet if parquet.holds_images(file) else tars).listed(file.resolve(), image_column, label_column)
        for file in files
    ]
    source = files[0] if len(files) == 1 else f"{files[0]} with the other shards"
    if not (items := [item for shard in each for item in shard.items]):
        raise ValueError(f"{source} holds no images.")
    if len({item.id for item in items}) < len(items):
        top = os.path.commonpath([file.resolve().parent for file in files])
        items = [replace(item, id=item.path[len(top) :].lstrip(os.sep)) for item in items]
    return Collection(source, items, accounts=tuple(x for shard in each for x in shard.accounts))


def _is_shard(path: Path) -> bool:
    return path.is_file() and (tars.is_tar(path) or parquet.holds_images(path))


def expanded(pattern: str) -> list[Path]:
    """WebDataset's `{000..009}`, and the shell's `*`."""
    if span := _RANGE.search(pattern):
        numbers = (str(number).zfill(len(span[1])) for number in range(int(span[1]), int(span[2]) + 1))
        return [path for x in numbers for path in expanded(pattern.replace(span[0], x, 1))]
    if not re.search(r"[*?\[]", pattern):
        return [Path(pattern)]
    return sorted(Path(x) for x in glob.glob(pattern, recursive=True))  # noqa: PTH207
