"""`gespi scan` draws with this."""

import torch
from torch import Tensor

from gespi_torch.core import random


def sample(keys: Tensor, size: int, count: int) -> Tensor:
    population = torch.full_like(keys, size)
    steps = torch.arange(count, device=keys.device)
    aims = random.integers(keys, (population[..., None] - steps).clamp_(min=1), count).add_(steps)
    # The last step before s that aimed at place s, or s itself. Other aims go to a spare last column.
    source = torch.full((*keys.shape, count + 1), -1, device=keys.device)
    targets = aims.clamp(max=count).masked_fill_(aims == steps, count)
    source = source.scatter_reduce_(-1, targets, steps.expand_as(aims), "amax")[..., :count]
    source = torch.where(source < 0, steps, source)
    for _ in range(count.bit_length()):
        source = source.gather(-1, source)
    ordered, step = aims.sort(dim=-1, stable=True)
    repeated = ordered[..., 1:] == ordered[..., :-1]
    moved = torch.where(repeated, source.gather(-1, step[..., :-1]), ordered[..., 1:])
    return aims.scatter_(-1, step[..., 1:], moved)
