"""transformers' classifiers, backbones, CLIP and SigLIP."""

import contextlib
import functools
import json
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gespi_pipelines.images.items import some
from gespi_pipelines.images.model import Model, identity, last_linear
from gespi_pipelines.images.texts import require_vocabulary
from gespi_pipelines.images.vocabulary import Vocabulary, imagenet_vocabulary

_WITH_TEXT = ("CLIPModel", "SiglipModel")
_UNTRAINED_POOLER = ("vit", "deit")  # a layer that their checkpoints lack, or hold as it was drawn


def load(place: str, backbone: bool) -> Model:
    import transformers

    config = transformers.AutoConfig.from_pretrained(place, trust_remote_code=False)
    saved_as = (config.architectures or [""])[0]
    is_classifier = "ForImageClassification" in saved_as or not (saved_as or hasattr(config, "text_config"))
    keywords = {}
    if is_classifier:
        kind = transformers.AutoModelForImageClassification
    elif saved_as == "CLIPVisionModelWithProjection":
        kind = transformers.CLIPVisionModelWithProjection
    else:
        kind = transformers.AutoModel
        if config.model_type in _UNTRAINED_POOLER:
            keywords["add_pooling_layer"] = False
    network, report = kind.from_pretrained(
        place, dtype=torch.float32, output_loading_info=True, trust_remote_code=False, **keywords
    )
    if missing := sorted(report["missing_keys"]):  # transformers has filled them with random numbers
        raise ValueError(f"Its weights lack {some(missing, 3)}. Download or save it again.")
    tokenizer = _stored_tokenizer(place) if type(network).__name__ in _WITH_TEXT else None
    return with_processor(_model(place, network.eval(), tokenizer, backbone), _stored_processor(place))


def of_module(network: Any, tokenizer: Any, backbone: bool, *, has_preprocessing: bool) -> Model:
    """What the caller did not give is taken from where the module was loaded, if it is there."""
    place = network.name_or_path
    if tokenizer is None and place and type(network).__name__ in _WITH_TEXT:
        with contextlib.suppress(OSError, ValueError):
            tokenizer = _stored_tokenizer(place)
    model = _model(f"the {type(network).__name__} {place}".strip(), network, tokenizer, backbone)
    if place and not has_preprocessing:
        with contextlib.suppress(OSError, ValueError):
            return with_processor(model, _stored_processor(place))
    return model


def with_processor(model: Model, processor: Any) -> Model:
    def prepare(image: Image.Image) -> np.ndarray:
        # Left to guess, it takes an image 1 or 3 pixels high for one with its channels first.
        prepared = processor(np.array(image), input_data_format="channels_last", return_tensors="pt")
        return prepared["pixel_values"][0].float().numpy()

    settings = json.loads(processor.to_json_string())
    normalises = settings.get("do_normalize")
    return replace(
        model,
        prepare=prepare,
        mean=np.broadcast_to(settings["image_mean"] if normalises else 0.0, 3).tolist(),
        std=np.broadcast_to(settings["image_std"] if normalises else 1.0, 3).tolist(),
        provenance=model.provenance | {"preprocessing": settings},
    )


def _stored_processor(place: str) -> Any:
    import transformers

    # The Pillow backend starts no torch threads inside the threads that decode.
    has_backends = hasattr(transformers, "ViTImageProcessorPil")
    pillow: dict[str, Any] = {"backend": "pil"} if has_backends else {"use_fast": False}
    return transformers.AutoImageProcessor.from_pretrained(place, trust_remote_code=False, **pillow)


def _stored_tokenizer(place: str) -> Any:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(place, trust_remote_code=False)
    require_vocabulary(tokenizer)
    return tokenizer


def _model(name: str, network: Any, tokenizer: Any, backbone: bool) -> Model:
    is_classifier = any("ForImageClassification" in kind.__name__ for kind in type(network).__mro__)
    if is_classifier and backbone:
        network, is_classifier = getattr(network, "vision_model", network.base_model), False
    has_text = any(kind.__name__ in _WITH_TEXT for kind in type(network).__mro__)
    if not has_text and (network.main_input_name != "pixel_values" or hasattr(network, "text_model")):
        raise ValueError(f"A {type(network).__name__} is no image classifier or backbone, CLIP or SigLIP.")
    model = Model(
        name=name,
        network=network,
        forward=functools.partial(_logits if is_classifier else _embedding, network),
        prepare=None,
        mean=None,
        std=None,
        provenance=identity(f"transformers {network.config.model_type}", network, None),
        outputs=_outputs(network.config) if is_classifier else None,
        classifier=last_linear(getattr(network, "classifier", None)) if is_classifier else None,
    )
    if not has_text:
        return model
    return replace(
        model,
        tokenizer=None if tokenizer is None else functools.partial(_tokens, network, tokenizer),
        encode_text=functools.partial(
            _text_embedding, network, getattr(tokenizer, "eos_token_id", None) or -1
        ),
    )


def _outputs(config: Any) -> Vocabulary:
    names = [str(config.id2label[i]) for i in range(config.num_labels)]
    if len(names) == 1000:
        known = imagenet_vocabulary()
        if sum(i in known.matches(name) for i, name in enumerate(names)) > 950:
            return known
    return Vocabulary(names, [name.split(",") for name in names], numbered=True)


def _logits(network: Any, pixels: Tensor) -> Tensor:
    return network(pixel_values=pixels, return_dict=True).logits


def _embedding(network: Any, pixels: Tensor) -> Tensor:
    if hasattr(network, "get_image_features"):
        return _features(network.get_image_features(pixel_values=pixels))
    output = network(pixel_values=pixels, return_dict=True)
    if network.config.model_type in _UNTRAINED_POOLER:
        return output.last_hidden_state[:, 0]
    pooled = output.get("image_embeds", output.get("pooler_output"))
    if pooled is None:
        raise ValueError(
            f"A {type(network).__name__} gives no embedding of a whole image. "
            "Wrap it in a module that pools its tokens, and give that."
        )
    return pooled.flatten(1)


def _tokens(network: Any, tokenizer: Any, texts: list[str]) -> Tensor:
    """Padded to the whole context: SigLIP reads its last position, and was trained so."""
    context = network.config.text_config.max_position_embeddings
    return tokenizer(
        texts, padding="max_length", max_length=context, truncation=True, return_tensors="pt"
    ).input_ids


def _text_embedding(network: Any, end: int, tokens: Tensor, device: torch.device) -> Tensor:
    if network.config.model_type == "clip" and (tokens == end).any(-1).all():
        # Attention is causal and the first end token is read, so the padding after it is idle.
        tokens = tokens[:, : int((tokens == end).int().argmax(-1).max()) + 1]
    return _features(network.get_text_features(input_ids=tokens.to(device)))


def _features(output: Any) -> Tensor:
    """transformers 4 gives the tensor itself."""
    return output if isinstance(output, Tensor) else output.pooler_output
