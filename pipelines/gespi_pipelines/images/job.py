"""Running a model over a collection: in batches, in shards, and on from where the last run stopped."""

import contextlib
import logging
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from gespi_pipelines.images.batches import Batch, batches, default_size
from gespi_pipelines.images.items import Item, fingerprints, some
from gespi_pipelines.images.model import PRECISIONS
from gespi_pipelines.images.parts import Parts, Rows
from gespi_pipelines.images.task import NotFiniteError, Scorer, Task, require_finite
from gespi_torch import ScoreFile, save_scores
from gespi_torch.core import one_of, progress_bar, whole
from gespi_torch.files import PathLike, refuse_overwriting
from gespi_torch.runs import Shard

logger = logging.getLogger("gespi_torch")


@dataclass(frozen=True, kw_only=True)
class Runner:
    batch_size: int | None = None
    workers: int | None = None
    precision: str = "float32"
    device: str = "auto"
    shard: str | None = None
    skip_corrupt: bool = False
    overwrite: bool = False
    progress: bool = False

    def __post_init__(self) -> None:
        one_of("precision", self.precision, PRECISIONS)
        Shard.of(self.shard)
        for name in ("batch_size", "workers"):
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = whole(name, value, least=1)

    def run(self, task: Task, out: PathLike | None) -> ScoreFile | None:
        """The score file, or None while other shards have work left."""
        if out is not None:
            return self._run(task, Path(out), Shard.of(self.shard), lasting=True)
        if self.shard is not None:
            raise ValueError("Shards meet in the output file, so out must be given.")
        with tempfile.TemporaryDirectory() as folder:
            return self._run(task, Path(folder, "scores.safetensors"), Shard(), lasting=False)

    def _run(self, task: Task, out: Path, share: Shard, *, lasting: bool) -> ScoreFile | None:
        if out.is_dir():
            raise ValueError(f"{out} is a folder. Give the output a file's name, such as real.safetensors.")
        if isinstance(task.collection.source, Path):
            refuse_overwriting(out, task.collection.source)
        details = task.details | {"precision": self.precision}
        parts = Parts(out, [task.model.provenance, task.provenance | task.collection.provenance, details])
        prints = fingerprints(task.collection.items, lasting=lasting)
        if not self.overwrite:
            parts.protect_output(prints)
        done, _ = parts.finished()
        mine = list(share.take(prints))
        left = [item for item in mine if prints[item] not in done]
        if len(left) < len(mine):
            logger.info("%s of %s images were scored before.", f"{len(mine) - len(left):,}", f"{len(mine):,}")
        if left:
            with share.using(self.device) as device, task.model.on(device):
                self._score(task, left, prints, parts, device, self.workers or min(8, share.threads()))
        return self._merge(task, prints, parts, details)

    def _score(
        self, task: Task, items: list[Item], prints: Mapping[Item, int], parts: Parts, device: torch.device,
        workers: int,
    ) -> None:  # fmt: skip
        scorer = task.scorer(device, self.precision)
        size = self.batch_size or default_size(device)
        left = replace(task.collection, items=items)
        stream = batches(left, task.model, size, workers, device, looks=task.needs_looks)
        with (
            parts.saving(unless=NotFiniteError) as keep,
            contextlib.closing(stream),
            progress_bar("Images", len(items), show=self.progress) as advance,
        ):
            for batch in stream:
                rows = _rows(task, scorer, batch, prints, device) if batch.items else {}
                skipped = [{"id": x.id, "reason": why, "fingerprint": prints[x]} for x, why in batch.corrupt]
                keep(rows, skipped if self.skip_corrupt else [])
                for item, reason in batch.corrupt:
                    if not self.skip_corrupt:
                        raise ValueError(
                            f"{item.path} cannot be read: {reason}. Mend or remove it, or pass over such "
                            "images with --skip-corrupt. A rerun into the same output goes on from here."
                        )
                    logger.warning("Skipped %s: %s.", item.path, reason)
                advance(len(batch.items) + len(skipped))

    def _merge(
        self, task: Task, prints: Mapping[Item, int], parts: Parts, details: dict[str, Any]
    ) -> ScoreFile | None:
        done, corrupt = parts.finished()
        items = [item for item, mark in prints.items() if mark in done]
        skipped = []
        if self.skip_corrupt:
            skipped = [corrupt[mark] for mark in prints.values() if mark in corrupt and mark not in done]
        waiting = len(prints) - len(items) - len(skipped)
        if waiting:
            logger.info("%s images are left to other shards. The last writes %s.", f"{waiting:,}", parts.out)
            return None
        if not items:
            raise ValueError(f"No image of {task.collection.source} could be read. Check their format.")
        rows = parts.gather([prints[item] for item in items])
        labels = [task.numbers[item.label] for item in items if item.label is not None]
        empty = sorted(set(range(len(task.classes))) - set(labels))
        if labels and empty:
            names = some((task.classes[number] for number in empty), 30)
            logger.warning("%s has no image of these classes: %s.", task.collection.source, names)
        file = ScoreFile(
            rows.pop("scores"),
            torch.tensor(labels, dtype=torch.int64, device="cpu") if labels else None,
            [item.id for item in items],
            task.classes,
            task.model.provenance | task.provenance | task.collection.provenance,
            details | {"model": task.model.name, "job": parts.job, "skipped": skipped},
            rows,
        )
        save_scores(parts.out, file)
        parts.remove()
        return file


def _rows(task: Task, scorer: Scorer, batch: Batch, prints: Mapping[Item, int], device: torch.device) -> Rows:
    """A batch's scores and fingerprints, on the CPU."""
    try:
        scored = scorer(task.model.pixels(batch.images, device), batch)
    except torch.OutOfMemoryError:
        raise ValueError(f"{len(batch.items)} images do not fit on {device}. Lower --batch-size.") from None
    rows = {name: values.cpu() for name, values in scored.items()}
    require_finite(rows["scores"], batch.paths)
    marks = [prints[item] for item in batch.items]
    rows["fingerprints"] = torch.tensor(marks, dtype=torch.int64, device="cpu")
    return rows
