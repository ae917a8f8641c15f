"""Loading a pipeline so that every weight comes from its files.

Left to themselves, diffusers and transformers fill missing tensors at random and make an empty tokenizer
where the vocabulary is missing, and only log it. So the networks are loaded one by one, and checked.
"""

import contextlib
import importlib
from collections.abc import Collection, Iterator
from typing import Any

import torch

from gespi_pipelines.flux.source import INDEX, Source, first_line

FLUX = "FluxPipeline"


def pipeline_class(source: Source) -> Any:
    import diffusers

    name = source.config().get("_class_name")
    if name == FLUX:
        return diffusers.FluxPipeline
    from diffusers.pipelines.auto_pipeline import AUTO_TEXT2IMAGE_PIPELINES_MAPPING

    for kind in AUTO_TEXT2IMAGE_PIPELINES_MAPPING.values():
        # Control pipelines want a picture too, and connected ones fetch a second model, unchecked.
        if kind.__name__ == name and "Control" not in kind.__name__ and not kind._load_connected_pipes:
            return kind
    raise ValueError(
        f"The model {source.name} is a {name}, which does not make images from text alone. "
        "Use a text-to-image pipeline, such as FLUX or Stable Diffusion."
    )


def load(source: Source, dtype: str, without: Collection[str] = ()) -> Any:
    """The pipeline on the CPU, less the components in `without`."""
    precision = getattr(torch, dtype)
    parts: dict[str, Any] = dict.fromkeys(without)
    with _quietly():
        for name, (library, class_name) in source.components().items():
            if name in without:
                continue
            kind = _class(source, library, class_name)
            if issubclass(kind, torch.nn.Module):
                parts[name] = _network(source, name, kind, precision)
        kind = pipeline_class(source)
        try:
            pipeline = kind.from_pretrained(
                source.folder, use_safetensors=True, local_files_only=True, **_typed(kind, precision), **parts
            )
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise source.damaged(first_line(error).rstrip(".")) from error
    for name, part in pipeline.components.items():
        if hasattr(part, "all_special_ids") and len(part) - len(set(part.all_special_ids)) <= 2:
            raise source.damaged(f"{name} has no vocabulary")
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def place(pipeline: Any, device: torch.device, offload: str) -> None:
    if offload == "model":
        pipeline.enable_model_cpu_offload(device=device)
    elif offload == "sequential":
        pipeline.enable_sequential_cpu_offload(device=device)
    else:
        pipeline.to(device, silence_dtype_warnings=True)


def _class(source: Source, library: str, name: str) -> type:
    """A class of diffusers or transformers. Code that comes with a model is never run."""
    module = library if library in ("diffusers", "transformers") else f"diffusers.pipelines.{library}"
    if module == "transformers" and ("Tokenizer" in name or name.endswith(("FeatureExtractor", "Processor"))):
        return object  # no weights, and diffusers knows their former names
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        raise ValueError(
            f"The {INDEX} of {source.name} names {library}.{name}, which the installed diffusers and "
            "transformers lack. Upgrade them, or use another model."
        ) from None


def _typed(kind: type, dtype: torch.dtype) -> dict[str, torch.dtype]:
    """The keyword for the precision. Older diffusers would pass over the newer one, and load float32."""
    import diffusers
    from transformers import PreTrainedModel

    version = tuple(map(int, diffusers.__version__.split(".")[:2]))
    is_older = version < (0, 43) and not issubclass(kind, PreTrainedModel)
    return {"torch_dtype" if is_older else "dtype": dtype}


def _network(source: Source, name: str, kind: Any, dtype: torch.dtype) -> torch.nn.Module:
    folder = source.folder / name
    source.config(f"{name}/config.json")  # without it, transformers would assume an architecture
    if not any(folder.glob("*.safetensors")):
        raise source.damaged(f"{name} has no weights in safetensors format (pickled weights are not read)")
    try:
        network, report = kind.from_pretrained(
            folder,
            variant=source.variant(name),
            use_safetensors=True,
            local_files_only=True,
            output_loading_info=True,
            **_typed(kind, dtype),
        )
    except (OSError, ValueError, RuntimeError) as error:
        raise source.damaged(f"{name} does not load: {first_line(error).rstrip('.')}") from error
    # The report trusts the index of a checkpoint in several files; what the files lack is left empty.
    empty = [key for key, tensor in network.named_parameters() if tensor.is_meta]
    if missing := sorted({*report["missing_keys"], *empty}):
        raise source.damaged(f"the weights of {name} lack {len(missing)} tensor(s), such as {missing[0]}")
    return network


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Without the libraries' progress bars, which would come once for every component."""
    from diffusers.utils import logging as diffusers_logging
    from transformers.utils import logging as transformers_logging

    with contextlib.ExitStack() as restore:
        for library in (diffusers_logging, transformers_logging):
            if library.is_progress_bar_enabled():
                library.disable_progress_bar()
                restore.callback(library.enable_progress_bar)
        yield
