"""Heads' contributions formed term by term, with none of the decomposition's algebra or adapters.

Attention weights are taken from the model's own calls. All after the last block is made affine by holding its
norms' sigmas and its pooling's attention at their values in the real pass, and each term is then put through
the model's own code for it.
"""

import contextlib
import copy
from unittest import mock

import torch
from torch import nn
from torch.nn import functional

from gespi_pipelines.images import load_model


def blocks_of(network):
    tower = getattr(network, "visual", getattr(network, "vision_model", network))
    return [
        x
        for x in tower.modules()
        if type(x).__name__.endswith(("Block", "Layer")) and not isinstance(attention_of(x), nn.Identity)
    ]


def child(module, *names):
    return next((getattr(module, name) for name in names if hasattr(module, name)), nn.Identity())


def attention_of(block):
    return child(block, "attn", "attention", "self_attn", "self_attention")


def out_of(attention):
    return child(getattr(attention, "output", attention), "proj", "o_proj", "out_proj", "dense")


@contextlib.contextmanager
def attending(through):
    """Every attention's weights go `through` a function."""

    def plain(q, k, v, *_, scale=None, **__):
        return through((q @ k.mT * (scale or q.shape[-1] ** -0.5)).softmax(-1), v) @ v

    def multihead(self, q, k, v, **_):
        if self.in_proj_weight is None:
            weights = self.q_proj_weight, self.k_proj_weight, self.v_proj_weight
        else:
            weights = self.in_proj_weight.chunk(3)
        parts = zip((q, k, v), weights, self.in_proj_bias.chunk(3), strict=True)
        q, k, v = (functional.linear(*x).unflatten(-1, (self.num_heads, -1)).transpose(1, 2) for x in parts)
        return self.out_proj(plain(q, k, v).transpose(1, 2).flatten(2)), None

    with (
        mock.patch.object(functional, "scaled_dot_product_attention", plain),
        mock.patch.object(nn.MultiheadAttention, "forward", multihead),
    ):
        yield


def written(block, x):
    """What each token i writes to each token j through each head: `[heads, i, images, j, width]`."""
    own, seen = attention_of(block), []
    normed = child(block, "norm1", "ln_1", "layernorm_before", "layer_norm1")(x)
    if getattr(own, "logit_scale", None) is not None:
        packed = functional.linear(normed, own.in_proj_weight, own.in_proj_bias)
        q, k, v = packed.unflatten(-1, (3, own.num_heads, -1)).permute(2, 0, 3, 1, 4)
        cosines = functional.cosine_similarity(q[..., None, :], k[..., None, :, :], dim=-1)
        seen = [(cosines * own.logit_scale.exp()).softmax(-1), v]
    else:
        with attending(lambda *both: seen.extend(both) or both[0]):
            own(*[normed] * (3 if isinstance(own, nn.MultiheadAttention) else 1))
    weights, values = seen
    if getattr(own, "head_scale", None) is not None:
        values = values * own.head_scale
    out, gain = out_of(own), child(block, "ls1", "ls_1", "layer_scale1")
    heads, tokens = values.shape[1:3]
    mixed = torch.einsum("bhji,bhid,whd->hibjw", weights, values, out.weight.unflatten(1, (heads, -1)))
    return gain(mixed + out.bias / (heads * tokens))


class Tail:
    """The model after its last block, held affine. Its first norm can be made linear too."""

    def __init__(self, model, pixels):
        self.model, self.pixels, self.held, self.last = model, pixels, None, blocks_of(model.network)[-1]

    def __call__(self, stream=None, *, offsets=True):
        held, is_after, norms = [], [], []

        def hold(value):
            held.append(value)
            return value if self.held is None else self.held[len(held) - 1]

        def norm(module, inputs, output):
            is_rms, x = "rms" in type(module).__name__.lower(), inputs[0]
            if not is_after or x.ndim == 4 or (x.ndim == 2 and len(x) != len(self.pixels)):
                return output  # of the layers, or of the pooling's queries and keys
            centred = x if is_rms else x - x.mean(-1, keepdim=True)
            sigma = hold((centred.square().mean(-1, keepdim=True) + module.eps).sqrt())
            norms.append(module)
            if len(norms) == 1 and not offsets:
                return x / sigma * module.weight
            return centred / sigma * module.weight + (0 if is_rms else module.bias)

        def last(_, __, output):
            is_after.append(True)
            is_tuple = isinstance(output, tuple)
            own = output[0] if is_tuple else output
            self.stream = own if stream is None else stream
            return (self.stream, *output[1:]) if is_tuple else self.stream

        with contextlib.ExitStack() as hooks, attending(lambda a, _: hold(a) if is_after else a):
            hooks.enter_context(self.last.register_forward_hook(last))
            for name, module in self.model.network.named_modules():
                if isinstance(module, nn.LayerNorm) or "rms" in type(module).__name__.lower():
                    hooks.enter_context(module.register_forward_hook(norm))
                elif name.endswith(("attn_pool.mlp", "head.mlp")):
                    hooks.enter_context(module.register_forward_hook(lambda _, __, y: hold(y)))
            output = self.model.forward(self.pixels)
        self.held = self.held or held
        return output


@torch.no_grad()
def reference(network, pixels, directions):
    """`[images, concepts, layers, heads, tokens]`, and the cosines."""
    model = load_model(copy.deepcopy(network))
    model.network.double()
    for module in model.network.modules():
        if type(module).__name__ == "LayerNormFp32":
            module.__class__ = nn.LayerNorm
    pixels, directions, inputs = pixels.double(), directions.double(), []
    blocks, tail = blocks_of(model.network), Tail(model, pixels)
    with contextlib.ExitStack() as hooks:
        for block in blocks:
            hooks.enter_context(block.register_forward_pre_hook(lambda _, x: inputs.append(x[0])))
        output = tail()
    stream, embedding = tail.stream, model.embedding(output)
    offset = (output - tail(stream, offsets=False)) @ directions.T
    # The held tail is affine, so its gradient is all of it.
    with torch.enable_grad():
        free = stream.clone().requires_grad_()
        read = (tail(free, offsets=False) @ directions.T).sum(0)
        readers = torch.stack([torch.autograd.grad(x, free, retain_graph=True)[0] for x in read])
    parts = torch.stack([written(block, x) for block, x in zip(blocks, inputs, strict=True)])
    terms = torch.einsum("lhibjw,cbjw->bclhi", parts, readers)
    shares = (2 * len(blocks) + 1) * terms.shape[3] * terms.shape[4]
    length = embedding.norm(dim=-1, keepdim=True)
    terms = (terms + offset[..., None, None, None] / shares) / length[..., None, None, None]
    return terms, embedding @ directions.T / length
