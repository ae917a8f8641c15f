"""Every token's contribution, through every head, to the cosine between an image and a concept.

After Gandelsman, Efros and Steinhardt (2024). With L layers, H heads, T tokens and K = 2L + 1, token i adds
c = a_i W_O v_i + b_O/(T H) to the class token through a head whose attention to it is a_i. Its part of the
cosine with the unit direction t is

    <P (g (c - mu/(K T H))/sigma + beta/(K T H)), t> / |e|

where g, beta, mu and sigma belong to the final LayerNorm, P is the projection and e the embedding. The first
class token and the L MLPs each take a share 1/K of mu and beta, so that all the parts add up to the cosine.
A model that pools several tokens has this term for each of them, weighted as `pooling` says.

This is linear in c, so no vector c is ever formed: t is carried back through P, g, W_O and W_V once, and a
class token's query through W_K. That leaves two thin products with each layer's normalised input.
"""

import contextlib
import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

from gespi_pipelines.heads.pieces import multiplies_in_tf32
from gespi_pipelines.heads.pooling import FIRST
from gespi_pipelines.heads.towers import NotExactError, tower_of
from gespi_pipelines.images.model import Model

_MOST_WEIGHTS = 1 << 26  # of attention between all tokens, at a time


@dataclass(frozen=True)
class Terms:
    heads: Tensor  # [images, concepts, layers, heads, tokens]
    others: Tensor  # [images, concepts]: the first tokens, the MLPs and the pooling's own terms
    cosines: Tensor  # [images, concepts], from the model's own output


@dataclass
class _Pass:
    """What the hooks keep of one forward pass."""

    layers: list[Tensor]  # each layer's terms if only the class token is read, and else its normalised input
    unattended: Tensor  # the tokens that are read, less all that attention added to them
    last: Tensor


