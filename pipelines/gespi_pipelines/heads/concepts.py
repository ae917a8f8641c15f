"""A concept is a direction in a model's embedding: a text's, a vector, or a difference of means."""

import abc
import hashlib
import logging
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from gespi_pipelines.heads.held_out import HeldOut
from gespi_pipelines.images import texts, vectors
from gespi_pipelines.images.model import Model
from gespi_pipelines.images.task import require_finite
from gespi_pipelines.images.vocabulary import Vocabulary, imagenet_vocabulary

logger = logging.getLogger("gespi_torch")
ConceptsArgument = Any  # a meaning, a list of them, or a dictionary from names to meanings
_ANIMALS = range(398)
_MEANS = re.compile(r"\s*mean\((.+)\)\s*-\s*mean\((.+)\)\s*")


class Concept(abc.ABC):
    record: Any  # for the provenance
    examples: Sequence[HeldOut] = ()

    @abc.abstractmethod
    def direction(self, model: Model, device: torch.device) -> Tensor:
        """A unit vector."""


class _Prompt(Concept):
    def __init__(self, model: Model, text: str) -> None:
        self.record, self._tokens = text, texts.tokens_of(model, [text])
        texts.warn_of_cuts(model, texts.cut_texts(model, [text], self._tokens), self._tokens.shape[1])

    def direction(self, model: Model, device: torch.device) -> Tensor:
        return texts.embed_tokens(model, self._tokens, device)[0]


class _Vector(Concept):
    def __init__(self, name: str, values: np.ndarray, record: Any = None) -> None:
        if values.dtype.kind == "U" or not np.isfinite(values).all() or not values.any():
            raise ValueError(f"The weights of the concept {name!r} must be finite, and not all zero.")
        self._values = torch.from_numpy(values.astype(np.float64))
        self.record = record or f"the vector {vectors.digest_of(values)}"

    def direction(self, model: Model, device: torch.device) -> Tensor:
        return (self._values / self._values.norm()).to(device, torch.float32)


class _Difference(Concept):
    """The mean unit embedding of the first images, less that of the second."""

    def __init__(self, model: Model, name: str, pair: Sequence[Any]) -> None:
        self.examples = [HeldOut(images, model, f"the examples of the concept {name!r}") for images in pair]
        if self.examples[0].digest == self.examples[1].digest:
            raise ValueError(f"The two sets of examples of the concept {name!r} are the same images.")
        both = hashlib.sha256(" ".join(side.digest for side in self.examples).encode())
        self.record = f"the examples {both.hexdigest()[:16]}"

    def direction(self, model: Model, device: torch.device) -> Tensor:
        means = []
        for side in self.examples:
            sums = []
            for batch in side.batches(device):
                embeddings = model.embedding(model.run(model.pixels(batch.images, device)))
                require_finite(embeddings, batch.paths)
                sums.append(normalize(embeddings.double(), dim=-1).sum(0))
            means.append(torch.stack(sums).sum(0) / len(side.collection.items))
        return normalize(means[0] - means[1], dim=0).float()


def concepts_of(model: Model, concepts: ConceptsArgument) -> dict[str, Concept]:
    named = _by_name(concepts)
    if not named:
        raise ValueError("No concept was given. Give one, such as 'a photo of an animal'.")
    return {str(name): _concept(model, str(name), meaning) for name, meaning in named.items()}


def directions_of(model: Model, concepts: Mapping[str, Concept], pixels: Tensor) -> Tensor:
    """Unit vectors, `[concepts, width]`, on the device of some of the model's input."""
    directions = {name: concept.direction(model, pixels.device) for name, concept in concepts.items()}
    if model.outputs is None and not all(isinstance(x, _Prompt | _Difference) for x in concepts.values()):
        width = model.run(pixels[:1]).shape[1]
        for name, direction in directions.items():
            if len(direction) != width:
                raise ValueError(
                    f"The concept {name!r} has {len(direction):,} numbers, and the embeddings of "
                    f"{model.name} have {width:,}. Give a vector from this model's embeddings."
                )
    return torch.stack(list(directions.values()))


