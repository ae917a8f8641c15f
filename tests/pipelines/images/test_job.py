import dataclasses
import shutil

import pytest
import torch

import gespi_torch as gt
from gespi_pipelines.clip import score_images
from gespi_pipelines.heads import score_heads
from gespi_pipelines.images import batches, find_images, items, parts
from tests.pipelines.images import tiny
from tests.pipelines.images.tokenizers import IS_OLD_TRANSFORMERS


@pytest.fixture
def images(tmp_path):
    return tiny.save_images(tmp_path / "real")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "real.safetensors"


def watched(before=lambda seen: None, after=lambda logits: logits):
    """The tiny classifier, and a list that gets the size of each batch that it runs on."""
    model, seen = tiny.model_of("timm"), []

    def forward(pixels):
        before(seen)
        seen.append(len(pixels))
        return after(model.forward(pixels))

    return dataclasses.replace(model, forward=forward), seen


def assert_same(first, second):
    assert (first.ids, first.classes, first.provenance) == (second.ids, second.classes, second.provenance)
    assert torch.equal(first.labels, second.labels)
    assert torch.equal(first.extras["u"], second.extras["u"])
    torch.testing.assert_close(first.scores, second.scores, atol=1e-5, rtol=0)


def test_shards_batches_and_workers_change_nothing(images, out):
    model, seen = watched()
    assert score_images(images, model, out=out, shard="2/3", batch_size=3, workers=3) is None
    assert score_images(images, model, out=out, shard="0/3", batch_size=1) is None
    assert not out.exists()
    score_images(images, model, out=out, shard="1/3")
    assert sum(seen) == 12
    assert sorted(path.name for path in out.parent.iterdir()) == ["real", "real.safetensors"]
    assert score_images(images, model, out=out, shard="0/3") is not None
    assert sum(seen) == 12
    assert_same(gt.load_scores(out), score_images(images, model))


def test_an_interrupted_run_resumes_to_the_same_bits(images, out):
    def interrupt(seen):
        if len(seen) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        score_images(images, watched(interrupt)[0], out=out, batch_size=5)
    model, seen = watched()
    resumed = score_images(images, model, out=out, batch_size=5)
    assert seen == [2]
    assert torch.equal(resumed.scores, score_images(images, model, batch_size=5).scores)


def test_a_killed_run_has_saved_as_it_went_and_a_damaged_part_is_redone(images, out, monkeypatch):
    monkeypatch.setattr(parts, "SAVE_SECONDS", 0)
    folder, at_death = out.with_name("real.safetensors.parts"), out.with_name("copy")
    dying, _ = watched(lambda seen: len(seen) == 2 and shutil.copytree(folder, at_death))
    whole = score_images(images, dying, out=out, batch_size=4)
    out.unlink()
    first, _ = at_death.rename(folder).iterdir()
    first.write_bytes(first.read_bytes()[:-9])
    model, seen = watched()
    assert_same(score_images(images, model, out=out), whole)
    assert seen == [8]


@pytest.mark.parametrize("mend", [lambda path: path.unlink(), lambda path: tiny.noise(7).save(path)])
def test_a_corrupt_image_is_named_and_the_work_kept(images, out, mend):
    (bad := images / "dog/1.png").write_bytes(b"not an image")
    model, seen = watched()
    with pytest.raises(ValueError, match=r"dog/1\.png cannot be read.*--skip-corrupt"):
        score_images(images, model, out=out, batch_size=4)
    assert not out.exists()
    mend(bad)
    file = score_images(images, model, out=out)
    assert sum(seen) == len(file.ids) == 11 + bad.exists()
    assert_same(file, score_images(images, model))


def test_corrupt_images_are_skipped_when_asked_in_any_shard(images, out, caplog):
    (images / "cat/0.png").write_bytes(b"")
    model, _ = watched()
    for shard in ("0/2", "1/2"):
        file = score_images(images, model, out=out, shard=shard, skip_corrupt=True, batch_size=1)
    assert len(file.ids) == 11
    assert [record["id"] for record in gt.load_scores(out).details["skipped"]] == ["cat/0.png"]
    assert "cat/0.png" in caplog.text


