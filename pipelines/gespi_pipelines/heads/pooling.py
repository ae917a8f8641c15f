"""How a model's last tokens become one vector, written as weights on those tokens.

A direction t reads the pooled vector as

    <pooled, t> = sum over routes m and tokens j of  w[m, j] <norm(x_j), reader_m>  +  rest.

A class token or a mean is one route, and attention pooling has one for each of its heads. The weights w and
the norm's statistics are those of the actual forward pass, just as the attention weights of the layers are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gespi_pipelines.heads.pieces import Attention, Norm

FIRST = slice(0, 1)


@dataclass(frozen=True)
class Pooled:
    weights: Tensor  # [images, routes, tokens]
    normed: Tensor  # [images, tokens or 1, width]: what the norm takes its statistics from
    rest: Tensor  # [images, concepts]


@dataclass(frozen=True)
class Average:
    """The means of some spans of tokens, side by side. The norm comes first unless `norm_last`."""

    norm: Norm
    spans: Sequence[slice] = (FIRST,)
    norm_last: bool = False

    @property
    def tokens_read(self) -> slice:
        return FIRST if tuple(self.spans) == (FIRST,) else slice(None)

    def readers(self, directions: Tensor) -> Tensor:
        """`[concepts, routes, width]`."""
        return directions.unflatten(1, (len(self.spans), -1))

    def __call__(self, x: Tensor, directions: Tensor) -> Pooled:
        weights = x.new_zeros(len(x), len(self.spans), x.shape[1])
        for route, span in enumerate(self.spans):
            weights[:, route, span] = 1 / x[:, span].shape[1]
        normed = weights @ x if self.norm_last else x
        return Pooled(weights, normed, x.new_zeros(len(x), len(directions)))


@dataclass(frozen=True)
class Attending:
    """A learnt `query` attends to the normed tokens from `start` on. Then comes an `mlp`, or `after`."""

    norm: Norm
    attention: Attention
    query: Tensor
    start: int = 0
    mlp: Callable[[Tensor], Tensor] | None = None
    after: Norm | None = None

    @property
    def tokens_read(self) -> slice:
        return slice(None)

    def readers(self, directions: Tensor) -> Tensor:
        return self.attention.carried_back(self._through_after(directions)).weight

    def __call__(self, x: Tensor, directions: Tensor) -> Pooled:
        seen = self.norm(x[:, self.start :])
        attended = self.attention.weights(self.query.expand(len(x), 1, -1), seen)
        pooled = self.attention.mixed(attended, seen)[:, 0]
        weights = torch.nn.functional.pad(attended[:, :, 0], (self.start, 0))
        biases = self.attention.out(self.attention.value.bias)  # each head's weights add up to 1
        if self.after is not None:
            sigma = self.after.sigma(pooled)[:, None]
            rest = self._through_after(directions) @ biases / sigma + directions @ self.after.bias
            return Pooled(weights / sigma[..., None], x, rest)
        added = torch.zeros_like(pooled) if self.mlp is None else self.mlp(pooled)
        return Pooled(weights, x, (added + biases) @ directions.T)

    def _through_after(self, directions: Tensor) -> Tensor:
        if self.after is None:
            return directions
        scaled = directions * self.after.weight
        return scaled - self.after.mu(scaled)[:, None]  # centring the vector is centring what reads it
