"""`predict_set` on a million items of 100 classes, against computing their scores and no more."""

import psutil
import torch

import gespi_torch as gt
from benchmarks.measure import duration, in_fresh_process, race, table
from gespi_torch.core.devices import tile_elements

ITEMS, CLASSES = 1_000_000, 100
SCORES = {"lac": gt.lac_scores, "aps": gt.aps_scores}
ROUNDS = {"lac": 3, "aps": 1}


def _probabilities(count: int, seed: int, device: str) -> torch.Tensor:
    """float32, made in place so that making them sets no peak of memory."""
    weights = torch.rand(count, CLASSES, generator=torch.Generator().manual_seed(seed)).pow_(20)
    return weights.div_(weights.sum(1, keepdim=True)).to(device)


def _model(score: str) -> gt.ConformalClassifier:
    samples = []
    for seed, count in enumerate((3_000, 30_000)):
        probabilities = _probabilities(count, seed, "cpu")
        labels = probabilities.multinomial(1, generator=torch.Generator().manual_seed(seed))
        samples.append((probabilities, labels))
    return gt.ConformalClassifier(alpha=0.05, epsilon=0.02, score=score, seed=0, progress=False).calibrate(
        *samples
    )


def _run_once(score: str, device: str) -> float:
    """The memory in MB that the process held before the work."""
    model, items = _model(score), _probabilities(ITEMS, 2, device)
    before = psutil.Process().memory_info().rss / 1e6
    model.predict_set(items)
    return before


def _row(score: str, device: str) -> list[str]:
    before, peak = in_fresh_process(_run_once, score, device)
    model, items = _model(score), _probabilities(ITEMS, 2, device)
    parts = items.split(tile_elements(items.device) // CLASSES)

    def in_batches() -> None:
        """Quicker than one call, which waits for memory."""
        for part in parts:
            SCORES[score](part)

    sets, bare = race(lambda: model.predict_set(items), in_batches, rounds=ROUNDS[score])
    return [score.upper(), duration(sets), duration(bare), f"{sets / bare:.2f}", f"{peak - before:,.0f} MB"]


def main(device: str) -> None:
    header = ["Score", "predict_set", "Scores alone, in batches", "Ratio", "Added peak memory"]
    table(f"Sets for {ITEMS:,} items of {CLASSES} classes", header, (_row(x, device) for x in SCORES))
