"""Prompts as CLIP reads them. A tokenizer cuts a long text, and drops unknown words, without saying so."""

import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from gespi_pipelines.images.model import Model

logger = logging.getLogger("gespi_torch")
_TEXT_BATCH = 256


def require_vocabulary(tokenizer: Any) -> None:
    """Where its files are missing, transformers makes a tokenizer that has only the special tokens."""
    if len(tokenizer) - len(set(tokenizer.all_special_ids)) <= 2:
        raise ValueError(
            "Its tokenizer has no vocabulary, so all prompts would read alike. "
            "Put the tokenizer's files, such as tokenizer.json, beside the weights."
        )


def tokens_of(model: Model, texts: Sequence[str]) -> Tensor:
    if model.tokenizer is None:
        raise ValueError(f"{model.name} came without its tokenizer. Give it to load_model as tokenizer=.")
    return model.tokenizer(list(texts))


def fills_context(model: Model, text: str) -> bool:
    """Whether any further word would be lost."""
    own, longer = tokens_of(model, [text, f"{text} a"])
    return torch.equal(own, longer)


def cut_texts(model: Model, texts: Sequence[str], tokens: Tensor) -> list[str]:
    padding = tokens_of(model, [""])[0, -2]
    long = (tokens[:, -2] != padding).nonzero().flatten().tolist()
    return [texts[row] for row in long if fills_context(model, texts[row])]


def warn_of_cuts(model: Model, cut: Sequence[str], context: int) -> None:
    if cut:
        logger.warning(
            "%s reads only %d tokens, and loses what %d prompt(s) have beyond them, such as %.80r...",
            model.name, context, len(cut), cut[0],
        )  # fmt: skip


def embed_tokens(model: Model, tokens: Tensor, device: torch.device) -> Tensor:
    """Unit embeddings, `[texts, width]`."""
    assert model.encode_text is not None
    embeddings = [model.encode_text(chunk, device) for chunk in tokens.split(_TEXT_BATCH)]
    return normalize(torch.cat(embeddings).float(), dim=-1)
