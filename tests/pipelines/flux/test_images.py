"""The images are those of diffusers' own call, however the work is divided."""

import json
import logging
import re
from pathlib import Path

import numpy as np
import pytest
import torch

from gespi_pipelines.flux.manifest import ClassManifest
from gespi_pipelines.flux.painter import Painter
from gespi_pipelines.flux.settings import Settings, checked_choices
from gespi_pipelines.flux.source import Source
from tests.pipelines.flux import tiny

diffusers = pytest.importorskip("diffusers")
Image = pytest.importorskip("PIL.Image")


def default_settings(model):
    choices = checked_choices("A photo of a {}", None, None, None, None, "float32")
    return Settings.of(Source.find(model), choices | {"seed": 0})


def assert_plain_call_agrees(model, out, **keywords):
    pipeline, expected = diffusers.DiffusionPipeline.from_pretrained(model), {}
    for name in ("cat", "dog"):
        manifest = json.loads((out / name / "manifest.json").read_text())
        for number in range(2):
            seed = (manifest["first_seed"] + number * manifest["seed_step"]) % 2**32
            record = json.loads(Image.open(out / name / f"0000{number}.png").info["gespi"])
            assert (record["seed"], record["prompt"]) == (seed, f"A photo of a {name}")
            assert (record["model"], record["steps"]) == (str(model), keywords["num_inference_steps"])
            generator = torch.Generator().manual_seed(seed)
            image = pipeline(f"A photo of a {name}", generator=generator, **keywords).images[0]
            expected[f"{name}/0000{number}.png"] = np.asarray(image).astype(int)
    tiny.assert_same_pictures(tiny.pictures(out), expected)
    assert np.abs(expected["cat/00000.png"] - expected["cat/00001.png"]).max() > 20


def test_dev_against_a_plain_call(make, dev, out):
    make(batch_size=3, width=24, height=16)
    assert_plain_call_agrees(dev, out, num_inference_steps=2, guidance_scale=3.5, width=24, height=16)


def test_schnell_against_a_plain_call(make, schnell, out):
    make(model=schnell, steps=None, guidance=3.5)
    keywords = {"num_inference_steps": 4, "guidance_scale": 0, "max_sequence_length": 256}
    assert_plain_call_agrees(schnell, out, **keywords, width=16, height=16)
    assert json.loads((out / "manifest.json").read_text())["settings"]["guidance"] == 0


