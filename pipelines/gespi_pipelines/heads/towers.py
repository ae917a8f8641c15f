"""One small adapter for each family of vision transformers.

Anything else is refused by name: on another architecture the same arithmetic would be silently wrong.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from gespi_pipelines.heads.pieces import Affine, Attention, Layer, Logits, Norm, acts, mixing_of
from gespi_pipelines.heads.pooling import FIRST, Attending, Average
from gespi_pipelines.images.model import Model


class NotExactError(ValueError):
    """The model's output is no sum over its heads."""


@dataclass(frozen=True)
class Tower:
    """The model's output is the `projections`, in turn, of what `pool` makes of the last layer's tokens."""

    layers: list[Layer]
    pool: Average | Attending
    prefix: int  # class tokens and registers, after which come the patches, row by row
    patch: tuple[int, int]
    projections: tuple[Affine, ...] = ()

    @property
    def heads(self) -> int:
        return self.layers[0].attention.heads


def tower_of(model: Model) -> Tower:
    """It holds the weights where they are now, so move the model first."""
    try:
        return _tower(model.network)
    except NotExactError as error:
        raise NotExactError(
            f"The output of {model.name} cannot be split exactly among heads, because of its {error}. "
            "If it has attention heads, gespi heads --measure ablation can still score them."
        ) from None


def _tower(network: Any) -> Tower:
    return (_adapter(network) or _wrapped)(network)


def _adapter(network: Any) -> Callable[[Any], Tower] | None:
    kinds = ((kind.__module__.partition(".")[0], kind.__name__) for kind in type(network).__mro__)
    return next((_ADAPTERS[kind] for kind in kinds if kind in _ADAPTERS), None)


def _wrapped(network: nn.Module) -> Tower:
    """A module that holds a tower and then linear layers. The check of the sum shows that it uses them so."""
    parts = [part for child in network.children() for part in _parts(child)]
    name = getattr(network, "pretrained_cfg", {}).get("architecture", type(network).__name__)
    _refuse({f"{name} architecture": not parts or _adapter(parts[0]) is None})
    return _projected(_tower(parts[0]), *parts[1:])


def _parts(module: nn.Module) -> list[Any]:
    if _adapter(module) or not (isinstance(module, nn.Sequential) or list(module.children())):
        return [module] if acts(module) and not isinstance(module, nn.Flatten) else []
    return [part for child in module.children() for part in _parts(child)]


def _refuse(features: Mapping[str, bool]) -> None:
    if found := [feature for feature, present in features.items() if present]:
        raise NotExactError(" and ".join(found))


def _projected(tower: Tower, *modules: nn.Module) -> Tower:
    parts = [part for module in modules for part in _parts(module)]
    _refuse({f"{type(part).__name__} after the pooling": not isinstance(part, nn.Linear) for part in parts})
    return replace(tower, projections=(*tower.projections, *map(Affine.of_linear, parts)))


def _norm(module: Any, like: Layer) -> Norm:
    ones = torch.ones_like(like.attention.out.bias)
    if not acts(module):
        return Norm(ones, 0 * ones, eps=None, centres=False)
    is_rms = type(module).__name__.lower() in ("rmsnorm", "rmsnormfp32")
    _refuse({f"final {type(module).__name__}": not is_rms and not isinstance(module, nn.LayerNorm)})
    weight = ones if module.weight is None else module.weight
    bias = torch.zeros_like(weight) if getattr(module, "bias", None) is None else module.bias
    return Norm(weight, bias, module.eps or torch.finfo(torch.float32).eps, centres=not is_rms)


def _scaled(out: nn.Linear, gain: Tensor | None) -> Affine:
    plain = Affine.of_linear(out)
    return plain if gain is None else Affine(plain.weight * gain[:, None], plain.bias * gain)


def _normed_logits(of_queries: nn.Module, of_keys: nn.Module) -> Logits | None:
    if not acts(of_queries) and not acts(of_keys):
        return None
    return lambda queries, keys: of_queries(queries) @ of_keys(keys).mT * queries.shape[-1] ** -0.5


def _packed(attention: Any, gain: Tensor | None = None) -> Attention:
    """torch's own attention, whose layout open_clip keeps."""
    if attention.in_proj_weight is not None:
        weights = attention.in_proj_weight.chunk(3)
    else:
        weights = attention.q_proj_weight, attention.k_proj_weight, attention.v_proj_weight
    biases = [None] * 3 if attention.in_proj_bias is None else attention.in_proj_bias.chunk(3)
    query, key, value = map(Affine.of, weights, biases)
    return Attention(attention.num_heads, query, key, value, _scaled(attention.out_proj, gain))


