"""Telling from a model's name which library loads it, and saying plainly why it would not load."""

import json
import logging
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from gespi_pipelines.images import modules, open_clip_models, timm_models, transformers_models
from gespi_pipelines.images.batches import every_batch
from gespi_pipelines.images.collection import Images, as_collection
from gespi_pipelines.images.items import Collection
from gespi_pipelines.images.model import Model
from gespi_pipelines.images.vocabulary import Vocabulary
from gespi_torch.core import require_extra, suggestion
from gespi_torch.files import PathLike

logger = logging.getLogger("gespi_torch")
ModelArgument = PathLike | nn.Module | Model


def load_model(
    name: PathLike | nn.Module,
    pretrained: str | None = None,
    *,
    weights: PathLike | None = None,
    backbone: bool = False,
    preprocess: Any = None,
    tokenizer: Any = None,
    outputs: Sequence[str] | None = None,
) -> Model:
    """Load a vision model once, to give to `score_images`, `score_heads` or `head_heatmaps` many times.

    Missing weights are an error, never replaced by random ones.

    Args:
        name: An open_clip architecture such as "ViT-B-32"; the hub name or the folder of an open_clip, timm
            or transformers model; or a module, which is copied and left as it is.
        pretrained: An open_clip architecture's tag. ViT-B-32 and ViT-L-14 default to the paper's.
        weights: A checkpoint to use in place of the tag's own. The tag still sets the preprocessing.
        backbone: Leave a classifier's last layer out, so that it gives embeddings.
        preprocess: A function from a Pillow image to the model's input, or a transformers processor. By
            default, the preprocessing that the model's library records.
        tokenizer: For a CLIP module: open_clip's tokenizer, or a transformers one.
        outputs: Names for a classifier's outputs.
    """
    require_extra("vision", "open_clip", "timm", "torchvision", "transformers")
    is_module = isinstance(name, nn.Module)
    if is_module and (pretrained is not None or weights is not None):
        raise ValueError("A module has its weights already. Leave pretrained and weights out.")
    if not is_module and tokenizer is not None:
        raise ValueError("A model that is loaded by name brings its own tokenizer. Leave tokenizer out.")
    try:
        # Building a network draws its first weights, which must not move the caller's random numbers.
        with torch.random.fork_rng(devices=[]):
            if isinstance(name, nn.Module):
                model = modules.of_module(name, preprocess, tokenizer, backbone)
            else:
                model = _load(str(name), pretrained, weights, backbone)
                model = modules.with_preprocessing(model, preprocess)
    except Exception as error:  # four libraries, each with its own kinds
        called = type(name).__name__ if is_module else str(name)
        raise ValueError(f"The model {called!r} cannot be loaded. {_reason(error)}") from error
    logger.info("Model: %s (weights %s).", model.name, model.provenance["weights"])
    return model if outputs is None else _with_outputs(model, outputs)


def model_and_images(model: ModelArgument, preprocess: Any, images: Images) -> tuple[Model, Collection]:
    if isinstance(model, Model):
        loaded = modules.with_preprocessing(model, preprocess)
    else:
        loaded = load_model(model, preprocess=preprocess)
    collection = as_collection(images, loaded)
    if loaded.is_untried:
        cpu = torch.device("cpu")
        (batch,) = every_batch(replace(collection, items=collection.items[:1]), loaded, cpu)
        loaded = modules.tried(loaded, loaded.pixels(batch.images, cpu))
    return loaded, collection


def _with_outputs(model: Model, names: Sequence[str]) -> Model:
    count = 0 if model.outputs is None else len(model.outputs.names)
    if len(names) != count and not model.is_untried:
        raise ValueError(f"outputs has {len(names):,} names, and {model.name} classifies into {count:,}.")
    return replace(model, outputs=Vocabulary([str(name) for name in names], numbered=True))


def _load(name: str, pretrained: str | None, weights: PathLike | None, backbone: bool) -> Model:
    import open_clip
    import timm

    built_in = name.replace("/", "-").replace("@336px", "-336")
    if built_in in open_clip.list_models() and (pretrained or not Path(name).is_dir()):
        if built_in != name and pretrained is None and (tag := open_clip_models.PAPER_TAGS.get(built_in)):
            logger.warning(
                "%r is OpenAI's spelling, but the default weights are LAION's, %s. Give --pretrained openai "
                "for OpenAI's, or --pretrained %s to keep these.",
                name, tag, tag,
            )  # fmt: skip
        return open_clip_models.load_built_in(built_in, pretrained, weights)
    if pretrained is not None or weights is not None:
        raise ValueError(
            "--pretrained and --weights go only with one of open_clip's architectures as --model. "
            + suggestion(name, open_clip.list_models())
        )
    place = name.removeprefix("hf-hub:").removeprefix("local-dir:")
    is_local = not name.startswith("hf-hub:") and Path(place).expanduser().is_dir()
    if is_local:
        place = str(Path(place).expanduser())
    elif name.startswith(("local-dir:", ".", "/", "~")) or Path(place).exists() or place.count("/") > 1:
        raise ValueError(
            "There is no such folder. Give the folder that holds its configuration and weights, or an "
            "open_clip checkpoint as --weights."
        )
    elif "/" not in place:
        if not timm.is_model(place) or not timm.get_pretrained_cfg(place).hf_hub_id:
            raise ValueError(
                "It is no folder, hub name (owner/model) or architecture of open_clip or timm. "
                + suggestion(place, [*open_clip.list_models(), *timm.list_pretrained()])
            )
        place = timm.get_pretrained_cfg(place).hf_hub_id
    address = f"{'local-dir' if is_local else 'hf-hub'}:{place}"
    if _fetch(place, "open_clip_config.json", is_local, optional=True):
        return open_clip_models.load_stored(address)
    config = _fetch(place, "config.json", is_local, optional=False)
    if config is None:
        raise ValueError("Its folder has neither open_clip_config.json nor config.json.")
    if "architecture" in json.loads(config.read_bytes()):
        return timm_models.load(address, backbone)
    return transformers_models.load(place, backbone)


def _fetch(place: str, file: str, is_local: bool, *, optional: bool) -> Path | None:
    from huggingface_hub import errors, hf_hub_download

    if is_local:
        return Path(place, file) if Path(place, file).is_file() else None
    try:
        return Path(hf_hub_download(place, file))
    except errors.EntryNotFoundError:
        if optional:
            return None
        raise


def _reason(error: BaseException) -> str:
    from huggingface_hub import errors

    cause: BaseException | None = error
    while cause is not None:  # open_clip and transformers wrap the hub's errors in their own
        if isinstance(cause, errors.GatedRepoError):
            return (
                "It is gated: accept its licence on its page at huggingface.co, "
                "then log in with `hf auth login` or set HF_TOKEN."
            )
        if isinstance(cause, errors.RepositoryNotFoundError):
            return "It is no folder, and the hub has no such model. If it is private, run `hf auth login`."
        if isinstance(cause, errors.LocalEntryNotFoundError):
            return "It is not in the cache, and the hub did not supply it. Connect, or give a folder."
        cause = cause.__cause__ or cause.__context__
    return textwrap.shorten(str(error), 1000) or type(error).__name__
