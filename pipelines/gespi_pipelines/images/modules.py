"""A model that is already in memory, and preprocessing that the caller gives."""

import contextlib
import copy
import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from gespi_pipelines.images import open_clip_models, timm_models, transformers_models
from gespi_pipelines.images.model import Model, identity
from gespi_pipelines.images.vectors import digest_of
from gespi_pipelines.images.vocabulary import numbered_outputs


def of_module(module: nn.Module, preprocess: Any, tokenizer: Any, backbone: bool) -> Model:
    """Of a copy, so that the caller's module keeps its device, mode and precision, and may go on training."""
    network: Any = copy.deepcopy(_unwrapped(module)).eval().float().cpu()
    libraries = {kind.__module__.partition(".")[0] for kind in type(network).__mro__}
    if "transformers" in libraries:
        tokenizer = tokenizer or getattr(preprocess, "tokenizer", None)
        has_preprocessing = preprocess is not None
        model = transformers_models.of_module(
            network, tokenizer, backbone, has_preprocessing=has_preprocessing
        )
    elif "open_clip" in libraries:
        model = open_clip_models.of_module(network, tokenizer)
    elif "timm" in libraries and "architecture" in getattr(network, "pretrained_cfg", {}):
        model = timm_models.of_module(network, backbone)
    else:
        return _of_any_module(network, preprocess, backbone)
    return with_preprocessing(model, preprocess)


def with_preprocessing(model: Model, preprocess: Any) -> Model:
    """A function is known in the provenance by what it makes of a fixed picture."""
    if preprocess is None:
        return model
    processor = getattr(preprocess, "image_processor", preprocess)
    if hasattr(processor, "to_json_string"):
        return transformers_models.with_processor(model, processor)
    prepare = functools.partial(_prepared, preprocess)
    with torch.random.fork_rng(devices=[]):
        first, *others = (prepare(_picture()) for _ in range(12))
    if first.ndim != 3:
        raise ValueError(
            f"preprocess must give [channels, height, width], and gives the shape {first.shape}."
        )
    if not all(np.array_equal(first, other) for other in others):
        raise ValueError("preprocess is random, as for training. Give the preprocessing for evaluation.")
    if model.prepare is not None and np.array_equal(first, _pixels_of_picture(model)[0]):
        return model
    last = getattr(preprocess, "transforms", [None])[-1]
    has_constants = hasattr(last, "mean") and hasattr(last, "std")
    return replace(
        model,
        prepare=prepare,
        mean=[float(x) for x in last.mean] if has_constants else None,
        std=[float(x) for x in last.std] if has_constants else None,
        provenance=model.provenance | {"preprocessing": f"the caller's function {digest_of(first)}"},
    )


def _unwrapped(module: nn.Module) -> nn.Module:
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return _unwrapped(module.module)
    compiled = getattr(module, "_orig_mod", None)
    return module if compiled is None else _unwrapped(compiled)


def _of_any_module(network: nn.Module, preprocess: Any, backbone: bool) -> Model:
    """Nothing says what its outputs mean, so they count as logits unless it is called a backbone."""
    kind = type(network).__name__
    model = Model(
        name=f"the {kind}",
        network=network,
        forward=functools.partial(_output, network),
        prepare=None,
        mean=None,
        std=None,
        provenance=identity(f"torch {kind}", network, None),
        is_untried=not backbone,
    )
    model = with_preprocessing(model, preprocess)
    return model if backbone or model.prepare is None else tried(model, _pixels_of_picture(model))


def tried(model: Model, pixels: Tensor) -> Model:
    """With the number of its outputs, and the linear layer that gives them, from a run on one image."""
    ran: list[tuple[nn.Linear, Tensor]] = []
    with contextlib.ExitStack() as hooks, torch.no_grad():
        for layer in model.network.modules():
            if isinstance(layer, nn.Linear):
                hooks.enter_context(layer.register_forward_hook(lambda own, _, y: ran.append((own, y))))
        output = model.run(pixels)
    classifier = ran[-1][0] if ran and torch.equal(ran[-1][1].flatten(), output.flatten()) else None
    outputs = model.outputs or numbered_outputs(output.shape[1])
    if len(outputs.names) != output.shape[1]:
        raise ValueError(
            f"outputs has {len(outputs.names):,} names, and {model.name} gives {output.shape[1]:,}."
        )
    return replace(model, outputs=outputs, classifier=classifier, is_untried=False)


def _output(network: nn.Module, pixels: Tensor) -> Tensor:
    output = network(pixels)
    if isinstance(output, Mapping) and "logits" in output:
        output = output["logits"]
    if not isinstance(output, Tensor) or output.shape[:1] != pixels.shape[:1] or output[0].squeeze().ndim > 1:
        given = (
            f"the shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        )
        raise ValueError(
            f"The module must give one vector an image, and gives {given}. Wrap it in one that does."
        )
    return output.reshape(len(pixels), -1)


def _prepared(preprocess: Any, image: Image.Image) -> np.ndarray:
    pixels = preprocess(image)
    if not isinstance(pixels, Tensor | np.ndarray):
        raise ValueError(f"preprocess must give a tensor, and gives a {type(pixels).__name__}.")
    pixels = torch.as_tensor(pixels).detach().to("cpu", torch.float32)
    return (pixels[0] if pixels.ndim == 4 and len(pixels) == 1 else pixels).numpy()


def _picture() -> Image.Image:
    rows, columns, channels = np.ogrid[:97, :131, :3]
    return Image.fromarray(
        ((rows * rows + 7 * columns * (channels + 1) + rows * columns) % 256).astype(np.uint8)
    )


def _pixels_of_picture(model: Model) -> Tensor:
    assert model.prepare is not None
    return model.pixels(torch.from_numpy(np.stack([model.prepare(_picture())])), torch.device("cpu"))
