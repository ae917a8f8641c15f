"""The whole chain on trained models, with real and generated images."""

import functools
import itertools
import json
import zipfile

import pandas
import pytest
import torch
from PIL import Image

import gespi_torch as gt
from gespi_pipelines.images import loading
from tests.pipelines.images import tiny

VIT, RESNET = "google/vit-base-patch16-224", "timm/resnet18.a1_in1k"
CLASSES = "--classes", "dog=151-268", "--classes", "truck=555, 569, 675, 717, 734, 864, 867"
STUDY = """
kind = "conformal"
real = "real.safetensors"
synthetic = "fake.safetensors"
n = 3
n_synthetic = 3
alpha = 0.2
epsilon = 0.1
trials = 400
seed = 0
"""


@pytest.fixture(scope="module", autouse=True)
def _each_model_is_loaded_once():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loading, "_load", functools.cache(loading._load))
        yield


@pytest.fixture
def score(gespi, shared_data, tmp_path, monkeypatch):
    """Runs a pipeline on a few real and generated dogs and trucks."""
    monkeypatch.chdir(tmp_path)

    def run(command, *options, real, fake):
        for side, count in (("real", real), ("fake", fake)):
            members = [f"{side}/{name}/000{i}.jpg" for name in ("dog", "truck") for i in range(count)]
            with zipfile.ZipFile(shared_data / "cifake/images.zip") as archive:
                archive.extractall(members=members)
            code, _, error = gespi(command, side, *options, "--out", f"{side}.safetensors")
            assert code == 0, error
        return gt.load_scores("real.safetensors"), gt.load_scores("fake.safetensors")

    return run


def test_from_images_to_a_conformal_study(score, gespi, tmp_path):
    real, fake = score("scores", "--model", RESNET, *CLASSES, real=6, fake=3)
    assert (real.extras["probabilities"].argmax(-1) == real.labels).sum() >= 10
    (tmp_path / "study.toml").write_text(STUDY)
    assert gespi("run", "study.toml", "--out", "run")[0] == 0
    means = pandas.read_csv("run/summary.csv").set_index(["method", "metric", "group"])["mean"]
    slack = 4 * 0.5 / 400**0.5
    for number, name in enumerate(("dog", "truck")):
        # With three points, alpha 0.2 allows no finite threshold, and alpha + epsilon the largest score.
        assert means["only_real", "coverage", name] == 1
        assert means["guardrail", "coverage", name] == pytest.approx(0.75, abs=slack)
        # With six, alpha allows the largest, which is GESPI's threshold.
        own, generated = (file.scores[file.labels == number, number].tolist() for file in (real, fake))
        covered = [new <= max(*drawn, *generated) for new, *drawn in itertools.permutations(own, 4)]
        assert means["gespi", "coverage", name] == pytest.approx(sum(covered) / len(covered), abs=slack)


def test_from_images_to_a_scan(score, gespi):
    score("heads", "--model", VIT, "--concept", "animal", "--measure", "signed", real=4, fake=1)
    groups = "--x", "dog", "--y", "truck", "--alpha", 0.1, "--epsilon", 0.05, "--seed", 0
    record = json.loads(gespi("scan", "real.safetensors", "fake.safetensors", *groups, "--json")[1])
    assert len(record["heads"]) == 144
    assert any(row["gespi"] and row["layer"] >= 9 for row in record["heads"])


def test_a_trained_vit_matches_the_explicit_terms():
    from sklearn.datasets import load_sample_image

    from gespi_pipelines.heads import head_heatmaps
    from tests.pipelines.heads.test_decomposition import reference

    model, image = tiny.load_model(VIT), Image.fromarray(load_sample_image("flower.jpg"))
    pixels = torch.from_numpy(model.prepare(image))[None]
    # In float32, so that both sides start from the same forward pass and its rounding.
    terms, _ = reference("transformers", model.network, pixels, heads=12, dtype=torch.float32)
    expected = terms[..., 1:, :398].sum(-1) / 398**0.5
    heat = head_heatmaps(image, model, concepts="animal", device="cpu")[:, 0].flatten(-2)
    assert (heat - expected).abs().max() < 1e-5 * expected.abs().max()


def test_a_resnet_has_no_heads(gespi, tmp_path):
    images = tiny.save_images(tmp_path / "images", count=1)
    code, _, error = gespi(
        "heads", images, "--model", "resnet18.a1_in1k", "--concept", "animal", "--out", tmp_path / "x"
    )
    assert code == 2
    assert "resnet18 architecture" in error
