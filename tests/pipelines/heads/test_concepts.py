import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image
from torch.nn.functional import normalize

import gespi_torch as gt
from gespi_pipelines.heads import score_heads
from gespi_pipelines.images import embed_images
from tests.pipelines.images import tiny

PIXELS, VECTOR = tiny.pixels(2, (16, 24)), torch.linspace(-1, 2, 10)


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return tiny.save_images(tmp_path_factory.mktemp("images"), count=2)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (torch.arange(5) < 3, "0-2"),
        ([False, False, True, False, True], "2, yak"),
        (np.array([0, 0, 1, 1, 0]), "2-3"),
        (torch.tensor([0.5, 0, -1, 0, 0]), {0: 0.5, "fox": -1}),
        ([1, -1, 0, 0, 0], {0: 1, 1: -1}),
        (torch.tensor([4, 1]), "1, 4"),
        (range(5), "0-4"),
    ],
)
def test_a_mask_marks_outputs_and_a_vector_weights_them(given, meant):
    first, second = (
        score_heads(tiny.pixels(1), tiny.model_of("timm"), concepts={"a": x}) for x in (given, meant)
    )
    assert first == second


def test_whole_numbers_that_could_be_weights_stay_outputs_and_warn(caplog):
    file = score_heads(tiny.pixels(1), tiny.model_of("timm"), concepts={"a": [3, 3, 4, 4, 1]})
    assert file.provenance["concept a"] == [[1, 1], [3, 1], [4, 1]]
    assert "give floats" in caplog.text


def test_two_outputs_stay_outputs_beside_folders_of_their_names(images, monkeypatch, caplog):
    monkeypatch.chdir(images)
    file = score_heads(tiny.pixels(1), tiny.model_of("timm"), concepts={"a": ("cat", "dog")})
    assert file.provenance["concept a"] == [[0, 1], [1, 1]]
    assert "mean(cat)-mean(dog)" in caplog.text


def test_a_texts_embedding_as_a_vector_is_that_text():
    model = tiny.model_of("open_clip")
    vector = model.network.encode_text(model.tokenizer(["a cat"])) * 7
    scores = score_heads(PIXELS, model, concepts={"text": "a cat", "vector": vector}).scores
    torch.testing.assert_close(scores[:, 0], scores[:, 1])


def test_a_vector_in_any_file_is_the_same_concept(tmp_path):
    model, features = tiny.model_of("open_clip"), torch.stack([-VECTOR, VECTOR])
    np.save(tmp_path / "a.npy", VECTOR.double().numpy())
    np.savetxt(tmp_path / "a.txt", VECTOR.numpy())
    torch.save(features, tmp_path / "a.pt")
    safetensors.torch.save_file({"W_dec": features, "b_dec": VECTOR * 0}, tmp_path / "a.safetensors")
    expected = score_heads(PIXELS, model, concepts=VECTOR)
    for name in ("a.npy", "a.txt", "a.pt:1", "a.safetensors:W_dec:1"):
        assert score_heads(PIXELS, model, concepts={"concept": f"{tmp_path}/{name}"}) == expected
    assert score_heads(PIXELS, model, concepts=features).details["concepts"] == ["0", "1"]
    (tmp_path / "a.pkl").touch()
    for meaning, message in (
        (f"{tmp_path}/a.pkl", "not read as a vector"),
        ("mean(cats)", "no difference of means"),
        (f"{tmp_path}/a.pt", "Choose a row"),
        (f"{tmp_path}/a.pt:2", "no row 2"),
        (f"{tmp_path}/a.safetensors", "has the arrays 'W_dec', 'b_dec'"),
        (VECTOR[:9], "has 9 numbers.*have 10"),
        (VECTOR / 0, "must be finite"),
    ):
        with pytest.raises(ValueError, match=message):
            score_heads(PIXELS, model, concepts={"a": meaning})


def test_examples_give_the_difference_of_their_means(images):
    model, pair = tiny.model_of("open_clip"), (images / "cat", images / "dog")
    first, second = (normalize(embed_images(side, model), dim=-1).mean(0) for side in pair)
    concepts = {"pair": pair, "text": f"mean({pair[0]}) - mean({pair[1]})", "vector": first - second}
    concepts["pair"] = list(pair)
    scores = score_heads(images, model, concepts=concepts, classes="owl", measure="signed").scores
    torch.testing.assert_close(scores[:, :2], scores[:, 2:].expand(-1, 2, -1, -1), atol=1e-5, rtol=0)


def test_examples_must_not_be_among_the_real_images(images, tmp_path, gespi):
    model, others = tiny.model_of("open_clip"), [tiny.noise(1)]
    with pytest.raises(ValueError, match=r"cat/0\.png is also among the examples"):
        score_heads(images, model, concepts=(images / "cat", others))
    Image.open(images / "owl/1.png").save(copy := tmp_path / "renamed.bmp")
    with pytest.raises(ValueError, match=r"owl/1\.png is also among the examples.*as .*renamed\.bmp"):
        score_heads(images, model, concepts=(others, copy))
    files = [tmp_path / "a", tmp_path / "b"]
    score_heads(images, model, concepts=(others, copy), synthetic=True, out=files[0])
    real = score_heads(images, model, concepts=(others, copy), classes=["cat", "dog"], out=files[1])
    assert gt.load_scores(files[0]).provenance == real.provenance
    assert "cannot be REAL" in gespi("scan", *files, "--x=cat", "--y=dog", "--alpha=0.1", "--epsilon=0.1")[2]