def _by_name(concepts: ConceptsArgument) -> Mapping[Any, Any]:
    if isinstance(concepts, Mapping):
        return concepts
    if isinstance(concepts, str | os.PathLike):
        return {concepts: concepts}
    if not isinstance(concepts, Iterable):
        return {"concept": concepts}
    listed = list(concepts)
    if all(isinstance(x, str) for x in listed):
        return {meaning: meaning for meaning in listed}
    are_numbers = isinstance(listed[0], int | float) or getattr(listed[0], "ndim", None) == 0
    if are_numbers or _is_pair_of_images(concepts):
        return {"concept": concepts}
    return {x if isinstance(x, str | os.PathLike | range | tuple) else i: x for i, x in enumerate(listed)}


def _is_pair_of_images(meaning: Any) -> bool:
    def is_images(side: Any) -> bool:
        if isinstance(side, str):
            return os.path.exists(side) or bool(re.search(r"[/*{]", side))  # noqa: PTH110
        if isinstance(side, Tensor | np.ndarray):
            return side.ndim > 2
        if isinstance(side, list | tuple | range):
            return not all(isinstance(x, int | float) for x in side)
        return not np.isscalar(side)

    return isinstance(meaning, tuple) and len(meaning) == 2 and all(map(is_images, meaning))


def _names_two_outputs(model: Model, pair: tuple[Any, Any]) -> bool:
    """Outputs' names keep their meaning where folders happen to have them too."""
    if model.outputs is None or not all(isinstance(x, str) and model.outputs.matches(x) for x in pair):
        return False
    logger.warning(
        "%r is read as two of the model's outputs. For two folders of examples, give 'mean(%s)-mean(%s)'.",
        pair, *pair,
    )  # fmt: skip
    return True


def _concept(model: Model, name: str, meaning: Any) -> Concept:
    if isinstance(meaning, str) and (means := _MEANS.fullmatch(meaning)):
        return _Difference(model, name, means.groups())
    pair = meaning
    if isinstance(meaning, list) and not any(isinstance(side, str) for side in meaning):
        pair = tuple(meaning)
    if _is_pair_of_images(pair) and not _names_two_outputs(model, pair):
        return _Difference(model, name, pair)
    meaning = getattr(meaning, "coef_", getattr(meaning, "weight", meaning))  # a probe with one output
    if vectors.names_a_file(meaning):
        meaning = vectors.read_vector(meaning)
    if model.outputs is not None:
        return _weighting(model.outputs, name, meaning)
    if isinstance(meaning, str) and model.encode_text is not None and any(map(str.isalpha, meaning)):
        _refuse_as_prompt(meaning)
        return _Prompt(model, meaning)
    if isinstance(meaning, str | range | Mapping | int):
        words = "must be words, such as 'a photo of an animal'," if model.encode_text else "must be"
        raise ValueError(
            f"{model.name} gives embeddings, so the concept {name!r} {words} a vector or its file, such as "
            "probe.npy, or two sets of example images, as in 'mean(animals)-mean(vehicles)'."
        )
    return _Vector(name, vectors.as_vector(meaning))


def _refuse_as_prompt(text: str) -> None:
    """CLIP would embed a file's name or a slip in a formula as readily as any words."""
    if os.path.isfile(text) and Path(text).suffix:  # noqa: PTH113 (Path's raises on long text)
        raise ValueError(
            f"{text} is a file, of a kind that is not read as a vector. Save it as .npy, .pt or .safetensors."
        )
    if text.lstrip().startswith("mean("):
        raise ValueError(f"{text!r} is no difference of means. Write 'mean(FOLDER)-mean(OTHER_FOLDER)'.")


def _weighting(outputs: Vocabulary, name: str, meaning: Any) -> Concept:
    if isinstance(meaning, str) and meaning == "animal" and outputs is imagenet_vocabulary():
        meaning = _ANIMALS
    weights = outputs.weights(meaning)
    values = np.zeros(len(outputs.names))
    values[list(weights)] = list(weights.values())
    return _Vector(name, values, record=[[output, weight] for output, weight in weights.items()])
