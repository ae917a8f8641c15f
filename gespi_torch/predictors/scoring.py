"""Probabilities as nonconformity scores, and the U that APS and RAPS draw for each item."""

import logging
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import random
from gespi_torch.core.devices import tile_elements
from gespi_torch.files.calibration import Calibration
from gespi_torch.procedures.scores import aps_scores, lac_scores, raps_scores

logger = logging.getLogger("gespi_torch")


@dataclass
class Draws:
    """A stream of U that is never read twice. The i-th item of its life gets the i-th, in whatever batch."""

    seed: int
    stream: str = "new items"
    drawn: int = 0

    def take(self, count: int, device: torch.device) -> Tensor:
        numbers = torch.arange(self.drawn, self.drawn + count, device=device)
        self.drawn += count
        return random.uniform(random.stream_keys(self.seed, self.stream, numbers), 1)[:, 0]


def resumed_draws(saved: Calibration, seed: Any, flag: str) -> Draws:
    """The U of new items after loading. `seed` is "saved", a number or None; `flag` is how users give it."""
    if seed == "saved":
        seed = saved.seed
        if seed is not None:
            logger.warning(
                "This calibration has the seed %d, so each load of it draws the same U. If you load it again "
                "for other items, give %s.",
                seed,
                flag,
            )
    return Draws(random.choose_seed(seed), drawn=saved.drawn)


@dataclass(frozen=True)
class Score:
    """`name` is "lac", "aps", "raps", or None for numbers that are scores already."""

    name: str | None
    penalty: float = 0.0
    free: int = 0

    @classmethod
    def of(cls, saved: Calibration) -> Self:
        return cls(saved.score if saved.probabilities else None, saved.penalty, saved.free)

    @property
    def is_random(self) -> bool:
        return self.name in ("aps", "raps")

    def fields(self) -> dict[str, Any]:
        """As a calibration stores it."""
        named = {"probabilities": self.name is not None, "score": self.name or "lac"}
        return named | {"penalty": self.penalty, "free": self.free}

    def every(self, values: Tensor, draws: Draws) -> Tensor:
        """Every label's score, `[items, classes]`."""
        u = draws.take(len(values), values.device) if self.is_random else None
        return self._given(values, u)

    def in_any_order(self, values: Tensor, labels: Tensor, draws: Draws) -> Tensor:
        """Each item's score for its own label, such that the items' order changes no threshold.

        The U are dealt out by label and by the two numbers that a score is made of. They are independent of
        the data, so in whatever order they are dealt, each item has an independent one.
        """
        fixed = self._own(values, labels, values.new_zeros(len(values), dtype=torch.float64))
        if not self.is_random:
            return fixed
        probability = values.gather(1, labels[:, None])[:, 0].double()
        order = np.lexsort((fixed.numpy(), probability.numpy(), labels.numpy()))
        u = torch.empty_like(fixed)
        u[order] = draws.take(len(values), values.device)
        return self._own(values, labels, u)

    def _own(self, values: Tensor, labels: Tensor, u: Tensor) -> Tensor:
        parts = zip(*(x.split(rows_at_once(values)) for x in (values, labels, u)), strict=True)
        return torch.cat([self._given(p, u).gather(1, y[:, None])[:, 0] for p, y, u in parts])

    def _given(self, values: Tensor, u: Tensor | None) -> Tensor:
        if self.name == "aps":
            return aps_scores(values, u)
        if self.name == "raps":
            return raps_scores(values, u, penalty=self.penalty, free=self.free)
        return lac_scores(values) if self.name == "lac" else values


def rows_at_once(values: Tensor) -> int:
    return max(1, tile_elements(values.device) // max(1, values.shape[1:].numel()))
