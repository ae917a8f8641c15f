"""Images that a program holds: a Dataset, a DataLoader, tensors, Pillow images or a list of paths."""

import collections
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils import data

from gespi_pipelines.images.decode import content_digest, fetched, has_image_suffix
from gespi_pipelines.images.folders import files_in
from gespi_pipelines.images.items import Collection, Item, Store, some
from gespi_pipelines.images.labels import LABEL_KEYS, by_name, label_text, listed_labels
from gespi_pipelines.images.loaders import Spool, sampled, samples_of, unbatched
from gespi_torch.core import in_order, is_pandas, row_names

IMAGE_KEYS = ("pixel_values", "image", "img", "jpg", "jpeg", "png", "webp", "path")
_LABELS_CHECKED = 4  # against a dataset's own list of them
_LOOKED_AT = 32  # images, to tell colours from a model's input


def listed(
    source: Any,
    image_key: str | None,
    label_key: str | None,
    bit_depth: int | None,
    preprocessed: bool | None,
) -> Collection:
    name = f"the {type(source).__name__} of images"
    store = _Samples(_indexable(source), image_key, label_key)
    if not store.places:
        raise ValueError(f"The {type(source).__name__} of images is empty. Give at least one.")
    labels = store.labels()
    (first,) = store.first_images(1)
    if isinstance(first, str | os.PathLike):
        return Collection(name, _files(store.read(store.places), labels))
    items = [
        Item(f"image {x}", str(x), label, store, x) for x, label in zip(store.places, labels, strict=True)
    ]
    if preprocessed is None:
        preprocessed = bit_depth is None and _is_floats(first) and _are_normalised(store)
    return Collection(name, items, preprocessed=preprocessed)


def holds_floats(collection: Collection) -> bool:
    item = collection.items[0]
    return item.store is not None and _is_floats(next(item.store.read([item.place])))


def _is_floats(image: Any) -> bool:
    return isinstance(image, np.ndarray) and image.dtype.kind == "f"


def _are_normalised(store: "_Samples") -> bool:
    images = store.first_images(_LOOKED_AT)
    if not all(map(_is_floats, images)):
        return False
    least, most = min(x.min() for x in images), max(x.max() for x in images)
    if least >= -1e-3 and most > 1.001:
        raise ValueError(
            f"The first images are floats from {least:.3g} to {most:.3g}. Give find_images bit_depth=8 if "
            "they are colours up to 255, or preprocessed=True if they are ready for the model."
        )
    return bool(least < -1e-3)


def _files(paths: Iterable[Any], labels: list[str | None]) -> list[Item]:
    items = []
    for path, label in zip(paths, labels, strict=True):
        if not isinstance(path, str | os.PathLike):
            raise ValueError(
                "The images are a mixture of paths and others. Give only paths, or open them all."
            )
        name, place = Path(path), Path(path).expanduser().resolve()
        if not place.is_dir():
            items.append(Item(str(place), name.as_posix(), label))
            continue
        for file in filter(has_image_suffix, files_in(place)):
            items.append(Item(file, (name / Path(file).relative_to(place)).as_posix(), label or name.name))
    if not items:
        raise ValueError("The folders hold no images.")
    counts = collections.Counter(item.path for item in items)
    if twice := [path for path, count in counts.items() if count > 1]:
        raise ValueError(f"{twice[0]} is listed twice. Remove the repeat: an image must count once.")
    return items


