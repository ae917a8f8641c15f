import shutil

import numpy as np
import pytest
import scipy.stats
import torch
from PIL import Image
from sklearn.linear_model import LogisticRegression

import gespi_torch as gt
from gespi_pipelines.clip import PAPER_CLASSES, class_names, score_images, wordnet_ids
from gespi_pipelines.images import embed_images, load_model
from gespi_pipelines.images.vocabulary import imagenet_vocabulary
from tests.pipelines.images import tiny


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return tiny.save_images(tmp_path_factory.mktemp("images"))


@torch.no_grad()
def zero_shot(folder, file, names, templates):
    """Probabilities by open_clip's own recipe."""
    address = f"local-dir:{tiny.folder_of('open_clip')}"
    network, transform = tiny.open_clip.create_model_from_pretrained(address)
    tokenizer = tiny.open_clip.get_tokenizer(address)
    weights = tiny.open_clip.build_zero_shot_classifier(network.eval(), tokenizer, names, templates, 500)
    pixels = torch.stack([transform(Image.open(folder / name)) for name in file.ids])
    return (network.logit_scale.exp() * network.encode_image(pixels, normalize=True) @ weights).softmax(-1)


def assert_close(first, second):
    torch.testing.assert_close(first.double(), second.double(), atol=1e-5, rtol=1e-4)


def test_clip_scores_follow_the_definition(images):
    names, templates = ["owl", "big cat", "dog", "yak"], ["a {}", "a blurry photo of the {}, at night"]
    classes = {"owl": None, "cat": "big cat", "dog": None, "yak": None}
    file = score_images(images, tiny.model_of("open_clip"), classes=classes, templates=templates)
    assert file.classes == ("owl", "cat", "dog")
    assert [file.classes[label] for label in file.labels] == [name.split("/")[0] for name in file.ids]
    p = zero_shot(images, file, names, templates)
    assert_close(file.extras["probabilities"], p[:, :3])
    above = (p[:, None, :] * (p[:, None, :] >= p[:, :, None])).sum(-1)
    assert_close(file.scores, (above - file.extras["u"][:, None] * p)[:, :3])
    lac = score_images(images, tiny.model_of("open_clip"), classes=classes, templates=templates, score="lac")
    assert_close(lac.scores, 1 - p[:, :3])


def test_the_preset_takes_thirty_of_a_softmax_over_a_thousand(tmp_path, caplog):
    tiny.save_images(tmp_path, [wordnet_ids()[0], "labrador_retriever", wordnet_ids()[1], "other"], count=2)
    file = score_images(tmp_path, tiny.model_of("open_clip"), preset="paper")
    assert file.classes == tuple(class_names()[index] for index in PAPER_CLASSES)
    assert len(set(file.classes)) == 30
    assert [file.classes[label] for label in file.labels] == ["Labrador Retriever"] * 2 + ["tench"] * 2
    assert_close(
        file.extras["probabilities"], zero_shot(tmp_path, file, class_names(), ["{}"])[:, PAPER_CLASSES]
    )
    assert "not asked for: 'n01443537', 'other'" in caplog.text
    assert "no image of these classes: 'junco'" in caplog.text


def test_folders_by_wordnet_id_and_by_word_agree(tmp_path):
    model = tiny.model_of("open_clip")
    by_id = score_images(tiny.save_images(tmp_path / "a", ["n01440764", "n02110185"], 1), model)
    by_word = score_images(
        tiny.save_images(tmp_path / "b", ["Tinca tinca", "siberian_husky"], 1), model, classes="imagenet"
    )
    assert by_id.classes == by_word.classes == ("tench", "Siberian Husky")
    assert by_id.provenance == by_word.provenance
    assert_close(by_id.extras["probabilities"], by_word.extras["probabilities"])


def test_imagenet_names_that_occur_twice_are_kept_apart():
    vocabulary = imagenet_vocabulary()
    assert len(set(vocabulary.names)) == 1000
    assert [vocabulary.find(name) for name in wordnet_ids()] == list(range(1000))
    assert [vocabulary.find(name) for name in vocabulary.names] == list(range(1000))
    with pytest.raises(ValueError, match=r"could be 'missile \(657\)' or 'missile \(744\)'"):
        vocabulary.find("missile")


