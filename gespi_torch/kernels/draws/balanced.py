"""A balanced draw from the groups that each trial has chosen.

Each group gives the same number, or all it has if that is less: the highest level at which the total is
within the count. What is then still missing comes, one each, from the first groups that have more, and
since the groups come in random order that favours none.
"""

import torch
from jaxtyping import Int64
from torch import Tensor

from gespi_torch.kernels import draws


def quotas(sizes: Int64[Tensor, "trials groups"], count: int) -> Int64[Tensor, "trials groups"]:
    level = torch.zeros_like(sizes[:, :1])
    for power in reversed(range(count.bit_length())):
        higher = level + 2**power
        level = torch.where(sizes.minimum(higher).sum(1, keepdim=True) <= count, higher, level)
    even, has_more = sizes.minimum(level), sizes > level
    return even + (has_more & (has_more.cumsum(1) <= count - even.sum(1, keepdim=True)))


def draw_balanced(
    keys: Int64[Tensor, " trials"],
    starts: Int64[Tensor, "trials groups"],
    sizes: Int64[Tensor, "trials groups"],
    count: int,
    largest: int,
) -> tuple[Int64[Tensor, "trials count"], Int64[Tensor, " trials"]]:
    """Up to `count` places from the ranges [start, start + size), padded with -1, and how many they are.

    No size is above `largest`.
    """
    shares, depth = quotas(sizes, count), max(1, min(count, largest))
    picks = draws.sample(draws.split(keys, sizes.shape[1]), sizes, depth, largest) + starts[..., None]
    ends = shares.cumsum(1)
    slots = torch.arange(count, device=keys.device).expand(len(keys), -1).contiguous()
    group = torch.searchsorted(ends, slots, right=True).clamp_(max=sizes.shape[1] - 1)
    within = (slots - (ends - shares).gather(1, group)).clamp_(max=depth - 1)
    places = picks.flatten(1).gather(1, group * depth + within)
    return places.masked_fill_(slots >= ends[:, -1:], -1), ends[:, -1]