def test_the_manuals_recipe_remakes_an_image(make, schnell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make(["husky"], out="synthetic", model=schnell, steps=None, per_class=1, height=24)
    manual = (Path(__file__).parents[3] / "docs/generating-images.md").read_text()
    recipe, names = re.findall("```py\n(.*?)```", manual, re.DOTALL)[-1], {}
    exec(recipe.replace('"cuda"', '"cpu"'), names)
    remade = {"husky/00000.png": np.asarray(names["image"]).astype(int)}
    tiny.assert_same_pictures(remade, tiny.pictures(tmp_path / "synthetic"))


def test_weights_that_are_there_only_as_a_variant_are_used(make, copy, out, tmp_path):
    for file in copy.glob("*/*.safetensors"):
        file.rename(file.with_suffix(".fp16.safetensors"))
    make(["cat"], per_class=1)
    make(["cat"], per_class=1, model=copy, out=tmp_path / "variant")
    tiny.assert_same_pictures(tiny.pictures(tmp_path / "variant"), tiny.pictures(out))
    assert make(["cat"], per_class=1, model=copy).kept == 1  # the weights are in its fingerprint


def test_stable_diffusion_against_a_plain_call(make, saved, out):
    model = saved("sd", tiny.stable_diffusion)
    make(model=model, width=None, batch_size=3)
    assert_plain_call_agrees(model, out, num_inference_steps=2)
    assert json.loads((out / "manifest.json").read_text())["settings"]["guidance"] == 7.5


def test_images_blanked_by_a_safety_checker_are_not_saved(make, saved, out, caplog):
    with caplog.at_level(logging.WARNING, "gespi_torch"):
        result = make(["cat"], model=saved("strict", tiny.stable_diffusion, True))
    assert (result.made, result.missing, tiny.pictures(out)) == (0, 2, {})
    assert "safety checker blanked" in caplog.text


def test_defaults_are_the_papers_for_dev_and_its_own_for_schnell(dev, schnell):
    for model, expected in ((dev, [50, 3.5, 512, 1024, 1024]), (schnell, [4, 0, 256, 1024, 1024])):
        x = default_settings(model)
        assert [x.steps, x.guidance, x.text_tokens, x.width, x.height] == expected


def test_shards_batches_and_other_classes_change_no_image(make, out, tmp_path):
    make(per_class=3)
    split = tmp_path / "split"
    first = make(["dog", "cat"], out=split, per_class=3, shard="0/4", batch_size=2)
    assert (first.made, first.missing) == (2, 4)
    before = tiny.snapshot(split)
    assert make(out=split, per_class=3, shard="1/4", seed=None).made == 2
    assert make(["cat"], out=split, per_class=3, batch_size=4).made == 1
    assert make(["dog"], out=split, per_class=3).missing == 0
    assert before.items() <= tiny.snapshot(split).items()
    tiny.assert_same_pictures(tiny.pictures(split), tiny.pictures(out))


def test_each_prompt_is_encoded_once(make):
    calls = []
    with torch.nn.modules.module.register_module_forward_hook(lambda x, *_: calls.append(type(x).__name__)):
        make(per_class=3)
    assert (calls.count("T5EncoderModel"), calls.count("FluxTransformer2DModel")) == (2, 12)


@pytest.mark.parametrize("offload", ["model", "sequential"])
def test_offloading_hooks_change_no_image(dev, offload, monkeypatch):
    accelerate = pytest.importorskip("accelerate")
    if not torch.cuda.is_available():  # diffusers would name the CPU "cpu:0", on which accelerate fails
        hook_up = accelerate.cpu_offload
        monkeypatch.setattr(accelerate, "cpu_offload", lambda model, _, **more: hook_up(model, "cpu", **more))
    device = torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")
    settings = default_settings(dev).model_copy(update={"steps": 2, "width": 16, "height": 16})
    plain, hooked = (Painter(Source.find(dev), settings, ["cat"], device, x) for x in ("none", offload))
    assert hasattr(hooked.pipeline.transformer, "_hf_hook")
    assert hooked.pipeline.text_encoder_2 is None
    for seed in (1, 2):
        assert np.array_equal(plain.paint(["cat"], [seed]), hooked.paint(["cat"], [seed]))


def test_seeds_fit_the_generator_never_repeat_in_a_class_and_never_change(dev):
    cat, dog = (ClassManifest.of(default_settings(dev), name, name) for name in ("cat", "dog"))
    seeds = {cat.seed(number) for number in range(300_000)}  # hashing would repeat about ten
    assert len(seeds) == 300_000
    assert max(seeds) < 2**32
    assert [cat.seed(0), cat.seed(1), dog.seed(0)] == [2037584368, 223258513, 3201470627]


def test_the_process_is_left_alone_and_autocast_changes_nothing(make, out, tmp_path):
    state = torch.get_rng_state()
    make(["cat"])
    with torch.autocast("cpu", torch.bfloat16):
        make(["cat"], out=tmp_path / "cast")
    assert torch.equal(state, torch.get_rng_state())
    assert diffusers.utils.logging.is_progress_bar_enabled()
    assert np.array_equal(*(list(tiny.pictures(x).values()) for x in (out, tmp_path / "cast")))


def test_the_command(gespi, dev, out):
    arguments = ["generate", "cat", "AC/DC", "--out", out, "--model", dev, "--per-class", 1, "--seed", 5]
    arguments += ["--width", 16, "--steps", 1, "--device", "cpu", "--offload", "model"]
    code, printed, notices = gespi(*arguments)
    assert (code, printed) == (0, f"{out}: 2 made, 0 already there, none missing (seed 5).\n")
    assert "nothing to offload" in notices
    assert list(tiny.pictures(out)) == ["AC_DC/00000.png", "cat/00000.png"]
    assert "0 made, 2 already there" in gespi(*arguments)[1]
    code, printed, notices = gespi(*arguments, "--dtype", "float32")
    assert (code, printed) == (2, "")
    assert "dtype was 'bfloat16' and is now 'float32'" in notices
