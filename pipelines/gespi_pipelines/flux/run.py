"""Making the images that a folder lacks."""

import contextlib
import importlib.metadata
import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from gespi_pipelines.flux.classes import choose_classes
from gespi_pipelines.flux.folder import ImageFolder
from gespi_pipelines.flux.manifest import DEFAULT_TEMPLATE
from gespi_pipelines.flux.painter import NotFiniteError, Painter
from gespi_pipelines.flux.settings import Settings, checked_choices
from gespi_pipelines.flux.source import Source
from gespi_torch.core import choose_seed, one_of, progress_bar, require_extra, whole
from gespi_torch.files import PathLike
from gespi_torch.runs import Shard

logger = logging.getLogger("gespi_torch")
_WIDER = {"float16": "bfloat16", "bfloat16": "float32"}
Item = tuple[str, int]  # a class's folder, and an image's number


@dataclass(frozen=True)
class Generated:
    """What one call of `generate` did.

    Of this shard's images, it `made` some and `kept` those that were there. `missing` counts those that the
    folder still lacks: other shards' and any that a safety checker blanked. `classes` names each subfolder.
    """

    folder: Path
    classes: dict[str, str]
    seed: int
    made: int
    kept: int
    missing: int

    def __str__(self) -> str:
        rest = f"{self.missing:,} still missing" if self.missing else "none missing"
        return f"{self.folder}: {self.made:,} made, {self.kept:,} already there, {rest} (seed {self.seed})."


def generate(
    classes: Iterable[str] | Mapping[str, str] | None = None,
    *,
    out: PathLike,
    classes_file: PathLike | None = None,
    like: PathLike | None = None,
    preset: str | None = None,
    per_class: int = 2000,
    model: PathLike = "black-forest-labs/FLUX.1-dev",
    revision: str | None = None,
    template: str = DEFAULT_TEMPLATE,
    steps: int | None = None,
    guidance: float | None = None,
    width: int | None = None,
    height: int | None = None,
    seed: int | None = None,
    dtype: str = "bfloat16",
    batch_size: int = 1,
    offload: str = "none",
    device: str = "auto",
    shard: str | None = None,
    progress: bool = False,
) -> Generated:
    """Make `per_class` images of each class, as `out/<class>/<number>.png`, skipping those that are there.

    Give the classes in one of four ways: `classes` (names, or a mapping of folders to names), `classes_file`
    (one a line), `like` (a folder of class folders) or `preset="paper"`. `model` is a hub name or a folder.
    FLUX.1-dev (Black Forest Labs, 2024) gets the GESPI paper's 50 steps, guidance 3.5 and 1024 pixels;
    schnell 4 steps and no guidance; any other model its pipeline's defaults.

    Image k of a class starts from the noise of the seed (a + b k) mod 2^32, where a and the odd b come from
    `seed` and the class's folder name. So it does not depend on batches, shards or the other classes.
    `seed=None` takes the folder's seed, or draws one for a new folder.

    >>> generate(["husky", "wolf"], out="synthetic", per_class=100, seed=0).made  # doctest: +SKIP
    200
    >>> generate(["AC/DC", "AC:DC"], out="synthetic", model="flux")
    Traceback (most recent call last):
    ValueError: classes: 'AC/DC' and 'AC:DC' would share the folder 'AC_DC'. Rename one.
    """
    root, share = Path(out).expanduser(), Shard.of(shard)
    per_class, batch_size = whole("per_class", per_class, least=1), whole("batch_size", batch_size, least=1)
    choices = checked_choices(template, steps, guidance, width, height, dtype) | {"seed": choose_seed(seed)}
    names = choose_classes(root, classes, classes_file, like, preset, template)
    one_of("offload", offload, ("none", "model", "sequential"))
    require_extra("flux", "diffusers", "transformers", "accelerate", "PIL")
    with share.using(device) as chosen:
        source = Source.find(model, revision)
        folder = ImageFolder(root, names, Settings.of(source, choices), any_seed=seed is None)
        logger.info("Model: %s (weights %s).", source.name, folder.settings.fingerprint[:16])
        # Number by number, so that an unfinished run has about as many images of each class.
        mine = list(share.take((name, number) for number in range(per_class) for name in sorted(names)))
        wanted = [item for item in mine if not folder.has(*item)]
        made = _make(source, folder, wanted, batch_size, chosen, offload, progress) if wanted else 0
    kept = len(mine) - len(wanted)
    return Generated(root, names, folder.settings.seed, made, kept, folder.count_missing(per_class))


def _make(
    source: Source,
    folder: ImageFolder,
    wanted: list[Item],
    batch_size: int,
    device: torch.device,
    offload: str,
    progress: bool,
) -> int:
    if offload != "none" and device.type == "cpu":
        logger.warning("On the CPU there is nothing to offload, so offload has no effect.")
        offload = "none"
    prompts = sorted({folder.manifests[name].prompt for name, _ in wanted})
    made_with = {name: importlib.metadata.version(name) for name in ("torch", "diffusers", "transformers")}
    made_with["device"] = torch.cuda.get_device_name(device) if device.type == "cuda" else "cpu"
    logger.info("Loading it for %s image(s), with prompts such as %r.", len(wanted), prompts[0])
    made = 0
    with _explaining_memory(), torch.autocast(device.type, enabled=False):
        painter = Painter(source, folder.settings, prompts, device, offload)
        with progress_bar("Images", len(wanted), show=progress) as advance:
            for start in range(0, len(wanted), batch_size):
                batch = wanted[start : start + batch_size]
                images = _paint(painter, folder, batch)
                # Only settings that have made an image bind the folder: after NaN, dtype may still change.
                if start == 0 and not folder.claim():
                    images = _paint(painter, folder, batch)
                for item, image in zip(batch, images, strict=True):
                    if image is None:
                        logger.warning("The safety checker blanked %s; it is left out.", folder.path(*item))
                    else:
                        folder.save(*item, image, made_with)
                        made += 1
                advance(len(batch))
    return made


def _paint(painter: Painter, folder: ImageFolder, batch: list[Item]) -> list[np.ndarray | None]:
    prompts = [folder.manifests[name].prompt for name, _ in batch]
    try:
        return painter.paint(prompts, [folder.manifests[name].seed(number) for name, number in batch])
    except NotFiniteError:
        dtype = folder.settings.dtype
        mend = "Check"
        if dtype in _WIDER:
            mend = f"Try --dtype {_WIDER[dtype]} (in a new folder, if this one has images), or check"
        raise ValueError(
            f"The model gave NaN or infinity in {dtype}, in the batch that begins with "
            f"{folder.path(*batch[0])}. Nothing of that batch was saved. {mend} the model's weights."
        ) from None


@contextlib.contextmanager
def _explaining_memory() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise ValueError(
            "The GPU ran out of memory. Finished images are kept. Run again with a smaller --batch-size, "
            "with --offload model, or with --offload sequential, which needs least."
        ) from error
