"""Real models of each library, small enough to build in a test, and images to give them."""

import functools
import json
import tempfile
from pathlib import Path
from string import ascii_lowercase

import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image

open_clip = pytest.importorskip("open_clip")
timm = pytest.importorskip("timm")
transformers = pytest.importorskip("transformers")

from gespi_pipelines.images import load_model  # noqa: E402
from tests.pipelines.images.tokenizers import clip_tokenizer  # noqa: E402

OUTPUTS = ("cat", "dog", "fox", "owl", "yak")


def perturbed(network, seed=0):
    """A fresh model has zero biases and unit gains, which would hide a wrong use of either."""
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for name, parameter in network.named_parameters():
            noise = torch.randn(parameter.shape, generator=generator)
            is_gain = parameter.ndim == 1 and name.endswith(("weight", "gamma"))
            parameter.copy_(1 + 0.3 * noise if is_gain else 0.3 * noise)
    return network


def clip_config(**vision):
    shape = {"image_size": [16, 24], "patch_size": 8, "layers": 3, "width": 24, "head_width": 6}
    text = {"width": 8, "heads": 2, "layers": 1}
    return {"embed_dim": 10, "vision_cfg": shape | vision, "text_cfg": text}


def clip(seed=0, **vision):
    network = perturbed(open_clip.CLIP(**clip_config(**vision)), seed)
    network.logit_scale.data.fill_(2.0)
    return network


def save_clip(folder, seed=0, **vision):
    folder.mkdir(parents=True, exist_ok=True)
    config = {
        "model_cfg": clip_config(**vision),
        "preprocess_cfg": {"mean": [0.4, 0.5, 0.6], "std": [0.3] * 3},
    }
    (folder / "open_clip_config.json").write_text(json.dumps(config))
    safetensors.torch.save_file(clip(seed, **vision).state_dict(), folder / "open_clip_model.safetensors")
    return folder


TIMM_SHAPE = {"img_size": 16, "patch_size": 8, "embed_dim": 24, "depth": 3, "num_heads": 4}
SHAPE = {"hidden_size": 24, "num_hidden_layers": 3, "num_attention_heads": 4, "intermediate_size": 32}


def clip_tower(**vision):
    return perturbed(open_clip.model._build_vision_tower(10, clip_config(**vision)["vision_cfg"]))


def timm_vit(architecture="vit_tiny_patch16_224", **changes):
    return perturbed(timm.create_model(architecture, **{"num_classes": len(OUTPUTS)} | TIMM_SHAPE | changes))


def save_timm(folder, architecture="vit_tiny_patch16_224", names=OUTPUTS, count=None, **changes):
    folder.mkdir(parents=True, exist_ok=True)
    count = len(names) if count is None else count
    data = {"input_size": [3, 16, 16], "mean": [0.4, 0.5, 0.6], "std": [0.3] * 3, "classifier": "head"}
    config = {"architecture": architecture, "num_classes": count, "model_args": TIMM_SHAPE | changes}
    config |= {"pretrained_cfg": data} | ({"label_names": names} if names else {})
    (folder / "config.json").write_text(json.dumps(config))
    network = timm_vit(architecture, num_classes=count, **changes)
    safetensors.torch.save_file(network.state_dict(), folder / "model.safetensors")
    return folder


def transformer(kind="ViTForImageClassification", **changes):
    """Any of transformers' vision models. CLIP and SigLIP read letters."""
    kind, vision = getattr(transformers, kind), SHAPE | {"image_size": 16, "patch_size": 8} | changes
    if "text_config" not in kind.config_class.sub_configs:
        return perturbed(kind(kind.config_class(id2label=dict(enumerate(OUTPUTS)), **vision)))
    ends = {"bos_token_id": 0, "eos_token_id": 1, "pad_token_id": 1}
    text = SHAPE | ends | {"num_hidden_layers": 1, "vocab_size": 60, "max_position_embeddings": 32}
    network = perturbed(kind(kind.config_class(text_config=text, vision_config=vision)))
    if hasattr(network, "logit_scale"):
        network.logit_scale.data.fill_(2.0)
    return network


def letters():
    return clip_tokenizer(x + end for x in ascii_lowercase + "." for end in ("", "</w>"))


def save_vit(folder, kind="ViTForImageClassification", **changes):
    transformer(kind, **changes).save_pretrained(folder)
    (folder / "preprocessor_config.json").write_text(
        '{"image_processor_type": "ViTImageProcessor", "size": 16}'
    )
    if kind in ("CLIPModel", "SiglipModel"):
        letters().save_pretrained(folder)
    return folder


def torchvision_vit():
    from torchvision.models import VisionTransformer

    return perturbed(VisionTransformer(16, 8, 3, 4, 24, 32, num_classes=len(OUTPUTS)))


def pixels(count=3, size=(16, 16), seed=0):
    """As a model takes them."""
    return torch.randn(count, 3, *size, generator=torch.Generator().manual_seed(seed))


SAVERS = {"open_clip": save_clip, "timm": save_timm, "transformers": save_vit}


@functools.cache
def _scratch():
    return tempfile.TemporaryDirectory()


@functools.cache
def folder_of(library):
    return SAVERS[library](Path(_scratch().name, library))


@functools.cache
def model_of(library):
    """Shared between tests, so not to be changed."""
    return load_model(folder_of(library))


def noise(seed, size=(28, 20)):
    return Image.fromarray(np.random.default_rng(seed).integers(0, 256, (*size[::-1], 3), dtype=np.uint8))


def save_images(folder, classes=("cat", "dog", "owl"), count=4, seed=0):
    for number, name in enumerate(classes):
        (folder / name).mkdir(parents=True, exist_ok=True)
        for index in range(count):
            noise([seed, number, index]).save(folder / name / f"{index}.png")
    return folder
