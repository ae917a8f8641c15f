"""open_clip's models."""

import functools
import hashlib
import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gespi_pipelines.images.model import Model, before_tensor, identity
from gespi_pipelines.images.texts import require_vocabulary
from gespi_torch.files import PathLike

PAPER_TAGS = {"ViT-B-32": "laion2b_s34b_b79k", "ViT-L-14": "laion2b_s32b_b82k"}
_CHECKPOINTS = (".pt", ".pth", ".bin", ".ckpt", ".safetensors", ".npz")


def load_built_in(architecture: str, tag: str | None, weights: PathLike | None) -> Model:
    import open_clip

    if weights is None:
        tag = tag or PAPER_TAGS.get(architecture)
    if not (trained := open_clip.get_pretrained_cfg(architecture, tag or "")):
        # A bare checkpoint would load, but silently with other normalising constants and activation.
        tags = ", ".join(open_clip.list_pretrained_tags_by_model(architecture)) or "it has none"
        file = tag if tag and (Path(tag).is_file() or Path(tag).suffix in _CHECKPOINTS) else weights or "FILE"
        raise ValueError(
            f"For a checkpoint of your own, give --weights {file} and the tag whose preprocessing it shares, "
            f"or a folder with an open_clip_config.json. Give --pretrained one of its tags ({tags})."
        )
    keywords: dict[str, Any] = {"pretrained": tag, "force_quick_gelu": trained.get("quick_gelu", False)}
    if weights is not None:
        if not Path(weights).is_file():
            raise ValueError(f"There is no file {weights}.")
        settings = ("mean", "std", "interpolation", "resize_mode")
        keywords |= {"pretrained": str(Path(weights).resolve())}
        keywords |= {f"image_{key}": trained.get(key) for key in settings}
    return _load(architecture, f"{architecture} {weights or tag}", keywords)


def load_stored(address: str) -> Model:
    return _load(address, address.partition(":")[2], {})


def _load(address: str, name: str, keywords: dict[str, Any]) -> Model:
    import open_clip

    # Unlike create_model, this raises when the weights are missing.
    network, transform = open_clip.create_model_from_pretrained(address, **keywords)
    if not hasattr(transform, "transforms") or not hasattr(network, "encode_text"):
        raise ValueError("It does not embed images of one size together with text. Choose a CLIP model.")
    config = open_clip.get_model_config(address)
    config |= {"quick_gelu": True} if keywords.get("force_quick_gelu") else {}
    known = (x for x in open_clip.list_models() if open_clip.get_model_config(x) == config)
    architecture = next(known, hashlib.sha256(json.dumps(config, sort_keys=True).encode()).hexdigest()[:12])
    tokenizer = open_clip.get_tokenizer(address)
    if isinstance(tokenizer, open_clip.tokenizer.HFTokenizer):
        require_vocabulary(tokenizer.tokenizer)
    return _model(name, architecture, network.eval().float(), transform, tokenizer)


def of_module(network: Any, tokenizer: Any) -> Model:
    """A whole CLIP model, or its image tower."""
    import open_clip

    transform = None
    if settings := getattr(getattr(network, "visual", network), "preprocess_cfg", None):
        transform = open_clip.transform.image_transform_v2(
            open_clip.transform.PreprocessCfg(**settings), False
        )
    if tokenizer is None and getattr(network, "vocab_size", None) == 49408:  # CLIP's own vocabulary
        tokenizer = open_clip.SimpleTokenizer(context_length=network.context_length)
    kind = type(network).__name__
    return _model(f"the open_clip {kind}", kind, network, transform, tokenizer)


def _model(name: str, architecture: str, network: Any, transform: Any, tokenizer: Any) -> Model:
    settings = getattr(network, "visual", network).preprocess_cfg if transform else {}
    keys = ("size", "mean", "std", "interpolation", "resize_mode")
    has_text = hasattr(network, "encode_text")
    return Model(
        name=name,
        network=network,
        forward=functools.partial(_pooled, network.encode_image if has_text else network),
        prepare=before_tensor(transform) if transform else None,
        mean=settings.get("mean"),
        std=settings.get("std"),
        provenance=identity(f"open_clip {architecture}", network, {key: settings.get(key) for key in keys}),
        tokenizer=tokenizer,
        encode_text=functools.partial(_embed, network) if has_text else None,
    )


def _pooled(encode: Any, pixels: Tensor) -> Tensor:
    """A tower with `output_tokens` gives its tokens too."""
    output = encode(pixels)
    if isinstance(output, dict):
        return output["pooled"]
    return output[0] if isinstance(output, tuple) else output


def _embed(network: Any, tokens: Tensor, device: torch.device) -> Tensor:
    import open_clip

    if type(network) is not open_clip.CLIP or network.attn_mask is None or network.text_pool_type != "argmax":
        return network.encode_text(tokens.to(device))
    # Attention is causal and the end token is read, so the padding after it, most of 77 tokens, is idle.
    used = int(tokens.argmax(-1).max()) + 1
    shortened = {
        "positional_embedding": network.positional_embedding[:used],
        "attn_mask": network.attn_mask[:used, :used],
    }
    output = torch.func.functional_call(network, shortened, (None, tokens[:, :used].to(device)))
    return output["text_features"] if isinstance(output, dict) else output[1]
