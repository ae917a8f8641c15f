"""Models from transformers with a text tower, and models that are already in memory."""

import pytest
import torch
from torch import nn

from gespi_pipelines.clip import score_images
from gespi_pipelines.heads import head_heatmaps, score_heads
from gespi_pipelines.images import load_model
from tests.pipelines.images import tiny

transforms = pytest.importorskip("torchvision.transforms")
PICTURES, CLASSES = [tiny.noise(0), tiny.noise(1)], ["cat", "dog", "barn owl"]
PREPROCESS = transforms.Compose(
    [transforms.Resize((16, 16)), transforms.ToTensor(), transforms.Normalize([0.4], [0.2])]
)


@pytest.mark.parametrize("kind", ["CLIPModel", "SiglipModel"])
def test_transformers_probabilities_are_the_models_own(tmp_path, kind):
    model = load_model(tiny.save_vit(tmp_path, kind))
    file = score_images(PICTURES, model, classes=CLASSES, templates="a {}.")
    tokens = tiny.letters()(
        [f"a {x}." for x in CLASSES], padding="max_length", max_length=32, return_tensors="pt"
    )
    pixels = torch.stack([torch.from_numpy(model.prepare(x)) for x in PICTURES])
    expected = model.network(input_ids=tokens.input_ids, pixel_values=pixels).logits_per_image.softmax(-1)
    torch.testing.assert_close(file.extras["probabilities"], expected)
    in_memory = getattr(tiny.transformers, kind).from_pretrained(tmp_path)
    assert torch.equal(score_images(PICTURES, in_memory, like=file).scores, file.scores)


def as_open_clip(source):
    """The same weights, under open_clip's names."""
    vision = {
        "image_size": 16,
        "patch_size": 8,
        "layers": 3,
        "width": 24,
        "head_width": 6,
        "mlp_ratio": 4 / 3,
    }
    text = {"width": 24, "heads": 4, "layers": 1, "mlp_ratio": 4 / 3, "vocab_size": 60, "context_length": 32}
    own, state = source.state_dict(), {}
    layer_names = {"ln_1": "layer_norm1", "ln_2": "layer_norm2", "attn.out_proj": "self_attn.out_proj"}
    layer_names |= {"mlp.c_fc": "mlp.fc1", "mlp.c_proj": "mlp.fc2"}
    norms = {"visual.ln_pre": "vision_model.pre_layrnorm", "visual.ln_post": "vision_model.post_layernorm"}
    for end in ("weight", "bias"):
        for new, old, depth in (("visual.", "vision_model", 3), ("", "text_model", 1)):
            for i in range(depth):
                block, layer = f"{new}transformer.resblocks.{i}", f"{old}.encoder.layers.{i}"
                state |= {f"{block}.{a}.{end}": own[f"{layer}.{b}.{end}"] for a, b in layer_names.items()}
                packed = torch.cat([own[f"{layer}.self_attn.{x}_proj.{end}"] for x in "qkv"])
                state[f"{block}.attn.in_proj_{end}"] = packed
        state |= {f"{a}.{end}": own[f"{b}.{end}"] for a, b in norms.items()}
        state[f"ln_final.{end}"] = own[f"text_model.final_layer_norm.{end}"]
    state |= {
        "visual.class_embedding": own["vision_model.embeddings.class_embedding"],
        "visual.conv1.weight": own["vision_model.embeddings.patch_embedding.weight"],
        "visual.positional_embedding": own["vision_model.embeddings.position_embedding.weight"],
        "visual.proj": own["visual_projection.weight"].T,
        "token_embedding.weight": own["text_model.embeddings.token_embedding.weight"],
        "positional_embedding": own["text_model.embeddings.position_embedding.weight"],
        "text_projection": own["text_projection.weight"].T,
        "logit_scale": own["logit_scale"],
    }
    network = tiny.open_clip.CLIP(512, vision, text | {"pool_type": "eos", "eos_id": 1}, quick_gelu=True)
    network.load_state_dict(state)
    return network


def test_transformers_clip_equals_open_clips_on_the_same_weights():
    first = load_model(tiny.transformer("CLIPModel"), preprocess=PREPROCESS, tokenizer=tiny.letters())
    second = load_model(as_open_clip(first.network), preprocess=PREPROCESS, tokenizer=first.tokenizer)
    for compute in (
        lambda model: score_images(PICTURES, model, classes=CLASSES).scores,
        lambda model: head_heatmaps(PICTURES, model, concepts="a cat"),
        lambda model: (
            score_heads(PICTURES, model, concepts="a cat", measure="ablation", reference=tiny.noise(2)).scores
        ),
    ):
        torch.testing.assert_close(compute(first), compute(second), atol=1e-5, rtol=0)


@pytest.mark.parametrize("library", ["open_clip", "timm", "transformers"])
def test_a_module_is_scored_as_its_folder_is(library):
    model = tiny.model_of(library)
    expected = score_images(PICTURES, model, classes=["cat", "dog"])
    file = score_images(PICTURES, model.network, classes=["cat", "dog"])
    assert torch.equal(file.scores, expected.scores)
    assert file.provenance["preprocessing"] == expected.provenance["preprocessing"]


def test_any_module_with_its_preprocessing_and_it_is_left_alone():
    network = tiny.perturbed(nn.Sequential(nn.Flatten(), nn.Dropout(), nn.Linear(768, 3))).double()
    state = torch.get_rng_state()
    model = load_model(nn.DataParallel(network), preprocess=PREPROCESS, outputs=CLASSES)
    file = score_images(PICTURES, model)
    assert (network.training, network[2].weight.dtype) == (True, torch.float64)
    assert torch.equal(torch.get_rng_state(), state)
    pixels = torch.stack([PREPROCESS(x) for x in PICTURES])
    expected = network.eval()(pixels.double()).softmax(-1).float()
    assert file.classes == tuple(CLASSES)
    for scored in (file, score_images(pixels, network)):
        torch.testing.assert_close(scored.extras["probabilities"], expected)
    other = transforms.Compose([transforms.CenterCrop(16), transforms.ToTensor()])
    assert score_images(PICTURES, network, preprocess=other).provenance != file.provenance


@pytest.mark.parametrize(
    ("network", "preprocess", "message"),
    [
        (nn.Flatten(), None, "preprocessing of the Flatten is unknown"),
        (nn.Flatten(), transforms.Compose([transforms.RandomCrop(8), transforms.ToTensor()]), "is random"),
        (nn.Flatten(), transforms.Resize(8), "must give a tensor"),
        (nn.Conv2d(3, 2, 3), PREPROCESS, "one vector an image"),
    ],
)
def test_what_a_module_lacks_is_named(network, preprocess, message):
    with pytest.raises(ValueError, match=message):
        score_images(PICTURES, network, preprocess=preprocess)
