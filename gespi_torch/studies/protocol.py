"""What a study is: a function from a chunk of trials to their metrics."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from gespi_torch.core.arguments import whole
from gespi_torch.kernels import draws
from gespi_torch.studies.quantiles import quantiles

Metrics = Mapping[str, Mapping[str, Tensor]]


@dataclass(frozen=True)
class Trials:
    """Trials `first` to `first + count - 1` of a simulation, and their random numbers.

    Each method returns a tensor on `device` with a row a trial. A row depends only on the seed, the
    trial's number and the name of the stream. So use a new name for each independent draw; the same
    name gives the same numbers again.
    """

    seed: int
    first: int
    count: int
    device: torch.device

    def keys(self, stream: str) -> Tensor:
        """64 random bits a trial."""
        return draws.trial_keys(self.seed, stream, self.first, self.count, self.device)

    def uniform(self, stream: str, *shape: int) -> Tensor:
        """float64 `[count, *shape]`, strictly between 0 and 1."""
        return draws.uniform(self.keys(stream), math.prod(shape)).view(self.count, *shape)

    def normal(self, stream: str, *shape: int) -> Tensor:
        """Standard normal float64 `[count, *shape]`. The last bit may differ between devices."""
        return torch.special.ndtri(self.uniform(stream, *shape))

    def draw(self, stream: str, distribution: Any, *shape: int) -> Tensor:
        """float64 `[count, *shape]` from a SciPy or torch distribution, through its quantile function.

        Its parameters broadcast to that shape, so they may differ by column or by trial. SciPy's are
        worked out on the CPU; torch's stay on `device`, where their parameters must be too.

        >>> from scipy import stats
        >>> Trials(0, 0, 4, torch.device("cpu")).draw("noise", stats.t(3), 15).shape
        torch.Size([4, 15])
        """
        return quantiles(distribution, self.uniform(stream, *shape))

    def sample(self, stream: str, population: int, size: int, *, replace: bool = False) -> Tensor:
        """Indices `[count, size]` below `population`, in random order."""
        population, size = whole("population", population), whole("size", size)
        if size > population and not (replace and population):
            raise ValueError(f"size is {size}, but the population has only {population}. Draw fewer.")
        return draws.draw(self.keys(stream), population, size, replace)


class Study(Protocol):
    """Anything with this one method can be given to `simulate`.

    Optional attributes: `alpha` and `epsilon`, which plots mark; `groups`, names for the axes after the
    first, flattened; `question`, which the results print; and `bytes_per_trial`, which sizes the chunks.
    """

    def run(self, trials: Trials) -> Metrics:
        """`{metric: {method: tensor [trials.count, ...]}}`, with all randomness taken from `trials`."""
