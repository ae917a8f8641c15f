"""Broken models and bad arguments are named, and leave nothing behind."""

import json
import shutil

import pytest

from tests.pipelines.flux import tiny

diffusers = pytest.importorskip("diffusers")
transformers = pytest.importorskip("transformers")


@pytest.mark.parametrize(
    ("part", "tensor", "value"),
    [("transformer", "proj_out.bias", "nan"), ("vae", "decoder.conv_out.bias", "inf")],
)
def test_nan_or_infinity_saves_nothing(make, copy, out, part, tensor, value):
    tiny.edit_weights(copy / part, lambda tensors: tensors[tensor][:1].fill_(float(value)))
    with pytest.raises(ValueError, match="NaN or infinity in float32"):
        make(model=copy)
    assert not out.exists()


def test_after_an_overflow_the_advised_dtype_works_in_the_same_folder(make, copy):
    tiny.edit_weights(copy / "transformer", lambda tensors: tensors["proj_out.bias"].fill_(1e5))
    with pytest.raises(ValueError, match="Try --dtype bfloat16"):
        make(["cat"], model=copy, dtype="float16", steps=1)
    assert make(["cat"], model=copy, dtype="bfloat16", steps=1).made == 2


@pytest.mark.parametrize("part", ["text_encoder", "text_encoder_2", "transformer", "vae"])
def test_a_missing_tensor_is_never_filled_at_random(make, copy, out, part):
    tiny.edit_weights(copy / part, lambda tensors: tensors.pop(max(x for x in tensors if "norm" in x)))
    with pytest.raises(ValueError, match=f"the weights of {part} lack 1 tensor"):
        make(model=copy)
    assert not out.exists()


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("transformer/*.safetensors", "transformer has no weights"),
        ("text_encoder_2/config.json", r"text_encoder_2/config\.json is missing"),
        ("tokenizer/tokenizer.json", "tokenizer has no vocabulary"),
        ("tokenizer_2/tokenizer.json", "tokenizer_2 has no vocabulary"),
        ("scheduler/*.json", r"scheduler_config\.json"),
        ("vae", "it has no folder vae"),
        ("model_index.json", r"has no model_index\.json"),
    ],
)
def test_a_missing_file_is_named(make, copy, out, pattern, message):
    if pattern.startswith("tokenizer"):
        pytest.importorskip("transformers", "5", reason="transformers 4 makes no empty tokenizer")
    (path,) = copy.glob(pattern)
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    with pytest.raises(ValueError, match=message):
        make(model=copy)
    assert not out.exists()


@pytest.mark.parametrize("spoil", [lambda raw: raw[:-4], lambda raw: b"", lambda raw: b"version lfs/spec/v1"])
def test_a_partial_download_is_named(make, copy, spoil):
    (path,) = copy.glob("vae/*.safetensors")
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=r"vae/.*safetensors is cut short"):
        make(model=copy)


@pytest.mark.parametrize("part", ["transformer", "text_encoder_2"])
def test_a_checkpoint_in_several_files_as_flux_is_published(make, copy, tmp_path, part):
    kind = diffusers.FluxTransformer2DModel if part == "transformer" else transformers.T5EncoderModel
    kind.from_pretrained(copy / part).save_pretrained(tmp_path / part, max_shard_size="2KB")
    shutil.rmtree(copy / part)
    files = sorted((tmp_path / part).rename(copy / part).glob("*.safetensors"))
    assert len(files) > 1
    assert make(["cat"], model=copy, per_class=1).made == 1
    tiny.edit_weights(copy / part, lambda tensors: tensors.popitem())
    with pytest.raises(ValueError, match=f"the weights of {part} lack"):
        make(model=copy, out=tmp_path / "other")
    files[-1].unlink()
    with pytest.raises(ValueError, match=files[-1].name):
        make(model=copy, out=tmp_path / "other")


def test_a_pipeline_that_needs_a_picture_is_refused(make, copy):
    index = json.loads((copy / "model_index.json").read_text())
    (copy / "model_index.json").write_text(json.dumps(index | {"_class_name": "FluxFillPipeline"}))
    with pytest.raises(ValueError, match="is a FluxFillPipeline"):
        make(model=copy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"width": 18}, "width is 18, but must be a multiple of 4"),
        ({"template": "A photo"}, "template must have"),
        ({"guidance": float("nan")}, "guidance must be a finite number"),
        ({"per_class": 0}, "per_class must be"),
        ({"dtype": "fp16"}, "dtype must be one of"),
        ({"offload": True}, "offload must be one of"),
        ({"model": "./no/such/folder"}, "is no folder"),
        ({"revision": "main"}, "revision is for a model on the hub"),
        ({"shard": "2/2"}, "counts from 0"),
    ],
)
def test_bad_arguments(make, out, change, message):
    with pytest.raises(ValueError, match=message):
        make(**change)
    assert not out.exists()
