import http.server
import json
import shutil
import threading
from functools import partial

import numpy as np
import pytest
import safetensors.torch
import torch

from gespi_pipelines.clip import score_images
from gespi_pipelines.images import embed_images, load_model
from tests.pipelines.images import tiny
from tests.pipelines.images.tokenizers import IS_OLD_TRANSFORMERS


def own_pixels(library, image):
    folder = tiny.folder_of(library)
    if library == "open_clip":
        return tiny.open_clip.create_model_from_pretrained(f"local-dir:{folder}")[1](image)
    if library == "timm":
        settings = tiny.timm.data.resolve_model_data_config(tiny.model_of("timm").network)
        return tiny.timm.data.create_transform(**settings)(image)
    processor = tiny.transformers.AutoImageProcessor.from_pretrained(folder, backend="pil")
    return processor(image, return_tensors="pt")["pixel_values"][0]


@pytest.mark.parametrize("library", tiny.SAVERS)
def test_pixels_are_those_of_the_librarys_own_preprocessing(library):
    model, image = tiny.model_of(library), tiny.noise(0)
    prepared = torch.from_numpy(np.stack([model.prepare(image), model.prepare(tiny.noise(0, (9, 3)))]))
    assert torch.equal(model.pixels(prepared, torch.device("cpu"))[0], own_pixels(library, image))
    assert not model.network.training


@pytest.mark.parametrize("library", tiny.SAVERS)
@pytest.mark.parametrize("fault", ["no file", "a tensor short", "cut short"])
def test_missing_weights_never_become_random_ones(tmp_path, library, fault):
    (weights,) = shutil.copytree(tiny.folder_of(library), tmp_path / "model").glob("*.safetensors")
    if fault == "no file":
        weights.unlink()
    elif fault == "cut short":
        weights.write_bytes(weights.read_bytes()[:-100])
    else:
        tensors = safetensors.torch.load(weights.read_bytes())
        safetensors.torch.save_file(dict(sorted(tensors.items())[1:]), weights, {"format": "pt"})
    with pytest.raises(ValueError, match="cannot be loaded"):
        load_model(weights.parent)


@pytest.mark.parametrize(
    ("save", "width"),
    [
        (partial(tiny.save_vit, kind="ViTModel"), 24),
        (partial(tiny.save_vit, kind="Dinov2Model"), 24),
        (partial(tiny.save_timm, names=()), 24),
        (partial(tiny.save_timm, architecture="vit_base_patch32_clip_224", names=(), count=512), 512),
    ],
)
def test_a_backbone_gives_embeddings_and_is_refused_as_a_classifier(tmp_path, save, width):
    model = load_model(save(tmp_path))
    assert embed_images([tiny.noise(0)], model).shape == (1, width)
    with pytest.raises(ValueError, match=r"is no classifier.*trained to classify"):
        score_images([tiny.noise(0)], model)


def test_a_clip_tower_that_was_trained_to_classify_still_does(tmp_path):
    model = load_model(tiny.save_timm(tmp_path, "vit_base_patch32_clip_224", names=(), count=10))
    assert len(model.outputs.names) == 10


@pytest.mark.parametrize("library", ["timm", "transformers"])
def test_a_classifier_gives_its_backbone_when_asked(library):
    whole, backbone = tiny.model_of(library), load_model(tiny.folder_of(library), backbone=True)
    logits = embed_images(tiny.pixels(), backbone) @ whole.classifier.weight.T
    torch.testing.assert_close(logits, embed_images(tiny.pixels(), whole))


