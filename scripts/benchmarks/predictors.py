"""`predict_set` on a million items of 100 classes, against computing their scores and no more."""

import psutil
import torch

import gespi_torch as gt
from benchmarks.measure import duration, in_fresh_process, race, table

ITEMS, CLASSES = 1_000_000, 100
SCORES = {"lac": gt.lac_scores, "aps": gt.aps_scores}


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


def _run_once(score: str, bare: bool, device: str) -> float:
    """The memory in MB that the process held before the work."""
    work = SCORES[score] if bare else _model(score).predict_set
    items = _probabilities(ITEMS, 2, device)
    before = psutil.Process().memory_info().rss / 1e6
    work(items)
    return before


def _row(score: str, device: str) -> list[str]:
    runs = [in_fresh_process(_run_once, score, bare, device) for bare in (False, True)]
    model, items = _model(score), _probabilities(ITEMS, 2, device)
    parts = items.split(5000)

    def in_batches() -> None:
        for part in parts:
            SCORES[score](part)

    times = race(lambda: model.predict_set(items), lambda: SCORES[score](items), in_batches, rounds=2)
    ratio = times[0] / min(times[1:])
    memory = [f"{peak - before:,.0f} MB" for before, peak in runs]
    return [score.upper(), *map(duration, times), f"{ratio:.2f}", *memory]


def main(device: str) -> None:
    header = ["Score", "predict_set", "Scores in one call", "Scores in batches", "Ratio to the faster"]
    header += ["Added peak memory", "In one call"]
    table(
        f"Sets for {ITEMS:,} items of {CLASSES} classes, best of 2", header, (_row(x, device) for x in SCORES)
    )
