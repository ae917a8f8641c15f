"""Random numbers and samples from keys, as `core.random` defines them.

They are exact because they are integer arithmetic, but for one float64 product, which every device
rounds alike. A sample without replacement is the Fisher-Yates shuffle stopped after `count` steps: step i
swaps place i with a uniformly random place j_i >= i. So a short sample is the beginning of a longer one.
"""

import sys

import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from gespi_torch.core import random
from gespi_torch.kernels.dispatch import Operation

_ONCE_LOADED = 64  # the reference's sample is slow, so far smaller ones repay a CPU form that is at hand
_SPLIT = Operation(__name__, "split", batched=1)
_UNIFORM = Operation(__name__, "uniform", batched=1)
_INTEGERS = Operation(__name__, "integers", batched=2)
_SAMPLE = Operation(__name__, "sample", batched=2)
_SUBSET = Operation(__name__, "subset", batched=1)


def trial_keys(seed: int, stream: str, first: int, count: int, device: torch.device) -> Int64[Tensor, " _"]:
    """`random.stream_keys` of the trials from `first` on."""
    state = random.stream_state(seed, stream, first)
    return split(torch.full((), state, dtype=torch.int64, device=device), count)


def split(keys: Int64[Tensor, "*batch"], count: int) -> Int64[Tensor, "*batch count"]:
    """The first `count` outputs of each key, which are keys themselves."""
    return _SPLIT(keys.reshape(-1), count, work=keys.numel() * count).view(*keys.shape, count)


def uniform(keys: Int64[Tensor, "*batch"], count: int) -> Float64[Tensor, "*batch count"]:
    return _UNIFORM(keys.reshape(-1), count, work=keys.numel() * count).view(*keys.shape, count)


def sample(
    keys: Int64[Tensor, "*batch"], population: Tensor | int, count: int, largest: int | None = None
) -> Int64[Tensor, "*batch count"]:
    """`count` distinct numbers below `population`, which broadcasts against `keys`.

    Where the population is smaller than `count`, place i beyond it holds i. `largest` is a bound on a
    tensor of populations, without which a GPU cannot size the decks of a long sample.
    """
    largest = largest if isinstance(population, Tensor) else population
    work = keys.numel() * count * (_ONCE_LOADED if f"{__name__}.cpu" in sys.modules else 1)
    drawn = _SAMPLE(keys.reshape(-1), _beside(keys, population), count, largest, work=work)
    return drawn.view(*keys.shape, count)


def subset(keys: Int64[Tensor, " rows"], population: int, count: int) -> Bool[Tensor, "rows population"]:
    """The members of `sample`, as a mask. `count` is at most `population`."""
    return _SUBSET(keys, population, count, work=len(keys) * count)


def draw(
    keys: Int64[Tensor, "*batch"],
    population: Tensor | int,
    count: int,
    replace: bool,
    largest: int | None = None,
) -> Int64[Tensor, "*batch count"]:
    """`count` numbers below `population`, with or without replacement."""
    if not replace:
        return sample(keys, population, count, largest)
    drawn = _INTEGERS(keys.reshape(-1), _beside(keys, population), count, work=keys.numel() * count)
    return drawn.view(*keys.shape, count)


def _beside(keys: Tensor, population: Tensor | int) -> Tensor:
    if not isinstance(population, Tensor):
        population = torch.full((), population, dtype=torch.int64, device=keys.device)
    return population.expand(keys.shape).reshape(-1)
