"""What the image pipelines cost beyond the model itself. The weights are random, which changes no timing."""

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

import gespi_torch as gt
from benchmarks.measure import in_fresh_process, race, table
from gespi_pipelines.clip import score_images
from gespi_pipelines.heads.held_out import HeldOut
from gespi_pipelines.heads.measures import Direct, Falls
from gespi_pipelines.images import load_model
from gespi_pipelines.images.model import Model
from gespi_torch.core.devices import choose_device

CLASSES = ("china", "flower")
TINY = {"vision_cfg": {"image_size": 224, "patch_size": 56, "layers": 1, "width": 64}}


def _save_clip(folder: Path, architecture: str, changes: dict | None = None) -> Path:
    """The image tower is the real one. The text tower, which runs once, is cut to a layer."""
    import open_clip

    config = open_clip.get_model_config(architecture) | {"text_cfg": {"width": 64, "heads": 1, "layers": 1}}
    config |= changes or {}
    folder.mkdir()
    (folder / "open_clip_config.json").write_text(json.dumps({"model_cfg": config}))
    safetensors.torch.save_file(open_clip.CLIP(**config).state_dict(), folder / "open_clip_model.safetensors")
    return folder


def _save_images(folder: Path, count: int, size: tuple[int, int]) -> Path:
    for name in CLASSES:
        (folder / name).mkdir(parents=True)
        Image.fromarray(load_sample_image(f"{name}.jpg")).resize(size).save(first := folder / name / "0.jpg")
        for number in range(1, count // len(CLASSES)):
            (folder / name / f"{number}.jpg").hardlink_to(first)
    return folder


def _save_shards(images: Path) -> dict[str, Path]:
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


def _pixels(model: Model, count: int, device: torch.device) -> torch.Tensor:
    assert model.prepare is not None
    prepared = model.prepare(Image.fromarray(load_sample_image("china.jpg")))
    return model.pixels(torch.from_numpy(np.stack([prepared] * count)), device)


def _scores(model: Model, folder: Path, device: torch.device) -> Iterator[list[str]]:
    from torchvision.datasets import ImageFolder

    size, batches = (16, 6) if device.type == "cpu" else (128, 32)
    images, pixels = _save_images(folder, size * batches, (500, 375)), _pixels(model, size, device)
    ready = TensorDataset(pixels.cpu().repeat(batches, 1, 1, 1), torch.arange(size * batches) % 2)
    sources = {
        **_save_shards(images),
        "Dataset": ImageFolder(images),
        "DataLoader of tensors": DataLoader(ready, size),
    }

    def bare() -> None:
        with model.on(device):
            for _ in range(batches):
                model.run(pixels)

    options: dict[str, Any] = {"classes": CLASSES, "batch_size": size, "device": str(device)}
    plain, *others = race(bare, *(partial(score_images, x, model, **options) for x in sources.values()))
    for name, whole in zip(sources, others, strict=True):
        yield [
            name,
            *(f"{size * batches / elapsed:,.1f}" for elapsed in (plain, whole)),
            f"{plain / whole:.0%}",
        ]


def _heads(name: str, model: Model, device: torch.device) -> list[str]:
    pixels = _pixels(model, 4 if device.type == "cpu" else 128, device)
    with model.on(device):
        directions = torch.eye(8, model.run(pixels[:1]).shape[1], device=device)
        one, eight = (Direct(model, directions[:count], signed=False, tokens="patches") for count in (1, 8))
        plain, *others = race(
            lambda: model.run(pixels), lambda: one(pixels, "float32"), lambda: eight(pixels, "float32")
        )
        falls = Falls(model, directions[:1], HeldOut(pixels[:1], model, "reference"), list(range(12)), 1)
        others += race(lambda: falls(pixels, "float32"), rounds=1)
    return [name, f"{len(pixels) / plain:,.1f}", *(f"{elapsed / plain:.2f}" for elapsed in others)]


def _score(images: Path, model: Path) -> None:
    score_images(images, model, device="cpu")


def _peaks(folder: Path, model: Path) -> Iterator[list[str]]:
    for count in (400, 4000):
        sources = _save_shards(_save_images(folder / str(count), count, (500, 375)))
        peaks = [in_fresh_process(_score, source, model)[1] for source in sources.values()]
        megabytes = sources["WebDataset tar"].stat().st_size / 1e6
        yield [f"{count:,}", *(f"{x:,.0f}" for x in (megabytes, *peaks))]


def _scan_features(step_down: bool) -> None:
    real, synthetic = ((torch.randn(50_000, n), torch.randn(50_000, n)) for n in (15, 100))
    gt.permutation_scan(real, synthetic, alpha=0.05, epsilon=0.02, seed=0, step_down=step_down)


def main(device: str) -> None:
    chosen = choose_device(device)
    logging.getLogger("gespi_torch").setLevel(logging.ERROR)  # random weights are right only by chance
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        models = {name: load_model(_save_clip(folder / name, name)) for name in ("ViT-B-32", "ViT-B-16")}
        table(
            "gespi scores with ViT-B-32, from JPEG images of 500 x 375 to a score file, in images a second",
            ["Images", "Bare model", "score_images", "Share"],
            _scores(models["ViT-B-32"], folder / "images", chosen),
        )
        table(
            "All 144 heads, as a multiple of a plain forward pass",
            ["Model", "Plain, images a second", "1 concept", "8 concepts", "Ablation"],
            (_heads(name, model, chosen) for name, model in models.items()),
        )
        table(
            "Peak memory of gespi scores with a one-layer model, on the CPU, in MB",
            ["Images", "Their files", "Folder", "Parquet", "WebDataset tar"],
            _peaks(folder, _save_clip(folder / "tiny", "ViT-B-32", TINY)),
        )
    table(
        "A scan of 50,000 features: 15 real and 100 synthetic points a group, 9,999 permutations, on the CPU",
        ["Step-down", "Peak memory, MB"],
        (
            [step_down, f"{in_fresh_process(_scan_features, step_down)[1]:,.0f}"]
            for step_down in (False, True)
        ),
    )
