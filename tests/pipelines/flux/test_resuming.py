"""A folder is only ever added to, and only with images of the same settings."""

import json
import shutil

import pytest

from gespi_pipelines.flux.manifest import ClassManifest
from gespi_pipelines.flux.painter import Painter
from tests.pipelines.flux import tiny

pytest.importorskip("diffusers")

VERSION_1 = """{"format": "gespi-images", "version": 1, "settings": {"model": "a/b", "revision": "c",
"fingerprint": "d", "pipeline": "FluxPipeline", "template": "A photo of a {}", "seed": 0, "steps": 50,
"guidance": 3.5, "text_tokens": 512, "width": 1024, "height": 1024, "dtype": "bfloat16"},
"name": "cat", "prompt": "A photo of a cat", "first_seed": 4294967295, "seed_step": 3}"""


def test_a_kill_loses_only_the_batch_in_flight(make, out, tmp_path, monkeypatch):
    """A kill leaves the folder as it is at that moment, with no clean-up."""
    paint, batches, alive = Painter.paint, [], tmp_path / "alive"

    def copying(*arguments):
        batches.append(1)
        if len(batches) == 3:
            shutil.copytree(alive, out)
        return paint(*arguments)

    monkeypatch.setattr(Painter, "paint", copying)
    make(per_class=4, seed=None, out=alive, batch_size=2)
    result = make(per_class=4, seed=None)
    assert (result.kept, result.made, result.missing) == (4, 4, 0)
    tiny.assert_same_pictures(tiny.pictures(out), tiny.pictures(alive))


def test_only_missing_and_truncated_images_are_made_again(make, out):
    make()
    before, files = tiny.pictures(out), tiny.snapshot(out)
    (gone := out / "cat/00001.png").unlink()
    (cut := out / "dog/00000.png").write_bytes(cut.read_bytes()[:-20])
    assert make().made == 2
    assert {path for path, state in tiny.snapshot(out).items() if state != files[path]} == {gone, cut}
    tiny.assert_same_pictures(tiny.pictures(out), before)


def test_other_settings_are_refused_by_name(make, out, schnell):
    make(per_class=1)
    before = tiny.snapshot(out)
    for change, message in [
        ({"steps": 3, "seed": 1}, "seed was 0 and is now 1; steps was 2 and is now 3"),
        ({"guidance": 2}, "guidance was 3.5 and is now 2.0"),
        ({"height": 32}, "height was 16 and is now 32"),
        ({"template": "{}"}, "template was 'A photo of a {}' and is now '{}'"),
        ({"model": schnell}, "model was .*dev.* and is now .*schnell"),
        ({"classes": {"cat": "lion"}}, "the class was 'cat' and is now 'lion'"),
    ]:
        with pytest.raises(ValueError, match=message):
            make(**change)
    assert tiny.snapshot(out) == before


def test_a_model_is_known_by_its_weights_and_not_its_place(make, copy):
    make(model=copy, per_class=1)
    assert make().made == 2
    tiny.edit_weights(copy / "transformer", lambda tensors: tensors["proj_out.weight"].mul_(1.01))
    with pytest.raises(ValueError, match=r"the files of the model .* have changed"):
        make(model=copy)


def test_of_shards_that_start_together_the_first_seed_stands(make, out, tmp_path, monkeypatch):
    def overtaken(*arguments):
        monkeypatch.undo()
        make(shard="1/2", seed=7)
        return Painter.paint(*arguments)

    monkeypatch.setattr(Painter, "paint", overtaken)
    assert make(shard="0/2", seed=None).seed == 7
    make(seed=7, out=tmp_path / "whole")
    tiny.assert_same_pictures(tiny.pictures(out), tiny.pictures(tmp_path / "whole"))


def test_images_of_unknown_origin_are_never_joined(make, out, tmp_path):
    (real := tmp_path / "real" / "bird").mkdir(parents=True)
    (real / "a.JPEG").write_bytes(b"")
    with pytest.raises(ValueError, match=r"a\.JPEG, and no manifest\.json"):
        make(out=real.parent)
    out.mkdir()
    (out / "slurm-1.out").write_text("a log is no obstacle")
    make(["cat"], per_class=1)
    shutil.copytree(real, out / "bird")
    with pytest.raises(ValueError, match=r"bird holds images"):
        make(["bird"])


def test_a_lost_manifest_is_mended_as_the_message_says(make, out):
    make(["cat"], per_class=1)
    (out / "manifest.json").unlink()
    with pytest.raises(ValueError, match=r"copy a class's manifest\.json"):
        make()
    shutil.copy(out / "cat/manifest.json", out)
    assert make(["cat"]).made == 1


def test_version_1_opens_and_later_or_damaged_manifests_are_named(tmp_path):
    (path := tmp_path / "manifest.json").write_text(VERSION_1)
    assert ClassManifest.read(tmp_path).seed(1) == 2
    path.write_text(json.dumps(json.loads(VERSION_1) | {"version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        ClassManifest.read(tmp_path)
    for text in (VERSION_1[:50], "[]", '{"format": "other"}'):
        path.write_text(text)
        with pytest.raises(ValueError, match=r"manifest\.json is damaged"):
            ClassManifest.read(tmp_path)