class _Samples(Store):
    """Anything with `len` and `[]`. A DataLoader's own workers and `collate_fn` fetch its dataset's."""

    def __init__(self, source: Any, image_key: str | None, label_key: str | None) -> None:
        self._loader = source if isinstance(source, data.DataLoader) else None
        self._dataset = source if self._loader is None else source.dataset
        self._image_key, self._label_key = image_key, label_key
        self._first: list[Any] = []
        self.places = list(range(len(source))) if self._loader is None else sampled(source)

    def read(self, places: Sequence[int]) -> Iterator[Any]:
        return (self._image(sample) for sample in self._samples(places))

    def first_images(self, count: int) -> list[Any]:
        wanted = count if self._loader is None else _LOOKED_AT  # its workers start anew for each pass
        if places := self.places[len(self._first) : wanted]:
            self._first += self.read(places)
        return self._first[:count]

    def states(self, places: Sequence[int]) -> Iterator[list[Any]]:
        """Nothing but its content tells whether an image in memory has changed."""
        return ([content_digest(fetched(image)).hex()] for image in self.read(places))

    def labels(self) -> list[str | None]:
        """From the dataset's own list where it has one, which spares a pass over the images."""
        few = self.places[:: max(1, (len(self.places) - 1) // _LABELS_CHECKED)]
        seen = [self._label(sample) for sample in self._samples(few)]
        known = listed_labels(self._dataset, self._label_key)
        if known is not None and [label_text(known[place]) for place in few] == seen:
            labels = [label_text(known[place]) for place in self.places]
        elif not any(seen) and not isinstance(self._dataset, list | tuple):
            labels = [None] * len(self.places)
        else:
            labels = [self._label(sample) for sample in self._samples(self.places)]
        return by_name(labels, self._dataset, self.places, self._label_key)

    def _samples(self, places: Sequence[int]) -> Iterator[Any]:
        if self._loader is None:
            return (self._dataset[place] for place in places)
        old = self._loader
        has_own_batches = old.batch_size is None and old.batch_sampler is not None
        size = 16 if has_own_batches else old.batch_size
        loader = data.DataLoader(
            old.dataset, size, sampler=places, num_workers=old.num_workers, collate_fn=old.collate_fn,
            worker_init_fn=old.worker_init_fn, multiprocessing_context=old.multiprocessing_context,
            generator=torch.Generator("cpu"),  # or it would draw a seed from the caller's random numbers
        )  # fmt: skip
        return unbatched(loader)

    def _image(self, sample: Any) -> Any:
        if isinstance(sample, Mapping) and not {"bytes", "path"} <= set(sample):
            sample = sample[_key(sample, self._image_key, IMAGE_KEYS, "path_column")]
        elif isinstance(sample, tuple | list) and sample:
            sample = sample[0]
        if isinstance(sample, Mapping) and {"bytes", "path"} <= set(sample):  # not decoded by `datasets`
            sample = sample["bytes"] or sample["path"]
        if isinstance(sample, Tensor):
            sample = sample.detach().cpu()
            return (sample.float() if sample.is_floating_point() else sample).numpy()
        if not isinstance(sample, str | os.PathLike | bytes | Image.Image | np.ndarray):
            raise ValueError(
                f"A {type(sample).__name__} is no image. Give paths, Pillow images, tensors or arrays."
            )
        return sample

    def _label(self, sample: Any) -> str | None:
        if isinstance(sample, Mapping) and (self._label_key or set(sample) & set(LABEL_KEYS)):
            return label_text(sample[_key(sample, self._label_key, LABEL_KEYS, "label_column")])
        return label_text(sample[1]) if isinstance(sample, tuple | list) and len(sample) > 1 else None


def _key(sample: Mapping[str, Any], given: str | None, usual: Sequence[str], keyword: str) -> str:
    for key in usual if given is None else [given]:
        if key in sample:
            return key
    raise ValueError(f"The samples have the keys {some(sample)}. Choose one with find_images({keyword}=).")


def _indexable(source: Any) -> Any:
    if isinstance(source, Image.Image | bytes):
        return [source]
    if isinstance(source, Tensor | np.ndarray) and source.ndim in (2, 3):
        is_one = source.ndim == 2 or source.shape[-1] == 3 or source.shape[0] == 3
        return [source] if is_one else source
    if isinstance(source, tuple) and len(source) == 2 and _are_labels(source[1], source[0]):
        images, labels = source
        labels = in_order("labels", labels, "images", row_names(images))
        return list(zip(_indexable(images) if is_pandas(images) else images, labels, strict=True))
    if isinstance(source, data.DataLoader):
        if not isinstance(source.dataset, data.IterableDataset):
            return source
        with torch.random.fork_rng(devices=[]):
            return Spool(unbatched(source), source.dataset)
    if isinstance(source, Mapping) and set(source) & set(IMAGE_KEYS):  # columns, as a slice of a dataset
        return list(samples_of(source))
    if isinstance(source, Mapping):
        return [(image, label) for label, own in source.items() for image in _of_one_class(own)]
    if is_pandas(source):  # whose [] goes by the index
        return source.tolist() if source.ndim == 1 else source.to_dict("records")
    has_places = hasattr(source, "__len__") and hasattr(source, "__getitem__")
    if has_places and not isinstance(source, data.IterableDataset):
        return source
    if isinstance(source, Iterable):
        return Spool(source, source)
    raise ValueError(
        f"A {type(source).__name__} holds no images. Give a path, a Dataset with a length, a DataLoader, a "
        "tensor, or a list of paths or images."
    )


def _of_one_class(images: Any) -> Iterable[Any]:
    if isinstance(images, data.Dataset) or hasattr(images, "with_format"):
        raise ValueError("The images are a dictionary of datasets. Give one split.")
    return [images] if isinstance(images, str | os.PathLike) else _indexable(images)


def _are_labels(labels: Any, images: Any) -> bool:
    """Whether a pair is (images, labels), and not two images."""
    if isinstance(labels, str | bytes) or not hasattr(labels, "__len__") or isinstance(images, str | bytes):
        return False
    is_flat = getattr(labels, "ndim", 1) == 1 and all(isinstance(x, str) or np.ndim(x) == 0 for x in labels)
    is_pair = isinstance(labels, tuple) and isinstance(images, tuple)
    return is_flat and not is_pair and hasattr(images, "__len__") and len(images) == len(labels)