def _open_clip(visual: Any) -> Tower:
    layers = [_open_clip_layer(block) for block in visual.transformer.resblocks]
    spans = {"tok": FIRST, "avg": slice(1, None), "avg_all": slice(None)}
    _refuse({f"pooling {visual.pool_type!r}": visual.pool_type not in spans})
    last = _norm(visual.ln_post, layers[-1])
    pool: Average | Attending = Average(last, [spans[visual.pool_type]], visual.final_ln_after_pool)
    if (pooler := visual.attn_pool) is not None:
        is_single = visual.attn_pool_contrastive is None and visual.pool_type == "tok"
        _refuse({"attentional pooling by several queries": not is_single})
        query = pooler.ln_q(pooler.query[0])
        pool = Attending(_norm(pooler.ln_k, layers[-1]), _packed(pooler.attn), query, after=last)
    projections = () if visual.proj is None else (Affine.of(visual.proj.T),)
    return Tower(layers, pool, 1, visual.conv1.kernel_size, projections)


def _open_clip_layer(block: Any) -> Layer:
    own = block.attn
    inner, outer = getattr(own, "ln_inner", None), getattr(block, "ln_attn", None)
    _refuse({"scale_attn_inner": acts(inner), "scale_attn": acts(outer)})
    attention = _packed(own, getattr(block.ls_1, "gamma", None))
    if isinstance(own, nn.MultiheadAttention):  # open_clip 3's plain blocks
        return Layer(block, block.ln_1, block.ln_2, attention)
    attention = replace(attention, logits=_normed_logits(own.ln_q, own.ln_k))
    if own.logit_scale is not None:
        scale = own.logit_scale.clamp(max=own.logit_scale_max).exp()
        attention = replace(
            attention, logits=lambda q, k: normalize(q, dim=-1) @ normalize(k, dim=-1).mT * scale
        )
    if own.head_scale is not None:
        gains = own.head_scale.flatten().repeat_interleave(own.head_dim)
        attention = replace(attention, out=Affine(attention.out.weight * gains, attention.out.bias))
    return Layer(block, block.ln_1, block.ln_2, attention)


def _timm(network: Any) -> Tower:
    layers, prefix = [_timm_layer(block) for block in network.blocks], network.num_prefix_tokens
    start, norm_last = 0 if network.pool_include_prefix else prefix, acts(network.fc_norm)
    features = {
        f"pooling {network.global_pool!r}": network.global_pool not in ("token", "avg", "map"),
        "distillation token": getattr(network, "dist_token", None) is not None,
        "two final norms": norm_last and acts(network.norm),
        "norm after attention pooling": norm_last and network.attn_pool is not None,
    }
    _refuse(features)
    norm = _norm(network.fc_norm if norm_last else network.norm, layers[-1])
    span = FIRST if network.global_pool == "token" else slice(start, None)
    is_attending = network.attn_pool is not None
    pool = _timm_pool(network.attn_pool, norm, start) if is_attending else Average(norm, [span], norm_last)
    return _projected(Tower(layers, pool, prefix, network.patch_embed.patch_size), network.head)


def _timm_layer(block: Any) -> Layer:
    _refuse({f"{type(block).__name__} blocks": type(block).__name__ != "Block"})
    own = block.attn
    _refuse({type(own).__name__: type(own).__name__ != "Attention"})
    _refuse({"scale_attn_norm": acts(own.norm), "gated attention": acts(getattr(own, "gate", None))})
    query, key, value = Affine.of_linear(own.qkv).chunks(3)
    out, logits = _scaled(own.proj, getattr(block.ls1, "gamma", None)), _normed_logits(own.q_norm, own.k_norm)
    return Layer(block, block.norm1, block.norm2, Attention(own.num_heads, query, key, value, out, logits))


def _timm_pool(pool: Any, norm: Norm, start: int) -> Attending:
    is_plain = pool.latent_len == 1 and pool.pos_embed is None and acts(pool.q) and pool.mlp is not None
    _refuse({"kind of attention pooling": not is_plain})
    key, value = Affine.of_linear(pool.kv).chunks(2)
    query, out = Affine.of_linear(pool.q), Affine.of_linear(pool.proj)
    attention = Attention(pool.num_heads, query, key, value, out, _normed_logits(pool.q_norm, pool.k_norm))
    return Attending(norm, attention, pool.latent[0, 0], start, mlp=lambda x: pool.mlp(pool.norm(x)))


def _torchvision(network: Any) -> Tower:
    layers = [Layer(x, x.ln_1, x.ln_2, _packed(x.self_attention)) for x in network.encoder.layers]
    tower = Tower(layers, Average(_norm(network.encoder.ln, layers[-1])), 1, network.conv_proj.kernel_size)
    return _projected(tower, network.heads)


