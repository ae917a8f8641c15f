"""Peak memory of streaming images, and of a scan of many features. Both run on the CPU."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch

import gespi_torch as gt
from benchmarks.measure import in_fresh_process, table

TINY = {"vision_cfg": {"image_size": 224, "patch_size": 56, "layers": 1, "width": 64}}


def _score(sources: list[Path], model: Path) -> None:
    from gespi_pipelines.clip import score_images

    for source in sources:
        score_images(source, model, device="cpu")


def _image_peaks(folder: Path) -> Iterator[list[str]]:
    from benchmarks.vision import save_clip, save_images, save_shards

    model = save_clip(folder / "tiny", "ViT-B-32", TINY)
    for count in (200, 2000):
        sources = save_shards(save_images(folder / str(count), count, (500, 375)))
        _, peak = in_fresh_process(_score, list(sources.values()), model)
        megabytes = sources["WebDataset tar"].stat().st_size / 1e6
        yield [f"{count:,}", f"{megabytes:,.0f}", f"{peak:,.0f}"]


def _scan_features(step_down: bool) -> None:
    real, synthetic = ((torch.randn(50_000, n), torch.randn(50_000, n)) for n in (15, 100))
    gt.permutation_scan(real, synthetic, alpha=0.05, epsilon=0.02, seed=0, step_down=step_down)


def _scan_peaks() -> Iterator[list[str]]:
    for name, step_down in (("Single step", False), ("Step-down", True)):
        _, peak = in_fresh_process(_scan_features, step_down)
        yield [name, f"{peak:,.0f}"]


def main(device: str) -> None:
    table(
        "A scan of 50,000 features: 15 real and 100 synthetic points a group, 9,999 permutations",
        ["Scan", "Peak, MB"],
        _scan_peaks(),
    )
    with tempfile.TemporaryDirectory() as scratch:
        table(
            "gespi scores with a one-layer model, on a folder, then Parquet, then a WebDataset tar",
            ["Images", "Their files, MB", "Peak, MB"],
            _image_peaks(Path(scratch)),
        )
