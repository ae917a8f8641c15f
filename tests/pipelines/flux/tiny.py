"""Real diffusers pipelines with random weights, small enough to draw in a moment."""

import string

import numpy as np
import torch

CHARACTERS = string.ascii_letters + string.digits + string.punctuation + "éè"
SMALL = {"width": 16, "steps": 2, "dtype": "float32", "device": "cpu"}


def _clip():
    from transformers import CLIPTextConfig, CLIPTextModel

    from tests.pipelines.images.tokenizers import clip_tokenizer

    tokenizer = clip_tokenizer([*CHARACTERS, *(f"{x}</w>" for x in CHARACTERS)], model_max_length=77)
    config = CLIPTextConfig(
        vocab_size=len(tokenizer),
        hidden_size=8,
        intermediate_size=8,
        num_hidden_layers=1,
        num_attention_heads=2,
        bos_token_id=0,
        eos_token_id=1,
        pad_token_id=1,
    )
    return {"tokenizer": tokenizer, "text_encoder": CLIPTextModel(config)}


def _vae(**more):
    from diffusers import AutoencoderKL

    return AutoencoderKL(
        down_block_types=("DownEncoderBlock2D",) * 2,
        up_block_types=("UpDecoderBlock2D",) * 2,
        block_out_channels=(4, 4),
        latent_channels=4,
        norm_num_groups=2,
        **more,
    )


def flux(guidance_embeds):
    from diffusers import FlowMatchEulerDiscreteScheduler, FluxPipeline, FluxTransformer2DModel
    from transformers import T5Config, T5EncoderModel

    from tests.pipelines.images.tokenizers import t5_tokenizer

    tokenizer = t5_tokenizer(CHARACTERS)
    t5 = T5Config(vocab_size=len(tokenizer), d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2)
    transformer = FluxTransformer2DModel(
        in_channels=16,
        num_layers=1,
        num_single_layers=1,
        attention_head_dim=8,
        num_attention_heads=1,
        joint_attention_dim=8,
        pooled_projection_dim=8,
        axes_dims_rope=(2, 2, 4),
        guidance_embeds=guidance_embeds,
    )
    return FluxPipeline(
        scheduler=FlowMatchEulerDiscreteScheduler(),
        vae=_vae(shift_factor=0.1, scaling_factor=0.4),
        transformer=transformer,
        text_encoder_2=T5EncoderModel(t5),
        tokenizer_2=tokenizer,
        **_clip(),
    )


def stable_diffusion(blank_everything=False):
    from diffusers import DDIMScheduler, StableDiffusionPipeline, UNet2DConditionModel

    unet = UNet2DConditionModel(
        sample_size=8,
        block_out_channels=(4, 8),
        layers_per_block=1,
        down_block_types=("DownBlock2D", "CrossAttnDownBlock2D"),
        up_block_types=("CrossAttnUpBlock2D", "UpBlock2D"),
        cross_attention_dim=8,
        attention_head_dim=2,
        norm_num_groups=2,
    )
    checks = _strict_checker() if blank_everything else {"safety_checker": None, "feature_extractor": None}
    return StableDiffusionPipeline(
        vae=_vae(),
        unet=unet,
        scheduler=DDIMScheduler(steps_offset=1, clip_sample=False),
        requires_safety_checker=False,
        **checks,
        **_clip(),
    )


def _strict_checker():
    from diffusers.pipelines.stable_diffusion import StableDiffusionSafetyChecker
    from transformers import CLIPConfig, CLIPImageProcessor

    tower = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    vision = tower | {"image_size": 16, "patch_size": 8}
    checker = StableDiffusionSafetyChecker(
        CLIPConfig(text_config=tower, vision_config=vision, projection_dim=8)
    )
    checker.concept_embeds_weights.fill_(-2)  # every cosine is above this threshold
    return {"safety_checker": checker, "feature_extractor": CLIPImageProcessor(size=16, crop_size=16)}


def save(folder, build, *arguments):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        build(*arguments).save_pretrained(folder)
    return folder


def edit_weights(folder, edit):
    from safetensors.torch import load, save_file

    path = max(folder.glob("*.safetensors"))
    tensors = load(path.read_bytes())
    edit(tensors)
    save_file(tensors, path, metadata={"format": "pt"})


def pictures(folder):
    from PIL import Image

    return {
        path.relative_to(folder).as_posix(): np.asarray(Image.open(path)).astype(int)
        for path in sorted(folder.glob("*/*.png"))
    }


def assert_same_pictures(first, second):
    """Batches change the last bits of a float, and so at most the rounding of a pixel."""
    assert first.keys() == second.keys()
    assert first
    assert all(np.abs(first[name] - second[name]).max() <= 1 for name in first)


def snapshot(folder):
    return {
        path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.rglob("*") if path.is_file()
    }