def _separate(own: Any, heads: int, gain: Tensor | None = None) -> Attention:
    """transformers' attention. Its older ViTs keep the heads and their mixing in two modules."""
    if hasattr(own, "q_proj"):
        maps = own.q_proj, own.k_proj, own.v_proj
    else:
        maps = own.attention.query, own.attention.key, own.attention.value
    query, key, value = map(Affine.of_linear, maps)
    out = mixing_of(own)
    assert out is not None
    return Attention(heads, query, key, value, _scaled(out, gain))


def _vit(network: Any, prefix: int = 1) -> Tower:
    heads = network.config.num_attention_heads
    blocks = network.layers if hasattr(network, "layers") else network.encoder.layer
    layers = [Layer(x, x.layernorm_before, x.layernorm_after, _separate(x.attention, heads)) for x in blocks]
    patch = network.embeddings.patch_embeddings.projection.kernel_size
    return Tower(layers, Average(_norm(network.layernorm, layers[-1])), prefix, patch)


def _dinov2(network: Any) -> Tower:
    heads = network.config.num_attention_heads
    layers = [
        Layer(x, x.norm1, x.norm2, _separate(x.attention, heads, x.layer_scale1.lambda1))
        for x in network.encoder.layer
    ]
    prefix = 1 + getattr(network.config, "num_register_tokens", 0)
    patch = network.embeddings.patch_embeddings.projection.kernel_size
    return Tower(layers, Average(_norm(network.layernorm, layers[-1])), prefix, patch)


def _dinov2_classifier(network: Any) -> Tower:
    """It reads the class token and the patches' mean."""
    tower = _dinov2(network.base_model)
    pool = Average(tower.pool.norm, [FIRST, slice(tower.prefix, None)])
    return _projected(replace(tower, pool=pool), network.classifier)


def _clip(vision: Any) -> Tower:
    vision = getattr(vision, "vision_model", vision)  # transformers 4 wraps it once more
    heads = vision.config.num_attention_heads
    layers = [
        Layer(x, x.layer_norm1, x.layer_norm2, _separate(x.self_attn, heads)) for x in vision.encoder.layers
    ]
    pool = Average(_norm(vision.post_layernorm, layers[-1]))
    return Tower(layers, pool, 1, vision.embeddings.patch_embedding.kernel_size)


def _clip_classifier(network: Any) -> Tower:
    """It reads the patches' mean, without the final norm."""
    tower = _clip(network.vision_model)
    pool = Average(_norm(None, tower.layers[-1]), [slice(1, None)])
    return _projected(replace(tower, pool=pool), network.classifier)


def _siglip(vision: Any) -> Tower:
    vision = getattr(vision, "vision_model", vision)
    _refuse({"lack of pooling": not vision.use_head})
    tower, head = _clip(vision), vision.head
    pool = Attending(
        tower.pool.norm, _packed(head.attention), head.probe[0, 0], mlp=lambda x: head.mlp(head.layernorm(x))
    )
    return replace(tower, pool=pool, prefix=0)


def _siglip_classifier(network: Any) -> Tower:
    tower = _clip(network.vision_model)
    pool = Average(tower.pool.norm, [slice(None)])
    return _projected(replace(tower, pool=pool, prefix=0), network.classifier)


def _of_image_tower(network: Any) -> Tower:
    return _tower(network.visual)


def _clip_with_projection(network: Any) -> Tower:
    return _projected(_clip(network.vision_model), network.visual_projection)


def _vit_classifier(network: Any) -> Tower:
    return _projected(_tower(network.base_model), network.classifier)


_TRANSFORMERS: dict[str, Callable[[Any], Tower]] = {
    "ViTModel": _vit,
    "DeiTModel": functools.partial(_vit, prefix=2),
    "ViTForImageClassification": _vit_classifier,
    "DeiTForImageClassification": _vit_classifier,
    "Dinov2Model": _dinov2,
    "Dinov2WithRegistersModel": _dinov2,
    "Dinov2ForImageClassification": _dinov2_classifier,
    "Dinov2WithRegistersForImageClassification": _dinov2_classifier,
    "CLIPModel": _clip_with_projection,
    "CLIPVisionModelWithProjection": _clip_with_projection,
    "CLIPVisionModel": _clip,
    "CLIPForImageClassification": _clip_classifier,
    "SiglipModel": _siglip,
    "SiglipVisionModel": _siglip,
    "SiglipForImageClassification": _siglip_classifier,
}
_ADAPTERS: dict[tuple[str, str], Callable[[Any], Tower]] = {
    **{("open_clip", kind): _of_image_tower for kind in ("CLIP", "CustomTextCLIP", "CoCa")},
    ("open_clip", "VisionTransformer"): _open_clip,
    ("open_clip", "TimmModel"): lambda tower: _projected(_tower(tower.trunk), tower.head),
    ("timm", "VisionTransformer"): _timm,
    ("torchvision", "VisionTransformer"): _torchvision,
    **{("transformers", kind): adapter for kind, adapter in _TRANSFORMERS.items()},
}
