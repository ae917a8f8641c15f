import dataclasses

import numpy as np
import pytest
import torch
from PIL import Image

import gespi_torch as gt
from gespi_pipelines.heads import head_heatmaps, plot_heatmaps, score_heads
from gespi_pipelines.images import load_model
from tests.pipelines.heads.test_decomposition import reference
from tests.pipelines.images import tiny


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return tiny.save_images(tmp_path_factory.mktemp("images"), count=2)


def explicit(library, folder, ids, directions):
    model = tiny.model_of(library)
    prepared = torch.from_numpy(np.stack([model.prepare(Image.open(folder / name)) for name in ids]))
    m, _ = reference(library, model.network, model.pixels(prepared, torch.device("cpu")))
    return (m @ torch.nn.functional.normalize(directions.double(), dim=-1).T).movedim(-1, 1).float()


def test_clip_scores_and_heatmaps_follow_the_definition(images):
    model, concepts = tiny.model_of("open_clip"), {"animal": "a photo of an animal", "red": "red"}
    file = score_heads(images, model, concepts=concepts, batch_size=4)
    with torch.no_grad():
        texts = model.network.encode_text(tiny.open_clip.tokenize(list(concepts.values())))
    terms = explicit("open_clip", images, file.ids, texts)
    assert file.details["concepts"] == ["animal", "red"]
    torch.testing.assert_close(file.scores, terms[..., 1:].abs().mean(-1), atol=0, rtol=1e-4)
    with_class_token = score_heads(images, model, concepts=concepts, tokens="all")
    torch.testing.assert_close(with_class_token.scores, terms.abs().mean(-1), atol=0, rtol=1e-4)
    heat = head_heatmaps([images / name for name in file.ids], model, concepts=concepts)
    torch.testing.assert_close(heat, terms[..., 1:].unflatten(-1, (2, 3)), atol=1e-6, rtol=0)


@pytest.mark.parametrize("library", ["timm", "transformers"])
def test_a_classifiers_concept_weights_its_outputs(images, library):
    concepts = {"a": "0-1, yak", "b": range(2, 4), "c": {1: 2.0, 0: -1.0}}
    file = score_heads(images, tiny.model_of(library), concepts=concepts, classes=["OWL", "cat"])
    weights = torch.tensor([[1, 1, 0, 0, 1], [0, 0, 1, 1, 0], [-1, 2, 0, 0, 0]])
    assert (file.classes, file.labels.tolist()) == (("cat", "owl"), [0, 0, 1, 1])
    expected = explicit(library, images, file.ids, weights)[..., 1:].abs().mean(-1)
    torch.testing.assert_close(file.scores, expected, atol=0, rtol=1e-4)


def test_the_signed_score_is_the_heads_whole_contribution(images):
    model = tiny.model_of("timm")
    file = score_heads(images, model, concepts="dog", measure="signed")
    terms = explicit("timm", images, file.ids, torch.eye(5)[1:2])
    torch.testing.assert_close(file.scores, terms.sum(-1), atol=1e-6, rtol=0)
    patches = score_heads(images, model, concepts="dog", measure="signed", tokens="patches")
    torch.testing.assert_close(patches.scores, terms[..., 1:].sum(-1), atol=1e-6, rtol=0)
    assert file.provenance["measure"] == "signed"


def test_one_logit_is_split_as_it_is_and_not_as_its_sign():
    model, pixels = load_model(tiny.timm_vit(num_classes=1)), tiny.pixels()
    # With a second output of zero, the cosine is the first one's sign.
    wider = tiny.timm_vit(num_classes=1)
    wider.head = torch.nn.Linear(24, 2, bias=False)
    wider.head.weight.data = torch.cat([model.network.head.weight.data, torch.zeros(1, 24)])
    wider.num_classes = 2
    one, two = (score_heads(pixels, x, concepts="0", measure="signed").scores for x in (model, wider))
    size = (model.network(pixels) - model.network.head.bias).detach().abs()
    torch.testing.assert_close(one, two * size[..., None, None], atol=1e-5, rtol=1e-4)


def test_registers_are_no_patches(tmp_path, images):
    folder = tiny.save_vit(tmp_path, "Dinov2WithRegistersModel", num_register_tokens=3, image_size=32)
    model, direction = load_model(folder), torch.arange(24.0)
    heat = head_heatmaps(images, model, concepts=direction)
    assert heat.shape == (6, 1, 3, 4, 2, 2)
    torch.testing.assert_close(score_heads(images, model, concepts=direction).scores, heat.abs().mean((4, 5)))


