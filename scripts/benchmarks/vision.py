"""What `gespi scores` costs beyond the model itself. The weights are random, which changes no timing."""

import io
import json
import logging
import tarfile
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import safetensors.torch
import torch
from PIL import Image
from sklearn.datasets import load_sample_image
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.measure import race, table
from gespi_pipelines.clip import score_images
from gespi_pipelines.images import load_model
from gespi_pipelines.images.model import Model
from gespi_torch.core.devices import choose_device

CLASSES = ("china", "flower")


def save_clip(folder: Path, architecture: str, changes: dict | None = None) -> Path:
    """The image tower is the real one. The text tower, which runs once, is cut to a layer."""
    import open_clip

    config = open_clip.get_model_config(architecture) | {"text_cfg": {"width": 64, "heads": 1, "layers": 1}}
    config |= changes or {}
    folder.mkdir()
    (folder / "open_clip_config.json").write_text(json.dumps({"model_cfg": config}))
    safetensors.torch.save_file(open_clip.CLIP(**config).state_dict(), folder / "open_clip_model.safetensors")
    return folder


def save_images(folder: Path, count: int, size: tuple[int, int]) -> Path:
    for name in CLASSES:
        (folder / name).mkdir(parents=True)
        Image.fromarray(load_sample_image(f"{name}.jpg")).resize(size).save(first := folder / name / "0.jpg")
        for number in range(1, count // len(CLASSES)):
            (folder / name / f"{number}.jpg").hardlink_to(first)
    return folder


def save_shards(images: Path) -> dict[str, Path]:
    """The folder's images as Parquet, in one row group, and as a WebDataset tar."""
    files = sorted(images.glob("*/*.jpg"))
    shards = {"Parquet": images.with_suffix(".parquet"), "WebDataset tar": images.with_suffix(".tar")}
    columns = {"image": [{"bytes": x.read_bytes()} for x in files], "label": [x.parent.name for x in files]}
    pq.write_table(pa.table(columns), shards["Parquet"], use_dictionary=False, write_batch_size=16)
    with tarfile.open(shards["WebDataset tar"], "w") as tar:
        for number, file in enumerate(files):
            for kind, content in (("jpg", file.read_bytes()), ("cls", file.parent.name.encode())):
                member = tarfile.TarInfo(f"{number}.{kind}")
                member.size = len(content)
                tar.addfile(member, io.BytesIO(content))
    return {"Folder": images, **shards}


def sample_pixels(model: Model, count: int, device: torch.device) -> torch.Tensor:
    assert model.prepare is not None
    prepared = model.prepare(Image.fromarray(load_sample_image("china.jpg")))
    return model.pixels(torch.from_numpy(np.stack([prepared] * count)), device)


def _scores(model: Model, folder: Path, device: torch.device) -> Iterator[list[str]]:
    from torchvision.datasets import ImageFolder

    size, batches = (16, 2) if device.type == "cpu" else (128, 32)
    images = save_images(folder, size * batches, (500, 375))
    pixels = sample_pixels(model, size, device)
    ready = TensorDataset(pixels.cpu().repeat(batches, 1, 1, 1), torch.arange(size * batches) % 2)
    sources = {
        **save_shards(images),
        "Dataset": ImageFolder(images),
        "DataLoader of tensors": DataLoader(ready, size),
    }

    def bare() -> None:
        with model.on(device):
            for _ in range(batches):
                model.run(pixels)

    options: dict[str, Any] = {"classes": CLASSES, "batch_size": size, "device": str(device)}
    pipelines = [partial(score_images, source, model, **options) for source in sources.values()]
    plain, *others = race(bare, *pipelines, rounds=2)
    for name, whole in zip(sources, others, strict=True):
        yield [
            name,
            *(f"{size * batches / elapsed:,.1f}" for elapsed in (plain, whole)),
            f"{plain / whole:.0%}",
        ]


def main(device: str) -> None:
    logging.getLogger("gespi_torch").setLevel(logging.ERROR)  # random weights are right only by chance
    with tempfile.TemporaryDirectory() as scratch:
        model = load_model(save_clip(Path(scratch, "model"), "ViT-B-32"))
        table(
            "gespi scores with ViT-B-32, from JPEG images of 500 x 375 to a score file, in images a second",
            ["Images", "Bare model", "score_images", "Share"],
            _scores(model, Path(scratch, "images"), choose_device(device)),
        )
