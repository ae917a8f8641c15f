"""The draws in plain torch.

A sample is found without stepping, and without an array as long as the population. Step i draws what lies
at j_i. If no earlier step aimed there, that is j_i itself. Otherwise it is what the last such step s moved
there from place s, which in turn is s itself unless an earlier step aimed at s. These chains only run
backwards, and pointer doubling follows them all in log2(count) rounds.
"""

import torch
from torch import Tensor

from gespi_torch.core import random
from gespi_torch.kernels import draws

split, uniform = random.split, random.uniform


def integers(keys: Tensor, populations: Tensor, count: int) -> Tensor:
    return random.integers(keys, populations[:, None], count)


def sample(keys: Tensor, populations: Tensor, count: int, largest: int | None) -> Tensor:
    steps = torch.arange(count, device=keys.device)
    aims = random.integers(keys, (populations[..., None] - steps).clamp_(min=1), count).add_(steps)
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


def subset(keys: Tensor, population: int, count: int) -> Tensor:
    masks = torch.zeros(len(keys), population, dtype=torch.bool, device=keys.device)
    return masks.scatter_(1, draws.sample(keys, population, count), True)
