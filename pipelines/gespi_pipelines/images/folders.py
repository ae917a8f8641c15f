"""Images in a folder, labelled by the folders inside it."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path

from gespi_pipelines.images.decode import has_image_suffix
from gespi_pipelines.images.items import Item, some

logger = logging.getLogger("gespi_torch")


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "@eaDir")


def files_in(folder: Path) -> list[str]:
    """The visible files at any depth, in order."""
    top = str(folder.resolve())
    return list(_walk(top, (top,)))


def in_folder(folder: Path, files: list[str]) -> list[Item]:
    top = str(folder.resolve())
    labelled, loose = [], []
    for path in filter(has_image_suffix, files):
        parts = path[len(top) :].lstrip(os.sep).split(os.sep)  # noqa: PTH206
        if len(parts) > 1:
            labelled.append(Item(path, "/".join(parts), parts[0]))
        else:
            loose.append(Item(path, parts[0], None))
    if not labelled and not loose:
        raise ValueError(f"{folder} holds no images. Put each class's images in a folder inside it.")
    if labelled and loose:
        logger.warning("Passing over images that are in no class's folder: %s.", some(x.id for x in loose))
    if not loose and all(item.id.count("/") > 1 for item in labelled):
        first = labelled[0]
        logger.warning("Images lie deep, as %s does. Its class is taken to be %r.", first.id, first.label)
    classes = {item.label for item in labelled}
    if empty := [x.name for x in _visible(top) if x.is_dir() and x.name not in classes]:
        logger.warning("These folders of %s hold no images: %s.", folder, some(empty))
    return labelled or loose


def _visible(folder: str) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        kept = [entry for entry in entries if not is_hidden(entry.name)]
    return sorted(kept, key=lambda entry: entry.name)


def _walk(folder: str, above: tuple[str, ...]) -> Iterator[str]:
    """Links are followed, except back to a folder above."""
    for entry in _visible(folder):
        if not entry.is_dir():
            yield entry.path
        elif (real := os.path.realpath(entry.path)) not in above:
            yield from _walk(entry.path, (*above, real))
