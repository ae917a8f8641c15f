import copy

import pytest
import torch

from gespi_pipelines.heads.decomposition import Decomposition
from gespi_pipelines.images import load_model
from tests.pipelines.heads import explicit
from tests.pipelines.heads.families import EXACT, INEXACT
from tests.pipelines.images import tiny


def separate(attention):
    own = getattr(attention, "attention", attention)
    maps = [explicit.child(own, f"{name[0]}_proj", name) for name in ("query", "key", "value")]
    return lambda y: [linear(y) for linear in maps]


def parts_of(library, network):
    """Each block's (block, first norm, q, k and v, output map, gain), the last norm and the projection."""
    if library == "transformers":
        blocks = [
            (x, x.layernorm_before, separate(x.attention), explicit.out_of(x.attention), lambda y: y)
            for x in explicit.blocks_of(network)
        ]
        return blocks, network.vit.layernorm, network.classifier.weight
    if library == "timm":
        blocks = [
            (x, x.norm1, lambda y, a=x.attn: a.qkv(y).chunk(3, -1), x.attn.proj, x.ls1)
            for x in network.blocks
        ]
        return blocks, network.norm, network.head.weight
    blocks = [
        (
            x,
            x.ln_1,
            lambda y, a=x.attn: (y @ a.in_proj_weight.T + a.in_proj_bias).chunk(3, -1),
            x.attn.out_proj,
            x.ls_1,
        )
        for x in network.visual.transformer.resblocks
    ]
    return blocks, network.visual.ln_post, network.visual.proj.T


@torch.no_grad()
def reference(library, network, pixels, heads=4, dtype=torch.float64):
    """M[image, layer, head, token, :] formed term by term, and the unit embedding."""
    network = copy.deepcopy(network).to(dtype)
    (blocks, norm, projection), inputs = parts_of(library, network), []
    hook = blocks[0][0].register_forward_pre_hook(lambda _, x: inputs.append(x[0]))
    getattr(network, "visual", network)(pixels.to(dtype))
    hook.remove()
    x, terms = inputs[0], []
    tokens, width = x.shape[1:]
    for block, first_norm, qkv, out, gain in blocks:
        q, k, v = qkv(first_norm(x))
        for own in torch.arange(width).chunk(heads):
            attention = (q[..., own] @ k[..., own].mT / len(own) ** 0.5).softmax(-1)[:, 0]
            terms.append(
                gain(attention[..., None] * v[..., own] @ out.weight[:, own].T + out.bias / (tokens * heads))
            )
        x = block(x)
    c, last = torch.stack(terms, 1).unflatten(1, (len(blocks), heads)), x[:, 0, None, None, None]
    shares = (2 * len(blocks) + 1) * tokens * heads
    mu, sigma = last.mean(-1, keepdim=True), (last.var(-1, correction=0, keepdim=True) + norm.eps).sqrt()
    embedding = norm(last) @ projection.T
    length = embedding.norm(dim=-1, keepdim=True)
    m = (norm.weight * (c - mu / shares) / sigma + norm.bias / shares) @ projection.T / length
    return m, (embedding / length).flatten(1)


@torch.no_grad()
def decomposed(model, pixels):
    directions = torch.randn(2, model.run(pixels).shape[1], generator=torch.Generator().manual_seed(0))
    directions /= directions.norm(dim=-1, keepdim=True)
    decomposition = Decomposition(model, directions)
    return decomposition, decomposition(pixels), directions


@pytest.mark.parametrize("family", EXACT)
def test_contributions_match_the_explicit_terms_and_sum_to_the_output(family):
    model, pixels = load_model(EXACT[family]()), tiny.pixels()
    decomposition, terms, directions = decomposed(model, pixels)
    expected, cosines = explicit.reference(model.network, pixels, directions)
    # The terms are small, so the tolerance is relative to the largest.
    assert (terms.heads - expected).abs().max() < 1e-5 * expected.abs().max()
    total = terms.heads.sum((2, 3, 4)) + terms.others
    torch.testing.assert_close(total.double(), cosines, atol=1e-5, rtol=0)
    decomposition.check(terms)
    assert decomposition.on_grid(terms.heads, pixels).shape[-2:] == (2, 2)
    assert not any(x._forward_hooks or x._forward_pre_hooks for x in model.network.modules())


def test_the_sum_catches_an_attention_that_is_not_the_plain_one():
    model = load_model(EXACT["timm"]())
    attention = model.network.blocks[1].attn
    attention.fused_attn, attention.scale = False, 1.2 * attention.scale
    decomposition, terms, _ = decomposed(model, tiny.pixels())
    with pytest.raises(ValueError, match="miss its own output"):
        decomposition.check(terms)


@pytest.mark.parametrize("named", INEXACT)
def test_other_architectures_are_refused_by_name(named):
    with pytest.raises(ValueError, match=f"{named}.*--measure ablation"):
        Decomposition(load_model(INEXACT[named]()), torch.zeros(1, 10))


def test_a_resnet_tower_is_refused_by_name():
    model = load_model(tiny.clip_tower(layers=[1] * 4, width=4, head_width=8, image_size=32))
    with pytest.raises(ValueError, match="ResNet"):
        Decomposition(model, torch.zeros(1, 10))
