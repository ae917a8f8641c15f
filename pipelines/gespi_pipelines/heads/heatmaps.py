"""Where in an image a head finds a concept."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from gespi_pipelines.heads.concepts import Concept, ConceptsArgument, concepts_of, directions_of
from gespi_pipelines.heads.decomposition import Decomposition
from gespi_pipelines.heads.measures import heads_named
from gespi_pipelines.heads.towers import tower_of
from gespi_pipelines.images.batches import every_batch
from gespi_pipelines.images.collection import Images, find_images
from gespi_pipelines.images.items import Collection
from gespi_pipelines.images.loading import ModelArgument, model_and_images
from gespi_pipelines.images.model import Model
from gespi_pipelines.images.task import require_finite
from gespi_torch.core import choose_device
from gespi_torch.plots import heatmaps_figure

_BATCH, _MOST_PANELS = 16, 200


@dataclass(frozen=True)
class _Heat:
    maps: Tensor
    colours: Tensor  # the images as the model sees them


def head_heatmaps(
    images: Images,
    model: ModelArgument = "ViT-L-14",
    *,
    concepts: ConceptsArgument,
    preprocess: Any = None,
    device: str = "auto",
) -> Tensor:
    """Each patch's contribution, through each head, to the cosine between image and concept.

    The mean of a heatmap's absolute values is the score that `score_heads` gives by default. The arguments
    are as there.

    Returns:
        `[images, concepts, layers, heads, rows, columns]`, on the CPU.
    """
    loaded, collection = model_and_images(model, preprocess, _listed(images))
    return _heatmaps(collection, loaded, concepts_of(loaded, concepts), device).maps


def plot_heatmaps(
    images: Images,
    model: ModelArgument = "ViT-L-14",
    *,
    concepts: ConceptsArgument,
    heads: str | Sequence[str],
    preprocess: Any = None,
    device: str = "auto",
) -> Figure:
    """Draw `head_heatmaps` over the images as the model sees them, as `gespi heatmap` does.

    There is a row for each image, and a column for each concept and each of `heads`, such as "L22H6".
    A column has one colour scale, so that its images can be compared.
    """
    loaded, collection = model_and_images(model, preprocess, _listed(images))
    tower, meanings = tower_of(loaded), concepts_of(loaded, concepts)
    places = heads_named(heads, len(tower.layers), tower.heads)
    panels = len(collection.items) * len(meanings) * len(places)
    if not 0 < panels <= _MOST_PANELS:
        raise ValueError(f"That makes {panels:,} heatmaps. Choose images and heads for 1 to {_MOST_PANELS}.")
    heat = _heatmaps(collection, loaded, meanings, device)
    columns = [
        (f"L{layer}H{head}", name, heat.maps[:, concept, layer, head].numpy())
        for concept, name in enumerate(meanings)
        for layer, head in places
    ]
    return heatmaps_figure([Path(item.path).name for item in collection.items], heat.colours.numpy(), columns)


def _listed(images: Images) -> Images:
    """Unlike the images of a test, a list of these may repeat one, or mix files with Pillow images."""
    is_list = isinstance(images, list | tuple) and len(images) > 0
    if not is_list or not all(isinstance(x, str | os.PathLike | Image.Image) for x in images):
        return images
    each = [find_images(image).items for image in images]
    items = [
        item if not isinstance(image, Image.Image) else replace(item, path=f"image {number}")
        for number, (image, found) in enumerate(zip(images, each, strict=True))
        for item in found
    ]
    return Collection("the images", items)


def _heatmaps(collection: Collection, model: Model, concepts: Mapping[str, Concept], device: str) -> _Heat:
    chosen = choose_device(device)
    decompose, maps, colours = None, [], []
    with model.on(chosen):
        for batch in every_batch(collection, model, chosen, _BATCH):
            pixels = model.pixels(batch.images, chosen)
            decompose = decompose or Decomposition(model, directions_of(model, concepts, pixels))
            terms = decompose(pixels)
            require_finite(terms.cosines, batch.paths)
            decompose.check(terms)
            maps.append(decompose.on_grid(terms.heads, pixels).cpu())
            colours.append(model.colours(pixels).cpu())
    return _Heat(torch.cat(maps), torch.cat(colours))