def test_all_concepts_take_one_pass_and_mixed_precision_is_near(images):
    model, passes = tiny.model_of("timm"), []
    counted = dataclasses.replace(model, forward=lambda x: passes.append(len(x)) or model.forward(x))
    exact = score_heads(images, counted, concepts=tiny.OUTPUTS).scores
    assert passes == [6]
    mixed = score_heads(images, model, concepts=tiny.OUTPUTS, precision="bfloat16").scores
    assert 0 < (mixed - exact).abs().max() < 0.1 * exact.max()


@pytest.mark.parametrize(
    ("fault", "message"), [(torch.nan, "NaN"), (torch.inf, "NaN"), (1.0, "miss its own")]
)
def test_a_model_that_goes_wrong_saves_nothing(images, tmp_path, fault, message):
    model = tiny.model_of("timm")
    broken = dataclasses.replace(model, forward=lambda x: model.forward(x) + fault)
    with pytest.raises(ValueError, match=message):
        score_heads(images, broken, concepts="cat", out=tmp_path / "heads.safetensors")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("library", "options", "message"),
    [
        ("open_clip", {"concepts": "0-397"}, "must be words"),
        ("timm", {"concepts": "a photo of an animal"}, "reads no text"),
        ("timm", {"concepts": []}, "No concept"),
        ("timm", {"concepts": {"a": {0: 0.0}}}, "not all zero"),
        ("timm", {"concepts": "cat", "classes": ["cat", "yak"]}, "no class 'yak'"),
    ],
)
def test_bad_arguments_are_named(images, library, options, message):
    with pytest.raises(ValueError, match=message):
        score_heads(images, tiny.model_of(library), **options)


def test_the_picture_shows_the_chosen_heads():
    model, pictures = tiny.model_of("open_clip"), [tiny.noise(0), tiny.noise(1).convert("L")]
    heat = head_heatmaps(pictures, model, concepts="$cat$")
    figure = plot_heatmaps(pictures, model, concepts="$cat$", heads=["L2H1", "l0h3"])
    assert [axes.get_title() for axes in figure.axes[:3]] == ["", "L2H1: $cat$", "L0H3: $cat$"]
    assert np.array_equal(figure.axes[4].images[0].get_array(), heat[1, 0, 2, 1])
    assert np.array_equal(figure.axes[2].images[0].get_array(), heat[0, 0, 0, 3])


def test_the_commands(gespi, images, tmp_path):
    model, out = ("--model", tiny.folder_of("open_clip")), tmp_path / "heads.safetensors"
    concepts = "--concept", "animal=a photo of an animal", "--concept", "a red thing"
    for shard in ("0/2", "1/2"):
        code, printed, _ = gespi("heads", images, *model, *concepts, "--out", out, "--shard", shard)
    assert code == 0
    assert "3 layers of 4 heads on 6 images" in printed
    assert gt.load_scores(out).details["concepts"] == ["animal", "a red thing"]
    others = tiny.save_images(tmp_path / "others", count=1, seed=5)
    ablation = "--measure", "ablation", "--reference", others / "owl", "--layers", "1-2", "--overwrite"
    examples = "--concept", f"pet=mean({others / 'cat'})-mean({others / 'dog'})"
    printed = gespi("heads", images, *model, *examples, *ablation, "--out", out)[1]
    assert f"ablation scores of 2 layers of 4 heads on 6 images, for 'pet', by {model[1]}" in printed
    heatmap = "heatmap", images / "cat/0.png", *model, *concepts, "--out"
    for name, mark in (("a.png", b"PNG"), ("a.JPG", b"JFIF"), ("a.pdf", b"%PDF"), ("a.svg", b"<svg")):
        assert gespi(*heatmap, tmp_path / name, "--head", "L2H3")[0] == 0
        assert mark in (tmp_path / name).read_bytes()[:300]
    assert "from L0H0 to L2H3" in gespi(*heatmap, tmp_path / "heat.png", "--head", "L3H0")[2]
    assert "also an input" in gespi(*heatmap, images / "cat/0.png", "--head", "L0H0")[2]
