"""A tiny model of each family, with every parameter perturbed."""

from functools import partial

import pytest
from torch import nn

from tests.pipelines.images import tiny


def in_open_clip(pool="avg", proj="linear", architecture="vit_tiny_patch16_224", **changes):
    pytest.importorskip("open_clip", "4", reason="open_clip 3 builds only timm towers of full size")
    tower = tiny.open_clip.timm_model.TimmModel(
        architecture, 10, 16, pool, proj, proj_bias=True, model_kwargs=tiny.TIMM_SHAPE | changes
    )
    return tiny.perturbed(tower)


def with_cosine_attention():
    pytest.importorskip("open_clip", "4", reason="open_clip 3 cannot run its own cosine attention")
    return clip(scaled_cosine_attn=True, scale_heads=True)


def with_probe():
    return tiny.perturbed(nn.Sequential(tiny.timm_vit(num_classes=0), nn.Dropout(), nn.Linear(24, 3)))


clip, timm, transformer = partial(tiny.clip_tower, image_size=16), tiny.timm_vit, tiny.transformer
EXACT = {
    "open_clip": clip,
    "open_clip, LayerScale": partial(clip, ls_init_value=0.1, no_ln_pre=True, final_ln_after_pool=True),
    "open_clip, tokens out": partial(clip, scale_fc=True, output_tokens=True, patch_dropout=0.5),
    "open_clip, mean": partial(clip, pool_type="avg"),
    "open_clip, mean then norm": partial(clip, pool_type="avg", final_ln_after_pool=True),
    "open_clip, attention pooling": partial(clip, attentional_pool=True, attn_pooler_heads=2),
    "open_clip, qk_norm": partial(clip, qk_norm=True),
    "open_clip, cosine attention": with_cosine_attention,
    "open_clip, timm tower": in_open_clip,
    "open_clip, SigLIP": partial(in_open_clip, "map", "none", "vit_base_patch16_siglip_224"),
    "timm": timm,
    "timm, registers": partial(timm, init_values=0.1, reg_tokens=2, qkv_bias=False, pre_norm=True),
    "timm, backbone": partial(timm, num_classes=0),
    "timm, mean": partial(timm, global_pool="avg", reg_tokens=2, qk_norm=True),
    "timm, norm then mean": partial(timm, global_pool="avg", fc_norm=False, class_token=False),
    "timm, attention pooling": partial(timm, global_pool="map", reg_tokens=1),
    "timm, RMSNorm": partial(timm, norm_layer="rmsnorm", qk_norm=True),
    "timm, under a probe": with_probe,
    "torchvision": tiny.torchvision_vit,
    "ViT, no biases": partial(transformer, qkv_bias=False),
    "DINOv2, registers": partial(transformer, "Dinov2WithRegistersModel", num_register_tokens=2),
    **{
        kind: partial(transformer, kind)
        for kind in (
            "ViTForImageClassification", "ViTModel", "DeiTForImageClassification", "Dinov2Model",
            "Dinov2ForImageClassification", "Dinov2WithRegistersForImageClassification", "CLIPModel",
            "CLIPVisionModel", "CLIPVisionModelWithProjection", "CLIPForImageClassification", "SiglipModel",
            "SiglipForImageClassification",
        )
    },
}  # fmt: skip
# By what their refusal names.
INEXACT = {
    "scale_attn\\.": partial(clip, scale_attn=True),
    "scale_attn_inner": partial(clip, scale_attn_inner=True),
    "several queries": partial(clip, attentional_pool=True, attn_pooler_heads=2, pool_type="avg"),
    "GELU after the pooling": partial(in_open_clip, proj="mlp"),
    "pooling 'max'": partial(timm, global_pool="max"),
    "eva02_tiny_patch14_224 architecture": partial(
        timm, "eva02_tiny_patch14_224", num_heads=3, scale_attn_inner=True
    ),
    "DINOv3ViTModel architecture": partial(transformer, "DINOv3ViTModel", num_attention_heads=3),
    "BeitForImageClassification": partial(transformer, "BeitForImageClassification"),
}