def test_only_new_and_changed_images_are_scored_again(images, out):
    model, seen = watched()
    score_images(images, model, out=out)
    tiny.noise(8).save(images / "cat/00.png")
    tiny.noise(9, (30, 30)).save(images / "owl/1.png")
    file = score_images(images, model, out=out)
    assert seen == [12, 2]
    assert_same(file, score_images(images, model))


def test_an_output_is_not_replaced_unasked(images, out, tmp_path):
    model, _ = watched()
    score_images(images, model, out=out)
    before, twin = out.read_bytes(), shutil.copytree(images, tmp_path / "synthetic")
    for source, options, message in (
        (images, {"score": "lac"}, "another model or settings"),
        (twin, {}, "made from other files"),
        (find_images(images, per_class=3), {}, "would be dropped: 'cat/3.png'"),
    ):
        with pytest.raises(ValueError, match=f"{message}.*--overwrite"):
            score_images(source, model, out=out, **options)
    assert out.read_bytes() == before
    assert score_images(images, model, out=out, score="lac", overwrite=True).provenance["score"] == "lac"
    with pytest.raises(ValueError, match="is no score file"):
        score_images(images, model, out=images / "cat/0.png")


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_nan_is_an_error_and_saves_nothing(images, out, value):
    model, _ = watched(after=lambda logits: logits if len(logits) == 5 else logits + value)
    with pytest.raises(ValueError, match=r"NaN or infinity for .*owl/2\.png"):
        score_images(images, model, out=out, batch_size=5)
    assert [path.name for path in out.parent.iterdir()] == ["real"]


@pytest.mark.parametrize("cpus", [1, 1000])
def test_decoding_keeps_the_order_and_runs_only_a_little_ahead(images, monkeypatch, cpus):
    monkeypatch.setattr(batches, "usable_cpus", lambda: cpus)
    decoded, found = [], find_images(images)

    def prepare(image):
        decoded.append(image.size)
        return tiny.model_of("timm").prepare(image)

    model = dataclasses.replace(tiny.model_of("timm"), prepare=prepare)
    for number, batch in enumerate(batches.batches(found, model, 1, 5, torch.device("cpu")), 1):
        assert batch.items == [found.items[number - 1]]
        assert len(decoded) <= number + 5
    assert number == len(decoded) == 12


def test_the_callers_autocast_changes_nothing_and_mixed_precision_little(images):
    model = tiny.model_of("open_clip")
    plain = score_images(images, model, score="lac").scores
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(score_images(images, model, score="lac").scores, plain)
    assert (
        0 < (score_images(images, model, score="lac", precision="bfloat16").scores - plain).abs().max() < 0.1
    )


def test_work_is_known_as_in_version_1(tmp_path, monkeypatch):
    """The figures are those of release 0.1.0. Were they to change, its parts and outputs would be lost."""
    monkeypatch.setattr(items, "file_state", lambda path: [10, 20])
    assert list(items.fingerprints([items.Item("/a/cat/0.png", "cat/0.png", "cat")]).values()) == [
        2537063068303935604
    ]
    images, jobs = tiny.save_images(tmp_path, count=1), []
    for library, concept in (("open_clip", "a cat"), ("timm", {1: 2.0}), ("transformers", "0-1")):
        model = tiny.model_of(library)
        model = dataclasses.replace(model, provenance=model.provenance | {"weights": "any"})
        files = score_images(images, model), score_heads(images, model, concepts={"a": concept})
        jobs += [file.details["job"] for file in files]
    assert jobs[:4] == ["e6abc3619c15959b", "7d6c6707f8016a79", "d28633d5fe64da3b", "f2a3f42775f1c86d"]
    if not IS_OLD_TRANSFORMERS:  # whose processors describe themselves otherwise; the release needed 5
        assert jobs[4:] == ["b5e6cadbcaed848b", "4741a21f2d8ac9a8"]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_copies_on_their_own_stream_bring_the_right_images(images):
    model = tiny.model_of("timm")
    on_gpu = score_images(images, model, device="cuda", batch_size=1, workers=4)
    assert_same(on_gpu, score_images(images, model, device="cpu"))
