"""A loaded vision model, whichever library it came from."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from gespi_pipelines.images.vocabulary import Vocabulary
from gespi_torch.core import one_of

Prepare = Callable[[Image.Image], np.ndarray]
PRECISIONS = {"float32": torch.float32, "bfloat16": torch.bfloat16, "float16": torch.float16}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model:
    """A classifier, which gives logits of `outputs`; or CLIP or a backbone, which give embeddings.

    CLIP can `encode_text`, from the tokens that its `tokenizer` gives. `prepare` gives either bytes
    `[height, width, 3]`, which cross to the device four times faster and are normalised there, or normalised
    floats `[3, height, width]`. A module that came without its preprocessing has none.
    """

    name: str
    network: Any
    forward: Callable[[Tensor], Tensor]
    prepare: Prepare | None
    mean: Sequence[float] | None
    std: Sequence[float] | None
    provenance: dict[str, Any]
    outputs: Vocabulary | None = None
    classifier: nn.Linear | None = None  # the layer that gives the logits
    is_untried: bool = False  # a module whose outputs will be known once it has had an image
    tokenizer: Callable[[list[str]], Tensor] | None = None
    encode_text: Callable[[Tensor, torch.device], Tensor] | None = None

    def __repr__(self) -> str:
        return f"<{self.name}: {self.provenance['model']}>"

    def pixels(self, prepared: Tensor, device: torch.device) -> Tensor:
        prepared = prepared.to(device, non_blocking=True)
        if prepared.dtype != torch.uint8:
            return prepared
        mean, std = self._constants(device)
        pixels = prepared.permute(0, 3, 1, 2).to(torch.float32, memory_format=torch.contiguous_format)
        return pixels.div_(255).sub_(mean).div_(std)

    def colours(self, pixels: Tensor) -> Tensor:
        """What the model sees, as `[images, height, width, 3]` from 0 to 1."""
        if self.mean is None:
            least, most = pixels.aminmax()
            colours = (pixels - least) / (most - least).clamp(min=1e-12)
        else:
            mean, std = self._constants(pixels.device)
            colours = (pixels * std + mean).clamp(0, 1)
        return colours.expand(-1, 3, -1, -1).permute(0, 2, 3, 1)

    def run(self, pixels: Tensor, precision: str = "float32") -> Tensor:
        """Embeddings or logits, in float32."""
        dtype = PRECISIONS[one_of("precision", precision, PRECISIONS)]
        with torch.autocast(pixels.device.type, dtype, enabled=dtype != torch.float32):
            return self.forward(pixels).float()

    def embedding(self, output: Tensor) -> Tensor:
        """What concepts are directions in: the output, less a classifier's bias."""
        return output if self.bias is None else output - self.bias

    def length(self, embedding: Tensor) -> Tensor:
        """What a product with a concept is divided by. One logit is kept: its cosine is only 1 or -1."""
        if embedding.shape[1] == 1:
            return torch.ones_like(embedding)
        return embedding.norm(dim=-1, keepdim=True)

    @property
    def bias(self) -> Tensor | None:
        return None if self.classifier is None else self.classifier.bias

    @contextlib.contextmanager
    def on(self, device: torch.device) -> Iterator[None]:
        """Within this the model is on the device, with no gradients and without the caller's autocast."""
        try:
            self.network.to(device)
            with torch.no_grad(), torch.autocast(device.type, enabled=False):
                yield
        finally:
            self.network.cpu()  # leaves the GPU to the study that follows

    def _constants(self, device: torch.device) -> Tensor:
        both = torch.tensor([self.mean, self.std], dtype=torch.float32, device="cpu")
        return both.to(device, non_blocking=True)[..., None, None]


def identity(architecture: str, network: nn.Module, preprocessing: Any) -> dict[str, Any]:
    """A model's provenance. It hashes the weights and omits the name: a copy elsewhere is the same model,
    and a checkpoint saved over the last one is not.
    """
    digest = hashlib.sha256()
    for _, tensor in sorted(network.state_dict().items()):
        if isinstance(tensor, Tensor):
            digest.update(tensor.contiguous().view(-1).view(torch.uint8).numpy().data)
    return {"model": architecture, "weights": digest.hexdigest()[:16], "preprocessing": preprocessing}


def last_linear(head: Any) -> nn.Linear | None:
    """Of a library's classifier, which may be a few layers, or none that is linear."""
    layers = head.modules() if isinstance(head, nn.Module) else ()
    return next((layer for layer in reversed(list(layers)) if isinstance(layer, nn.Linear)), None)


def before_tensor(transform: Any) -> Prepare:
    """The steps of a torchvision `Compose` that come before its last two, ToTensor and Normalize."""
    *steps, to_tensor, normalize = transform.transforms
    if "ToTensor" not in type(to_tensor).__name__ or type(normalize).__name__ != "Normalize":
        return lambda image: transform(image).numpy()

    def prepare(image: Image.Image) -> np.ndarray:
        for step in steps:
            image = step(image)
        return np.asarray(image)

    return prepare
