"""timm's classifiers and backbones."""

import re
from pathlib import Path
from typing import Any

from torch import nn

from gespi_pipelines.images.model import Model, before_tensor, identity, last_linear
from gespi_pipelines.images.vocabulary import Vocabulary, numbered_outputs


def load(address: str, backbone: bool) -> Model:
    import timm

    source, _, place = address.partition(":")
    overlay = None
    if source == "local-dir" and Path(place, "model.safetensors").is_file():
        # Left to find this file itself, timm 1.0.28 and earlier would unpickle it.
        overlay = {"source": "", "file": str(Path(place, "model.safetensors")), "custom_load": False}
    network = timm.create_model(address, pretrained=True, pretrained_cfg_overlay=overlay).eval().float()
    is_trained = network.num_classes == network.pretrained_cfg["num_classes"]  # else timm has made one up
    settings = timm.data.resolve_model_data_config(network)
    return _model(place, network, settings, backbone or not is_trained)


def of_module(network: Any, backbone: bool) -> Model:
    import timm

    settings = timm.data.resolve_model_data_config(network)
    if size := getattr(getattr(network, "patch_embed", None), "img_size", None):
        settings["input_size"] = (settings["input_size"][0], *size)  # it may have been built for another size
    return _model(f"the timm {network.pretrained_cfg['architecture']}", network, settings, backbone)


def _model(name: str, network: Any, settings: dict[str, Any], backbone: bool) -> Model:
    import timm

    if settings["input_size"][0] != 3:
        raise ValueError("It does not take three colour channels. Choose a model that does.")
    if backbone:
        network.reset_classifier(0)
    outputs = _outputs(network)
    return Model(
        name=name,
        network=network,
        forward=network,
        prepare=before_tensor(timm.data.create_transform(**settings)),
        mean=settings["mean"],
        std=settings["std"],
        provenance=identity(f"timm {network.pretrained_cfg['architecture']}", network, settings),
        outputs=outputs,
        classifier=None if outputs is None else last_linear(network.get_classifier()),
    )


def _outputs(network: Any) -> Vocabulary | None:
    config, count = network.pretrained_cfg, network.num_classes
    names, described = config.get("label_names"), config.get("label_descriptions")
    if not names or len(names) != count:
        return numbered_outputs(count) if count and not _is_projection(network) else None
    names = [str(names[str(i)] if isinstance(names, dict) else names[i]) for i in range(count)]
    words = described if isinstance(described, dict) else {}
    return Vocabulary(names, [str(words.get(x, x)).split(",") for x in names], numbered=True)


def _is_projection(network: Any) -> bool:
    """timm keeps CLIP's projection where the classifier goes. Two of its three marks settle it."""
    config, head = network.pretrained_cfg, network.get_classifier()
    if not isinstance(head, nn.Linear):
        return False
    is_clip = bool(re.search("clip|mclt|pe_core", f"{config['architecture']} {config.get('tag')}"))
    is_wide = network.num_classes % 128 == 0
    is_unbiased = head.bias is None or not head.bias.any()
    return is_clip + is_wide + is_unbiased >= 2
