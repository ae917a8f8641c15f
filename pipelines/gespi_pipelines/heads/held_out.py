"""Images that define a score, and so must not be tested: a concept's examples, an ablation's reference.

A score that was fitted to some of the tested images tells their groups apart even under the null.
"""

import hashlib
from collections.abc import Iterable, Iterator

import torch

from gespi_pipelines.images.batches import Batch, every_batch
from gespi_pipelines.images.collection import Images, as_collection
from gespi_pipelines.images.items import Collection
from gespi_pipelines.images.model import Model


class HeldOut:
    """They are known by what the model is given, so that a copy under another name is the same image."""

    def __init__(self, images: Images, model: Model, role: str) -> None:
        self.collection, self._model, self._role = as_collection(images, model), model, role
        read = every_batch(self.collection, model, torch.device("cpu"), looks=True)
        looks = [pair for batch in read for pair in zip(batch.looks, batch.paths, strict=True)]
        self._paths = dict(looks)
        self.digest = hashlib.sha256(b"".join(sorted(look for look, _ in looks))).hexdigest()[:16]

    def batches(self, device: torch.device, size: int | None = None) -> Iterator[Batch]:
        return every_batch(self.collection, self._model, device, size)

    def refuse_files_of(self, tested: Collection) -> None:
        """Before any work is done."""
        own = {item.path for item in self.collection.items if item.store is None}
        self._refuse((item.path, item.path) for item in tested.items if item.path in own)

    def refuse_copies_in(self, batch: Batch) -> None:
        pairs = zip(batch.paths, batch.looks, strict=True)
        self._refuse((path, self._paths[look]) for path, look in pairs if look in self._paths)

    def _refuse(self, pairs: Iterable[tuple[str, str]]) -> None:
        for tested, own in pairs:
            known_as = "" if tested == own else f", as {own}"
            raise ValueError(
                f"{tested} is also among {self._role}{known_as}. Testing it would break the test's level, so "
                "keep the two apart. If the images to score are synthetic, say so with --synthetic."
            )