@pytest.mark.parametrize("library", ["timm", "transformers"])
def test_a_classifiers_outputs_are_pooled_and_the_rest_stay_rivals(tmp_path, library):
    model, images = tiny.model_of(library), tiny.save_images(tmp_path, ["Cat", "canine", "fox"], 2)
    p = score_images(images, model, candidates=tiny.OUTPUTS, classes=None).extras["probabilities"]
    assert_close(p.sum(-1), torch.ones(4))
    file = score_images(images, model, classes={"canine": "dog, 2"})
    assert file.classes == ("canine", "cat")
    assert file.labels.tolist() == [1, 1, 0, 0, 0, 0]
    pooled, rows = torch.stack([p[:, 1] + p[:, 2], p[:, 0], p[:, 3], p[:, 4]], -1), [0, 1, 4, 5]
    assert_close(file.scores[rows], gt.aps_scores(pooled, file.extras["u"][rows])[:, :2])


def test_u_is_uniform_and_independent_between_folders_with_the_same_names(tmp_path):
    model = tiny.model_of("timm")
    real, synthetic = (tiny.save_images(tmp_path / str(seed), count=70, seed=seed) for seed in (0, 1))
    for index in range(70):
        shutil.copy(real / "cat/0.png", real / f"dog/{index}.png")
    runs = [score_images(folder, model, seed=seed) for folder, seed in ((real, 0), (synthetic, 0), (real, 1))]
    assert runs[0].ids == runs[1].ids
    u = torch.stack([file.extras["u"] for file in runs])
    assert len(u.unique()) == u.numel()
    assert scipy.stats.kstest(u.flatten(), "uniform").pvalue > 1e-4
    assert (u.corrcoef() - torch.eye(3)).abs().max() < 4 / 210**0.5


def test_unlabelled_images_are_scored_for_every_class(images):
    file = score_images(images / "cat", tiny.model_of("open_clip"), classes=["cat", "dog", "owl"])
    assert file.labels is None
    assert_close(
        file.extras["probabilities"],
        score_images(images, tiny.model_of("open_clip")).extras["probabilities"][:4],
    )


def test_new_images_are_scored_as_the_calibration_was(tmp_path, caplog):
    model, folder = tiny.model_of("open_clip"), tiny.save_images(tmp_path / "real", wordnet_ids()[:2], 1)
    real = score_images(folder, model, out=tmp_path / "real.safetensors", templates="{}", score="lac")
    new = folder / wordnet_ids()[0]
    for way in ({"like": tmp_path / "real.safetensors"}, {"classes": real.classes}):
        file = score_images(new, model, **way)
        assert (file.classes, file.provenance) == (real.classes, real.provenance)
        assert_close(file.scores, real.scores[:1])
    assert "--like" not in caplog.text
    alone = score_images(new, model, classes=list(real.classes), templates="{}", score="lac")
    assert "these 2 classes alone" in caplog.text
    predictor = gt.ConformalClassifier(alpha=0.5, epsilon=0.1).calibrate(real)
    assert predictor.predict_set(file).shape == (1, 2)
    with pytest.raises(ValueError, match="made differently"):
        predictor.predict_set(alone)


def test_like_brings_a_classifiers_groups_and_refuses_another_model(images):
    model, mask = tiny.model_of("timm"), torch.tensor([False, True, True, False, False])
    real = score_images(images, model, classes={"dog": mask})
    assert real.provenance["class dog"] == [1, 2]
    assert score_images(images, model, like=real) == real
    with pytest.raises(ValueError, match="made differently: model is"):
        score_images(images, tiny.model_of("transformers"), like=real)
    with pytest.raises(ValueError, match="Leave those out"):
        score_images(images, model, like=real, score="lac")


def test_a_prompt_that_is_cut_after_the_name_warns(images, caplog):
    score_images(images, tiny.model_of("open_clip"), templates="{} " + "very " * 70)
    assert "tokens" not in caplog.text
    score_images(images, tiny.model_of("open_clip"), templates="{} " + "very " * 80)
    assert "reads only 77 tokens" in caplog.text


