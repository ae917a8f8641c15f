"""Images listed in a table of paths and labels."""

import collections
import os
import unicodedata
from pathlib import Path

import numpy as np

from gespi_pipelines.images.decode import has_image_suffix
from gespi_pipelines.images.items import Collection, Item, some
from gespi_torch.files import PathLike, Reading, Table, columns, listed, names, read_table

_PATHS = ("path", "image path", "file path", "filepath", "file name", "filename", "file", "image")


def read_rows(
    source: Path, path_column: str | None, label_column: str | None, root: PathLike | None
) -> Collection:
    table = read_table(source)
    if any(map(has_image_suffix, table.columns)):  # among words alone, a row of data passes for a header
        table = read_table(source, Reading(header=False))
    elif len(table.columns) == 1 and has_image_suffix(table.columns[0].split()[0]):  # "a.jpg n01440764"
        table = read_table(source, Reading(header=False, separator=" "))
    disk = _Disk(Path(source.parent if root is None else root).expanduser().resolve())
    paths = _paths(table, disk) if path_column is None else table.column(path_column)
    labels = _labels(table, paths) if label_column is None else table.column(label_column)
    texts = table.text(paths)
    items = [disk.locate(text) for text in texts]
    exists = np.array([os.path.isfile(item.path) for item in items])  # noqa: PTH113
    if not exists.any():
        raise ValueError(
            f"None of the images of {source} exists: the first would be {items[0].path}. "
            "Say where the paths start with --root."
        )
    # Among ids without extensions, one whose file is missing is reported when it is read, as any other is.
    has_suffix = np.array([has_image_suffix(text) for text in texts])
    is_path = exists | (has_suffix if has_suffix.any() else texts != "")
    table.refuse(~is_path, paths, "is no image's path", "Give one, or remove the row.")
    repeated = np.ones(len(items), bool)
    repeated[np.unique([item.path for item in items], return_index=True)[1]] = False
    table.refuse(repeated, paths, "is listed before", "Remove the repeat: an image must count once.")
    if labels is not None:
        table.refuse(table.text(labels) == "", labels, "is no label", "Give a label, or remove the row.")
        items = [Item(x.path, x.id, label) for x, label in zip(items, table.labels(labels), strict=True)]
    return Collection(source, items, accounts=(table.account(paths, labels),))


class _Disk:
    """Finds the files that a table names, from the folder where its paths start."""

    def __init__(self, start: Path) -> None:
        self._start = start
        self._stems: dict[str, dict[str, list[str]]] = {}

    def locate(self, text: str) -> Item:
        """The table may come from Windows, spell accents unlike the disk, or leave the extension out."""
        name = unicodedata.normalize("NFC", text.replace("\\", "/"))
        spellings = (text, name, unicodedata.normalize("NFD", name))
        paths = [str(self._start / os.path.expanduser(x)) for x in spellings]  # noqa: PTH111
        path = next(filter(os.path.isfile, paths), None) or self._completed(paths[1])
        return Item(os.path.realpath(path) if ".." in path else path, name, None)

    def has(self, text: str) -> bool:
        path = self.locate(text).path
        return has_image_suffix(path) and os.path.isfile(path)  # noqa: PTH113

    def _completed(self, path: str) -> str:
        folder, stem = os.path.split(path)
        if folder not in self._stems:
            self._stems[folder] = collections.defaultdict(list)
            names = sorted(os.listdir(folder)) if os.path.isdir(folder) else []  # noqa: PTH112, PTH208
            for name in filter(has_image_suffix, names):
                self._stems[folder][unicodedata.normalize("NFC", name.rpartition(".")[0])].append(name)
        found = self._stems[folder].get(stem, [])
        if len(found) > 1:
            raise ValueError(f"{path} could be {some(found)}. Give its extension in the table.")
        return str(Path(folder, found[0])) if found else path


def _paths(table: Table, disk: _Disk) -> str:
    samples = {column: table.sample(column) for column in table.columns}
    for is_image in (has_image_suffix, disk.has):
        found = [column for column, texts in samples.items() if 2 * sum(map(is_image, texts)) > len(texts)]
        if is_image is not has_image_suffix:  # a label 3 is no name of 3.png
            found = [x for x in found if x not in columns.label_columns(table) and not names.is_index(x)]
        if found:
            break
    if len(found) == 1:
        return found[0]
    if (named := table.find(*_PATHS)) is not None and (named in found or not found):
        return named
    fault = "several columns" if found else "no column"
    raise ValueError(
        f"{table.name} has {fault} of image paths among {listed(table.columns)}. Choose with --path-column"
        + ("." if found else ", and say where the images are with --root.")
    )


def _labels(table: Table, paths: str) -> str | None:
    if (named := columns.label_column(table)) is not None:
        return named
    others = [x for x in table.columns if x != paths and not names.is_index(x) and not names.is_id(x)]
    if len(others) > 1:
        raise ValueError(
            f"{table.name} could have its labels in {listed(others)}. Choose with --label-column."
        )
    return others[0] if others else None
