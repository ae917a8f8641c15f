"""Finding images and their labels, in whatever the user has."""

import collections
import itertools
import os
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gespi_pipelines.images import memory, shards
from gespi_pipelines.images.decode import has_image_suffix
from gespi_pipelines.images.folders import files_in, in_folder
from gespi_pipelines.images.items import Collection, Item, some
from gespi_pipelines.images.labels import label_text
from gespi_pipelines.images.model import Model
from gespi_torch.core import in_order, row_names, whole
from gespi_torch.files import PathLike

Images = Any  # whatever `find_images` takes or returns


def find_images(
    source: Images,
    *,
    per_class: int | None = None,
    path_column: str | None = None,
    label_column: str | None = None,
    root: PathLike | None = None,
    labels: Any = None,
    label_names: Sequence[str] | Mapping[Any, str] | None = None,
    bit_depth: int | None = None,
    preprocessed: bool | None = None,
) -> Collection:
    """List the images to score. Give the result to `score_images` or `score_heads` in place of `source`.

    Args:
        source: On disk: a folder of class folders or of unlabelled images, a table of paths and labels, or
            Parquet files with image bytes or WebDataset tars (one, a list, a folder or a pattern). In memory:
            a Dataset, a DataLoader, a tensor, or any iterable of paths, Pillow images or arrays, each alone,
            in a pair with its label, or in a dictionary; or a dictionary from labels to such images.
        per_class: Take only the first so many of each class, in the order of their names or rows.
        path_column, label_column: The columns or keys of the images and labels, if not the usual ones.
        root: Where a table's relative paths start. By default, in the table's own folder.
        labels: A label for each image, in place of their own.
        label_names: Names for numbered labels: a list from 0, or a dictionary.
        bit_depth: The bits in use in images of more than 8, such as 12. By default, 16.
        preprocessed: Whether float arrays are ready for the model. By default they are if the first ones have
            negative values, and are colours from 0 to 1 if they lie within those.
    """
    if bit_depth is not None and not 1 <= (bit_depth := whole("bit_depth", bit_depth)) <= 32:
        raise ValueError(f"bit_depth must be from 1 to 32, not {bit_depth}.")
    if isinstance(source, Collection):
        found = source
    elif files := shards.named_by(source):
        found = _in_shards(files, path_column, label_column, root)
    elif isinstance(source, str | os.PathLike) and (matches := _matches(source)):
        found = replace(memory.listed(matches, None, None, None, None), source=str(source))
    elif isinstance(source, str | os.PathLike):
        found = _on_disk(Path(source), path_column, label_column, root)
    else:
        found = memory.listed(source, path_column, label_column, bit_depth, preprocessed)
    if preprocessed and not found.preprocessed:
        raise ValueError(f"{found.source} holds image files, which cannot be preprocessed tensors.")
    items = found.items
    if labels is not None:
        items = _relabelled(found, in_order("labels", labels, "the images", row_names(source)))
    if label_names is not None:
        items = _named(items, label_names)
    items = _tidied(found.source, items)
    if per_class is not None:
        most = whole("per_class", per_class, least=1)
        places: dict[str | None, Iterator[int]] = collections.defaultdict(itertools.count)
        items = [item for item in items if next(places[item.label]) < most]
    return replace(found, items=items, bit_depth=bit_depth or found.bit_depth)


def as_collection(images: Images, model: Model) -> Collection:
    """A model that came without its preprocessing can only take tensors as they are."""
    if isinstance(images, Collection):
        return images
    found = find_images(images)
    if model.prepare is None and memory.holds_floats(found):
        return replace(found, preprocessed=True)
    return found


def _matches(pattern: PathLike) -> list[Path]:
    """The images and folders that a pattern names, unless it is a path."""
    paths = [] if Path(pattern).exists() else shards.expanded(str(pattern))
    return [path for path in paths if path.is_dir() or (path.is_file() and has_image_suffix(path.name))]


def _on_disk(
    source: Path, path_column: str | None, label_column: str | None, root: PathLike | None
) -> Collection:
    if not source.exists():
        raise ValueError(f"{source} does not exist. Give a folder of images, or a table of paths and labels.")
    if source.is_dir():
        files = files_in(source)
        if not any(map(has_image_suffix, files)) and (found := shards.of_one_split(source, files)):
            return replace(_in_shards(found, path_column, label_column, root), source=source)
        if (path_column, label_column, root) != (None, None, None):
            raise ValueError(f"{source} is a folder, so it has no columns and needs no root. Remove them.")
        return Collection(source, in_folder(source, files))
    if has_image_suffix(source.name):
        return Collection(source, [Item(str(source.resolve()), source.name, None)])
    from gespi_pipelines.images.table import read_rows

    return read_rows(source, path_column, label_column, root)


def _in_shards(
    files: list[Path], image_column: str | None, label_column: str | None, root: PathLike | None
) -> Collection:
    if root is not None:
        raise ValueError(f"{files[0]} holds the images themselves, and needs no root. Remove it.")
    return shards.listed(files, image_column, label_column)


def _relabelled(found: Collection, labels: Any) -> list[Item]:
    labels = [label_text(label) for label in labels]
    if len(labels) != len(found.items):
        raise ValueError(f"There are {len(labels):,} labels for {len(found.items):,} images. Give one each.")
    return [replace(item, label=label) for item, label in zip(found.items, labels, strict=True)]


def _named(items: list[Item], label_names: Sequence[str] | Mapping[Any, str]) -> list[Item]:
    pairs = label_names.items() if isinstance(label_names, Mapping) else enumerate(label_names)
    names = {label_text(label): str(name) for label, name in pairs}
    if nameless := sorted({str(item.label) for item in items if item.label not in names}):
        raise ValueError(f"label_names has no name for the labels {some(nameless)}. A list counts from 0.")
    return [replace(item, label=names[item.label]) for item in items]


def _tidied(source: Path | str, items: list[Item]) -> list[Item]:
    labels = {item.label for item in items}
    if None in labels and len(labels) > 1:
        bare = next(item for item in items if item.label is None)
        raise ValueError(f"{bare.path} has no label, though other images have. Label it, or remove it.")
    # macOS spells accents with two code points, and Linux and Windows with one.
    composed = {label: label and unicodedata.normalize("NFC", label) for label in labels}
    spellings = collections.Counter(label.casefold() for label in set(composed.values()) if label)
    if twice := sorted(label for label, count in spellings.items() if count > 1):
        raise ValueError(f"{source} has labels that differ only in case: {some(twice)}. Spell each one way.")
    return [x if composed[x.label] == x.label else replace(x, label=composed[x.label]) for x in items]