@pytest.mark.parametrize("library", ["open_clip", "transformers"])
def test_a_tokenizer_without_its_files_is_refused(tmp_path, library):
    if library == "open_clip":
        folder = shutil.copytree(tiny.folder_of(library), tmp_path / "model")
        config = json.loads((folder / "open_clip_config.json").read_text())
        config["model_cfg"]["text_cfg"]["hf_tokenizer_name"] = "owner/tokenizer"
        (folder / "open_clip_config.json").write_text(json.dumps(config))
        (folder / "tokenizer_config.json").write_text('{"tokenizer_class": "CLIPTokenizer"}')
    else:
        folder = tiny.save_vit(tmp_path, "CLIPModel")
        for name in ("tokenizer.json", "vocab.json", "merges.txt"):
            (folder / name).unlink(missing_ok=True)
    # transformers 4 fails by itself, and 5 makes an empty tokenizer.
    with pytest.raises(ValueError, match="cannot be loaded" if IS_OLD_TRANSFORMERS else "no vocabulary"):
        load_model(folder)


def test_openais_spelling_warns_of_laions_weights(monkeypatch, caplog):
    tag = {"file": str(tiny.folder_of("open_clip") / "open_clip_model.safetensors")}
    monkeypatch.setitem(tiny.open_clip.factory._MODEL_CONFIGS, "ViT-L-14", tiny.clip_config())
    monkeypatch.setitem(tiny.open_clip.pretrained._PRETRAINED, "ViT-L-14", {"laion2b_s32b_b82k": tag})
    assert load_model("ViT-L/14").name == "ViT-L-14 laion2b_s32b_b82k"
    assert "LAION's, laion2b_s32b_b82k. Give --pretrained openai" in caplog.text


def test_a_checkpoint_given_as_a_tag_names_the_flag():
    with pytest.raises(ValueError, match=r"give --weights my\.pt .*\)\.$"):
        load_model("ViT-B-32", "my.pt")


def test_provenance_follows_the_weights_and_not_the_folder(tmp_path):
    known, state = tiny.model_of("open_clip").provenance, torch.get_rng_state()
    assert load_model(shutil.copytree(tiny.folder_of("open_clip"), tmp_path / "copy")).provenance == known
    assert torch.equal(torch.get_rng_state(), state)
    assert load_model(tiny.save_clip(tmp_path / "copy", seed=1)).provenance["weights"] != known["weights"]


def test_a_tag_sets_activation_and_preprocessing_also_for_a_checkpoint(monkeypatch):
    weights = tiny.folder_of("open_clip") / "open_clip_model.safetensors"
    tag = {"file": str(weights), "mean": (0.5,) * 3, "std": (0.5,) * 3, "quick_gelu": True}
    monkeypatch.setitem(tiny.open_clip.factory._MODEL_CONFIGS, "Tiny", tiny.clip_config())
    monkeypatch.setitem(tiny.open_clip.pretrained._PRETRAINED, "Tiny", {"ours": tag})
    tagged, own = load_model("Tiny", "ours"), load_model("Tiny", "ours", weights=weights)
    assert tagged.provenance == own.provenance
    for model in (tagged, own):
        assert model.mean == model.std == (0.5,) * 3
        assert type(model.network.visual.transformer.resblocks[0].mlp.gelu).__name__ == "QuickGELU"
    for tag in (None, "theirs", str(weights)):
        with pytest.raises(ValueError, match=r"one of its tags \(ours\)"):
            load_model("Tiny", tag)


@pytest.mark.parametrize(
    ("name", "message"), [("vit-b-32", "Did you mean 'ViT-B-32'"), ("./nowhere", "no such folder")]
)
def test_a_wrong_name_says_what_to_give(name, message):
    with pytest.raises(ValueError, match=message):
        load_model(name)


class GatedHub(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.send_response(403)
        self.send_header("X-Error-Code", "GatedRepo")
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_GET = do_HEAD  # noqa: N815


def test_a_gated_model_says_how_to_log_in(tmp_path, monkeypatch):
    from huggingface_hub import constants, file_download

    with http.server.HTTPServer(("127.0.0.1", 0), GatedHub) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, address)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(file_download, "HUGGINGFACE_CO_URL_TEMPLATE", template, raising=False)
        monkeypatch.setattr(constants, "ENDPOINT", address)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
        try:
            for name in ("owner/gated", "ViT-B-32"):
                with pytest.raises(ValueError, match=r"gated.*hf auth login"):
                    load_model(name)
        finally:
            server.shutdown()
