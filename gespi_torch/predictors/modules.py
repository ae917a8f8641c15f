"""Running a user's torch module, and leaving it as it was found."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from gespi_torch.core.tensors import as_tensor
from gespi_torch.core.text import warn


@contextlib.contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode, and afterwards each part's own mode again."""
    modes = {part: part.training for part in module.modules()}
    if any(isinstance(part, nn.modules.batchnorm._BatchNorm) and part.running_mean is None for part in modes):
        warn(
            "The module has a batch norm without running statistics, so an item's output depends on the rest "
            "of its batch, which the guarantee does not allow. Train it with track_running_stats=True."
        )
    try:
        if any(modes.values()):
            with contextlib.suppress(NotImplementedError):  # torch.export fixes the mode in the graph
                module.eval()
        with torch.autocast(_weights(module).device.type, enabled=False):
            yield
    finally:
        # By train(), which a module may override to do more. That reaches its parts, which may be shared.
        for part, training in modes.items():
            if part.training != training:
                part.train(training)
        for part, training in modes.items():
            part.training = training


def call(module: nn.Module, forward: Any, inputs: Any) -> Any:
    """`forward` of a batch. A dict is passed as keywords, as transformers' models expect."""
    if isinstance(inputs, Mapping):
        output = forward(**{key: _placed(x, module) for key, x in inputs.items()})
    else:
        output = forward(_placed(inputs, module))
    return output.get("logits", output) if isinstance(output, Mapping) else getattr(output, "logits", output)


def _weights(module: nn.Module) -> Tensor:
    """A tensor with the module's device and type. One without weights gets an empty one of no float type."""
    tensors = list(itertools.chain(module.parameters(), module.buffers()))
    floats = [x for x in tensors if x.is_floating_point()]
    return next(iter(floats + tensors), torch.empty(0, dtype=torch.bool, device="cpu"))


def _placed(inputs: Any, module: nn.Module) -> Any:
    """On the module's device and in its type. It is a copy, since a module may work in place."""
    if isinstance(inputs, list | tuple) and isinstance(inputs[0], str):
        return inputs
    if isinstance(inputs, list | tuple) and isinstance(inputs[0], Tensor):
        inputs = torch.stack(list(inputs))
    tensor = inputs if isinstance(inputs, Tensor) else as_tensor("The module's input", inputs)
    weights = _weights(module)
    # An array's whole numbers are features like any other, unless the module looks them up.
    looks_up = any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in module.modules())
    are_features = tensor.is_floating_point() or not (isinstance(inputs, Tensor) or looks_up)
    device = weights.device if weights.numel() else tensor.device
    dtype = weights.dtype if weights.is_floating_point() and are_features else tensor.dtype
    return tensor.to(device, dtype, copy=True)