class Decomposition:
    """Of a model that is on the device of `directions`, the concepts' unit vectors `[concepts, outputs]`."""

    def __init__(self, model: Model, directions: Tensor) -> None:
        self.model, self.tower, self._directions = model, tower_of(model), directions
        self._constant = directions.new_zeros(len(directions))
        if model.bias is not None:
            self._constant = -directions @ model.bias
        for projection in reversed(self.tower.projections):
            self._constant = self._constant + directions @ projection.bias
            directions = directions @ projection.weight
        self._unprojected = directions
        readers, norm = self.tower.pool.readers(directions), self.tower.pool.norm
        self._readers, self._beta = readers * norm.weight, readers @ norm.bias
        self._values = [layer.attention.carried_back(self._readers) for layer in self.tower.layers]
        self._shared = [self._readers @ layer.attention.out.bias for layer in self.tower.layers]

    def __call__(self, pixels: Tensor, precision: str = "float32") -> Terms:
        """One forward pass."""
        kept, output = self._run(pixels, precision)
        pool, embedding = self.tower.pool, self.model.embedding(output)
        pooled = pool(kept.last, self._unprojected)
        weights = pooled.weights / pool.norm.sigma(pooled.normed)[:, None]
        means = (weights * pool.norm.mu(pooled.normed)[:, None]).sum(-1)
        offset = pooled.weights.sum(-1) @ self._beta.T - means @ self._readers.sum(-1).T
        if pool.tokens_read == FIRST:
            terms = torch.stack(kept.layers, 2).mul_(weights[..., None, None])
        else:
            terms = torch.stack([self._in_chunks(i, x, weights) for i, x in enumerate(kept.layers)], 2)
        layers, heads, tokens = terms.shape[2:]
        share = offset / (2 * layers + 1)
        length = self.model.length(embedding)
        terms.add_(share[..., None, None, None] / (heads * tokens))
        terms.div_(length[..., None, None, None])
        unattended = torch.einsum("bmw,cmw->bc", weights @ kept.unattended, self._readers)
        others = unattended + (layers + 1) * share + pooled.rest + self._constant
        return Terms(terms, others / length, embedding @ self._directions.T / length)

    def check(self, terms: Terms) -> None:
        """Refuse a model whose float32 terms do not add up to its own output."""
        gap = float((terms.heads.sum((2, 3, 4)) + terms.others - terms.cosines).abs().max())
        scale = max(1.0, float(terms.cosines.abs().max()))  # one logit may be large
        if gap > scale * (5e-3 if multiplies_in_tf32(terms.heads) else 1e-4):
            raise NotExactError(
                f"The heads of {self.model.name} miss its own output by {gap:.2g}, so it is not a plain "
                "vision transformer. Use --measure ablation, or another model."
            )

    def on_grid(self, heads: Tensor, pixels: Tensor) -> Tensor:
        """The patches' terms, as `[..., rows, columns]`."""
        patches = heads[..., self.tower.prefix :]
        rows = pixels.shape[2] / self.tower.patch[0]
        columns = pixels.shape[3] / self.tower.patch[1]
        for rounded in (math.floor, math.ceil):  # a model drops the odd pixels, or pads them
            if rounded(rows) * rounded(columns) == patches.shape[-1]:
                return patches.unflatten(-1, (rounded(rows), rounded(columns)))
        raise ValueError(f"The patches of {self.model.name} do not tile the image, so they cannot be drawn.")

    def _run(self, pixels: Tensor, precision: str) -> tuple[_Pass, Tensor]:
        read, zero = self.tower.pool.tokens_read, pixels.new_zeros(())
        kept = _Pass([], zero, zero)

        def before_attention(number: int, _: Any, inputs: tuple[Tensor], output: Tensor) -> None:
            kept.unattended = kept.unattended + inputs[0][:, read].float()
            if read != FIRST:  # the tokens' weights are known only at the end
                kept.layers.append(output)
                return
            with torch.autocast(output.device.type, enabled=False):
                kept.layers.append(self._through_heads(number, output.float(), pixels.new_ones(1, 1, 1)))

        def after_attention(_: Any, inputs: tuple[Tensor]) -> None:
            kept.unattended = kept.unattended - inputs[0][:, read].float()

        def at_end(_: Any, __: Any, output: Tensor | tuple[Tensor, ...]) -> None:
            stream = output[0] if isinstance(output, tuple) else output
            kept.last = stream[:, read].to(torch.float32, copy=True)
            kept.unattended = kept.unattended + kept.last

        with contextlib.ExitStack() as hooks:
            for number, layer in enumerate(self.tower.layers):
                hooks.enter_context(
                    layer.before.register_forward_hook(functools.partial(before_attention, number))
                )
                hooks.enter_context(layer.between.register_forward_pre_hook(after_attention))
            hooks.enter_context(layer.block.register_forward_hook(at_end))
            output = self.model.run(pixels, precision)
        if len(kept.layers) != len(self.tower.layers):
            raise NotExactError(
                f"{self.model.name} does not run each layer once, so its heads cannot be scored."
            )
        return kept, output

    def _in_chunks(self, number: int, x: Tensor, weights: Tensor) -> Tensor:
        size = max(1, _MOST_WEIGHTS // (self.tower.heads * x.shape[1] ** 2))
        chunks = zip(x.split(size), weights.split(size), strict=True)
        return torch.cat([self._through_heads(number, part.float(), own) for part, own in chunks])

    def _through_heads(self, number: int, x: Tensor, weights: Tensor) -> Tensor:
        """<g P't, c> as `[images, concepts, heads, tokens]`, from the layer's normalised input.

        `weights` are `[images, routes, tokens that are read]`.
        """
        attention, carried = self.tower.layers[number].attention, self._values[number]
        received = weights[:, None] @ attention.weights(x[:, : weights.shape[-1]], x)
        values = linear(x, carried.weight.flatten(0, 2), carried.bias.flatten())
        values = values.mT.unflatten(1, carried.bias.shape)  # [images, concepts, routes, heads, tokens]
        shared = weights.sum(-1) @ self._shared[number].T / (attention.heads * x.shape[1])
        return (received.transpose(1, 2)[:, None] * values).sum(2) + shared[..., None, None]