def test_numbered_labels_are_shown_and_accuracy_near_chance_warns(caplog):
    model, pixels = tiny.model_of("timm"), tiny.pixels(40)
    likeliest = score_images(pixels, model).extras["probabilities"].argmax(-1)
    score_images((pixels, likeliest), model, candidates=tiny.OUTPUTS)
    assert f"'{likeliest[0]} = {tiny.OUTPUTS[likeliest[0]]}'" in caplog.text
    assert "chance" not in caplog.text
    score_images((pixels, (likeliest + 1) % 5), model, candidates=tiny.OUTPUTS)
    assert "only 0.0% of the images, and chance is 20.0%" in caplog.text


def test_one_logit_is_two_classes_by_the_sigmoid():
    network, pixels = tiny.timm_vit(num_classes=1).eval(), tiny.pixels(4)
    labelled = pixels, ["ill", "well", "ill", "well"]
    file = score_images(labelled, network, classes={"well": "0", "ill": "1"}, score="lac")
    assert_close(file.scores, torch.cat([network(pixels).sigmoid(), (-network(pixels)).sigmoid()], 1))


@pytest.mark.parametrize("labels", [["ant", "owl"], ["ant", "bee", "owl"]])
def test_a_probe_makes_a_classifier_of_a_backbone(tmp_path, labels):
    model, pixels = load_model(tiny.timm_vit(num_classes=0)), tiny.pixels(6)
    embeddings, labels = embed_images(pixels, model).double().numpy(), labels * (6 // len(labels))
    probe = LogisticRegression().fit(embeddings, labels)
    file = score_images((pixels, labels), model, probe=probe)
    assert_close(file.extras["probabilities"], torch.from_numpy(probe.predict_proba(embeddings)))
    np.savez(tmp_path / "probe.npz", weight=probe.coef_, bias=probe.intercept_, classes=probe.classes_)
    assert score_images((pixels, labels), model, probe=tmp_path / "probe.npz") == file
    with pytest.raises(ValueError, match="The probe has NaN"):
        score_images((pixels, labels), model, probe=probe.coef_ * np.nan)


@pytest.mark.parametrize(
    ("library", "options", "message"),
    [
        ("open_clip", {"templates": "a photo"}, "needs {}"),
        ("open_clip", {"classes": ["cat", "dog"]}, "no class 'owl'"),
        ("open_clip", {"classes": ["cat"]}, "two or more classes"),
        ("open_clip", {"classes": ["cat", "dog", "owl", "7"]}, "'7' gives CLIP no words"),
        ("open_clip", {"templates": "very " * 80 + "{}"}, "class's name is lost"),
        (
            "open_clip",
            {"classes": {"cat": "pet", "dog": "Pet", "owl": None}},
            "'cat' and 'dog' give.*same tokens",
        ),
        ("timm", {"classes": {"a": [0.5, 1, 0, 0, 0]}}, "without weights"),
        ("timm", {"classes": {"a": [True, False]}}, "each of the model's 5 outputs"),
        ("timm", {"probe": torch.eye(5)}, "--backbone"),
        ("open_clip", {"probe": torch.eye(3), "candidates": [0], "classes": {"cat": "0"}}, "reads 3 numbers"),
        ("open_clip", {"candidates": ["dgo"]}, "Did you mean 'dog'"),
        ("timm", {"templates": "a {}"}, "reads no prompts"),
        ("timm", {"preset": "paper"}, "ImageNet's classes"),
        ("timm", {"classes": {"a": "0-2", "b": "2-3"}}, "output 2 is in the classes 'a' and 'b'"),
        ("timm", {"classes": {"a": "3-5"}}, "outputs, 0-4"),
        ("timm", {"candidates": ["yak"]}, "no image of the classes asked for"),
        ("timm", {"precision": "half"}, "precision must be one of"),
        ("timm", {"shard": "0/2"}, "out must be given"),
    ],
)
def test_bad_arguments_are_named(images, library, options, message):
    with pytest.raises(ValueError, match=message):
        score_images(images, tiny.model_of(library), **options)
