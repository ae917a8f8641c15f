"""Where in an image a head finds a concept."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from gespi_pipelines.heads.concepts import ConceptsArgument, concepts_of, directions_of
from gespi_pipelines.heads.decomposition import Decomposition
from gespi_pipelines.heads.towers import Tower, tower_of
from gespi_pipelines.images.decode import as_rgb, read_image
from gespi_pipelines.images.loading import as_model
from gespi_pipelines.images.model import Model
from gespi_pipelines.images.task import require_finite
from gespi_torch.core.devices import choose_device
from gespi_torch.files.atomic import PathLike
from gespi_torch.plots.style import finish, new_figure, one_line

Picture = PathLike | Image.Image
Pictures = Picture | Sequence[Picture]
_BATCH, _MOST_PANELS, _PANEL_INCHES = 16, 200, 2.2


def head_heatmaps(
    images: Pictures,
    model: PathLike | Model = "ViT-L-14",
    *,
    concepts: ConceptsArgument,
    device: str = "auto",
) -> Tensor:
    """Each patch's contribution, through each head, to the cosine between image and concept.

    The mean of a heatmap's absolute values is the score that `score_heads` gives.

    Args:
        images: Image files or Pillow images.
        model, concepts: As in `score_heads`.

    Returns:
        `[images, concepts, layers, heads, rows, columns]`, on the CPU.
    """
    loaded = as_model(model)
    return _heatmaps(_listed(images), loaded, concepts, device)[0]


def plot_heatmaps(
    images: Pictures,
    model: PathLike | Model = "ViT-L-14",
    *,
    concepts: ConceptsArgument,
    heads: str | Sequence[str],
    device: str = "auto",
) -> Figure:
    """Draw `head_heatmaps` over the images as the model sees them, as `gespi heatmap` does.

    There is a row for each image, and a column for each concept and each of `heads`, such as "L22H6".
    A column has one colour scale, so that its images can be compared.
    """
    loaded, pictures = as_model(model), _listed(images)
    places = [_place(head, tower_of(loaded)) for head in ([heads] if isinstance(heads, str) else heads)]
    columns = [(*concept, *x) for concept in enumerate(concepts_of(loaded, concepts)) for x in places]
    if not 0 < (panels := len(pictures) * len(columns)) <= _MOST_PANELS:
        raise ValueError(f"That makes {panels:,} heatmaps. Choose images and heads for 1 to {_MOST_PANELS}.")
    heat, seen = (x.numpy() for x in _heatmaps(pictures, loaded, concepts, device))
    figure = new_figure(_PANEL_INCHES * len(pictures) + 0.9, _PANEL_INCHES * (len(columns) + 1))
    grid = figure.subplots(
        len(pictures), len(columns) + 1, squeeze=False, subplot_kw={"xticks": [], "yticks": []}
    )
    square = (0, 1, 1, 0)
    aspect = seen.shape[1] / seen.shape[2]
    for axes, name, colours in zip(grid[:, 0], _names(pictures), seen, strict=True):
        axes.imshow(colours, extent=square, aspect=aspect)
        axes.set_ylabel(one_line(Path(name).name, 28), fontsize=9)
    for column, (concept, name, layer, head) in zip(grid.T[1:], columns, strict=True):
        maps = heat[:, concept, layer, head]
        most = float(np.abs(maps).max()) or 1.0
        for axes, colours, values in zip(column, seen, maps, strict=True):
            shown = axes.imshow(
                values,
                "RdBu_r",
                vmin=-most,
                vmax=most,
                extent=square,
                aspect=aspect,
                interpolation="bilinear",
            )
            axes.imshow(colours.mean(-1), "gray", vmin=0, vmax=1, alpha=0.3, extent=square, aspect=aspect)
        column[0].set_title(f"L{layer}H{head}: {one_line(name, 22)}", fontsize=9)
        bar = figure.colorbar(shown, column[-1].inset_axes((0.15, -0.1, 0.7, 0.05)), orientation="horizontal")
        bar.set_ticks([-most, 0, most], labels=[f"{-most:.1e}", "0", f"{most:.1e}"], fontsize=8)
    return finish(figure)


def _listed(images: Pictures) -> list[Picture]:
    if not (pictures := [images] if isinstance(images, str | os.PathLike | Image.Image) else list(images)):
        raise ValueError("images is empty. Give at least one.")
    return pictures


def _names(pictures: Sequence[Picture]) -> list[str]:
    return [f"image {i}" if isinstance(x, Image.Image) else str(x) for i, x in enumerate(pictures)]


def _place(head: str, tower: Tower) -> tuple[int, int]:
    match = re.fullmatch("L([0-9]{1,6})H([0-9]{1,6})", str(head).upper())
    if not match or int(match[1]) >= len(tower.layers) or int(match[2]) >= tower.heads:
        last = f"L{len(tower.layers) - 1}H{tower.heads - 1}"
        raise ValueError(f"The model has no head {head!r}. Its heads run from L0H0 to {last}.")
    return int(match[1]), int(match[2])


def _open(picture: Picture) -> Image.Image:
    if isinstance(picture, Image.Image):
        return as_rgb(picture.copy())
    try:
        return read_image(picture)[0]
    except ValueError as error:
        raise ValueError(f"{picture} cannot be read: {error}. Give an image file.") from None


def _heatmaps(
    pictures: Sequence[Picture], model: Model, concepts: ConceptsArgument, device: str
) -> tuple[Tensor, Tensor]:
    """The heatmaps, and the images as the model sees them."""
    grid, meanings, chosen = tower_of(model).grid, concepts_of(model, concepts), choose_device(device)
    heat, seen = [], []
    with model.on(chosen):
        decompose = Decomposition(model, directions_of(model, meanings, chosen))
        for start in range(0, len(pictures), _BATCH):
            prepared = np.stack([model.prepare(_open(x)) for x in pictures[start : start + _BATCH]])
            pixels = model.pixels(torch.from_numpy(prepared), chosen)
            terms = decompose(pixels)
            require_finite(terms.cosines, _names(pictures)[start:])
            decompose.check(terms)
            heat.append(terms.heads[..., -math.prod(grid) :].unflatten(-1, grid).cpu())
            seen.append(model.colours(pixels).cpu())
    return torch.cat(heat), torch.cat(seen)
