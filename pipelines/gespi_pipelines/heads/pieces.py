"""The pieces of a vision transformer, in the one form that the decomposition reads."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

Logits = Callable[[Tensor, Tensor], Tensor]  # from queries and keys, each [images, heads, tokens, head width]


def acts(module: nn.Module | None) -> bool:
    return module is not None and not isinstance(module, nn.Identity | nn.Dropout)


def mixing_of(attention: nn.Module) -> nn.Linear | None:
    """The map that mixes an attention's heads, under any library's name for it."""
    maps = [getattr(attention, name, None) for name in ("out_proj", "o_proj", "proj")]
    maps.append(getattr(getattr(attention, "output", None), "dense", None))
    return next((x for x in maps if isinstance(x, nn.Linear)), None)


def multiplies_in_tf32(x: Tensor) -> bool:
    """Then products keep only three decimal digits, and a check must allow for it."""
    if not x.is_cuda:
        return False
    matmul = torch.backends.cuda.matmul
    return matmul.fp32_precision == "tf32" if hasattr(matmul, "fp32_precision") else matmul.allow_tf32


@dataclass(frozen=True)
class Affine:
    weight: Tensor  # [outputs, inputs]
    bias: Tensor

    @classmethod
    def of(cls, weight: Tensor, bias: Tensor | None = None) -> Self:
        return cls(weight, weight.new_zeros(len(weight)) if bias is None else bias)

    @classmethod
    def of_linear(cls, module: nn.Linear) -> Self:
        return cls.of(module.weight, module.bias)

    def __call__(self, x: Tensor) -> Tensor:
        return linear(x, self.weight, self.bias)

    def chunks(self, count: int) -> list["Affine"]:
        return [Affine(*part) for part in zip(self.weight.chunk(count), self.bias.chunk(count), strict=True)]


@dataclass(frozen=True)
class Norm:
    """weight (x - mu)/sigma + bias. An RMSNorm does not centre, and no norm at all has no `eps`."""

    weight: Tensor
    bias: Tensor
    eps: float | None
    centres: bool

    def mu(self, x: Tensor) -> Tensor:
        return x.mean(-1) if self.centres else torch.zeros_like(x[..., 0])

    def sigma(self, x: Tensor) -> Tensor:
        if self.eps is None:
            return torch.ones_like(x[..., 0])
        spread = x.var(-1, correction=0) if self.centres else x.square().mean(-1)
        return (spread + self.eps).sqrt()

    def __call__(self, x: Tensor) -> Tensor:
        return (x - self.mu(x)[..., None]) / self.sigma(x)[..., None] * self.weight + self.bias


@dataclass(frozen=True)
class Attention:
    """`logits` is None for the plain scaled product of queries and keys."""

    heads: int
    query: Affine
    key: Affine
    value: Affine
    out: Affine
    logits: Logits | None = None

    def weights(self, asking: Tensor, x: Tensor) -> Tensor:
        """`[images, heads, asking, tokens]`."""
        queries = self._by_head(self.query(asking))
        scale = queries.shape[-1] ** -0.5
        if self.logits is not None:
            return self.logits(queries, self._by_head(self.key(x))).softmax(-1)
        if asking.shape[1] > 1:
            return ((queries * scale) @ self._by_head(self.key(x)).mT).softmax(-1)
        # One query is carried back through W_K, which forms no keys. Their bias drops out of the softmax.
        keys = self.key.weight.unflatten(0, (self.heads, -1))
        probes = torch.einsum("bhd,hdw->bhw", queries[:, :, 0] * scale, keys)
        return (probes @ x.mT).softmax(-1)[:, :, None]

    def mixed(self, weights: Tensor, x: Tensor) -> Tensor:
        """The output, `[images, asking, width]`."""
        return self.out((weights @ self._by_head(self.value(x))).transpose(1, 2).flatten(2))

    def carried_back(self, readers: Tensor) -> Affine:
        """For each reader `[..., width]` and head, the map from a token to what the reader gets of it."""
        by_head = (readers @ self.out.weight).unflatten(-1, (self.heads, -1))
        weight = torch.einsum("...hd,hdw->...hw", by_head, self.value.weight.unflatten(0, (self.heads, -1)))
        return Affine(weight, (by_head * self.value.bias.view(self.heads, -1)).sum(-1))

    def _by_head(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self.heads, -1)).transpose(1, 2)


@dataclass(frozen=True)
class Layer:
    """A block that adds attention(before(x)) to x, and then an MLP of between(x).

    Any LayerScale is folded into the attention's `out`.
    """

    block: nn.Module
    before: nn.Module
    between: nn.Module
    attention: Attention
