"""Zero-shot classes: the prompts for each, and the classifier that their embeddings make."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from gespi_pipelines.images import texts
from gespi_pipelines.images.model import Model
from gespi_pipelines.images.vocabulary import WORDNET_ID, imagenet_vocabulary

DEFAULT_TEMPLATE = "a photo of a {}."


def templates_of(templates: str | Sequence[str] | None) -> list[str]:
    from open_clip import OPENAI_IMAGENET_TEMPLATES

    chosen = []
    for template in [templates] if isinstance(templates, str) else templates or [DEFAULT_TEMPLATE]:
        if template == "openai":
            chosen += [fill("{}") for fill in OPENAI_IMAGENET_TEMPLATES]
        elif "{}" in template:
            chosen.append(template)
        else:
            raise ValueError(f"The template {template!r} needs {{}} where the class's name goes.")
    return chosen


def words_of(name: str, meaning: Any) -> str:
    if meaning is not None:
        if not isinstance(meaning, str):
            raise ValueError(f"CLIP has no numbered outputs, so the class {name!r} must be given as words.")
        return meaning
    if WORDNET_ID.fullmatch(name) and (found := imagenet_vocabulary().matches(name)):
        return imagenet_vocabulary().words[found[0]]
    if name.isdecimal() or WORDNET_ID.fullmatch(name):
        raise ValueError(
            f"The class {name!r} gives CLIP no words. Say what it means with --classes '{name}=WORDS', "
            "or use --classes imagenet if it is one of ImageNet's 1,000."
        )
    return name.replace("_", " ")


class Prompts:
    """Refuses those that the model cannot tell apart. Classes with equal `names` are known to be twins."""

    def __init__(
        self, model: Model, names: Sequence[str], words: Sequence[str], templates: list[str]
    ) -> None:
        self._model, self._tokens, cut = model, [], []
        for template in templates:
            prompts = [template.replace("{}", text) for text in words]
            tokens = texts.tokens_of(model, prompts)
            cut += texts.cut_texts(model, prompts, tokens)
            if cut and texts.fills_context(model, template.partition("{}")[0]):
                raise ValueError(
                    f"{model.name} reads only {tokens.shape[1]} tokens, so the class's name is lost from the "
                    f"template {template!r:.80}... Shorten it, or put {{}} earlier."
                )
            self._tokens.append(tokens)
        self._refuse_twins(names)
        texts.warn_of_cuts(model, cut, self._tokens[0].shape[1])

    def _refuse_twins(self, names: Sequence[str]) -> None:
        firsts: dict[bytes, str] = {}
        for name, row in zip(names, torch.cat(self._tokens, 1).cpu().numpy(), strict=True):
            if (first := firsts.setdefault(row.tobytes(), name)) != name:
                raise ValueError(
                    f"The classes {first!r} and {name!r} give {self._model.name} the same tokens. "
                    "Tell them apart with --classes NAME=WORDS, or check its tokenizer."
                )

    def weights(self, device: torch.device) -> Tensor:
        """`[classes, width]`: the unit mean of each class's embeddings, times the model's scale."""
        total = sum(texts.embed_tokens(self._model, tokens, device) for tokens in self._tokens)
        assert isinstance(total, Tensor)
        return normalize(total.double(), dim=-1) * self._model.network.logit_scale.exp()
