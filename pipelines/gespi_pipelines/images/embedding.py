"""Images' embeddings, on which to fit a probe or an autoencoder."""

from typing import Any

import torch
from torch import Tensor

from gespi_pipelines.images.batches import every_batch
from gespi_pipelines.images.collection import Images
from gespi_pipelines.images.loading import ModelArgument, model_and_images
from gespi_pipelines.images.task import require_finite
from gespi_torch.core import choose_device


def embed_images(
    images: Images,
    model: ModelArgument,
    *,
    preprocess: Any = None,
    batch_size: int | None = None,
    device: str = "auto",
) -> Tensor:
    """The vectors that concepts and probes act on: `[images, width]`, in the order of `find_images`.

    They are not scaled to unit length. A classifier's are its logits without their bias.
    """
    loaded, collection = model_and_images(model, preprocess, images)
    chosen, embeddings = choose_device(device), []
    with loaded.on(chosen):
        for batch in every_batch(collection, loaded, chosen, batch_size):
            embeddings.append(loaded.embedding(loaded.run(loaded.pixels(batch.images, chosen))).cpu())
            require_finite(embeddings[-1], batch.paths)
    return torch.cat(embeddings)
