"""What scoring every attention head costs beyond a forward pass, with random weights."""

import tempfile
from pathlib import Path

import torch

from benchmarks.measure import race, seconds, table
from benchmarks.vision import sample_pixels, save_clip
from gespi_pipelines.heads.held_out import HeldOut
from gespi_pipelines.heads.measures import Direct, Falls
from gespi_pipelines.images import load_model
from gespi_torch.core.devices import choose_device


def _row(name: str, folder: Path, device: torch.device) -> list[str]:
    model = load_model(save_clip(folder / name, name))
    pixels = sample_pixels(model, 4 if device.type == "cpu" else 128, device)
    with model.on(device):
        directions = torch.eye(8, model.run(pixels[:1]).shape[1], device=device)
        one = Direct(model, directions[:1], signed=False, tokens="patches")
        eight = Direct(model, directions, signed=False, tokens="patches")
        plain, *others = race(
            lambda: model.run(pixels), lambda: one(pixels, "float32"), lambda: eight(pixels, "float32")
        )
        falls = Falls(model, directions[:1], HeldOut(pixels[:1], model, "reference"), [9, 10, 11], 1)
        others.append(seconds(lambda: falls(pixels, "float32")))
    return [name, f"{len(pixels) / plain:,.1f}", *(f"{elapsed / plain:.2f}" for elapsed in others)]


def main(device: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        table(
            "All 144 heads, and an ablation of the last 36, as multiples of a plain forward pass",
            ["Model", "Plain, images a second", "1 concept", "8 concepts", "Ablation"],
            (_row(name, Path(scratch), choose_device(device)) for name in ("ViT-B-32", "ViT-B-16")),
        )
