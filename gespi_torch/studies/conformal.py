"""Conformal prediction, calibrated on draws from a real and a synthetic pool."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from gespi_torch.core.arguments import Number, probability, whole
from gespi_torch.core.levels import Levels, conformal_rank
from gespi_torch.core.rule import THRESHOLDS
from gespi_torch.core.tensors import ArrayLike
from gespi_torch.kernels import conformal
from gespi_torch.kernels.conformal.design import Design, Rank, Window
from gespi_torch.kernels.conformal.labels import LabelRanks
from gespi_torch.kernels.conformal.pools import RankedPools
from gespi_torch.procedures.conformal import QUESTION
from gespi_torch.procedures.spi import spi_ranks
from gespi_torch.studies.base import (
    BuiltInStudy,
    by_method,
    five_methods,
    group_names,
    require_pool,
    require_test_items,
)
from gespi_torch.studies.protocol import Metrics, Trials
from gespi_torch.studies.score_pools import ScorePools, score_pools


class ConformalStudy(BuiltInStudy):
    """Draws calibration sets, runs `conformal_threshold`, and judges it on the real items not drawn.

    The metrics are `coverage`, `size` (the mean number of labels in a set; only with a score for every
    label) and `threshold`. They have the shape `[trials, classes]`, or `[trials]` when marginal.

    Args:
        real, synthetic: `(scores [M, C], labels [M])`, or `(scores [M], labels [M])` with each item's own
            score, or plain scores `[M]`.
        n, n_synthetic: How many are drawn: from each class, or in all when marginal.
        class_conditional: With False, one threshold serves all classes.
        n_test: Judge on this many further real items (a class) instead of all that remain.
        replace: Draw with replacement. The pool is then the population, and all of it is judged on.
        classes: The classes in order, for the summary and for labels that are not class numbers. By
            default, where the labels are text, the columns of a frame.
        spi: Add the SPI baseline as the method `spi`, with `spi_beta` as its beta.
    """

    def __init__(
        self,
        real: ArrayLike,
        synthetic: ArrayLike,
        *,
        n: int,
        n_synthetic: int,
        alpha: Number,
        epsilon: Number,
        guardrails: str = "two-sided",
        class_conditional: bool = True,
        n_test: int | None = None,
        replace: bool = False,
        classes: Sequence[Any] | None = None,
        spi: bool = False,
        spi_beta: Number = 0.4,
    ) -> None:
        super().__init__(n, n_synthetic, alpha, epsilon, guardrails)
        n_test = None if n_test is None else whole("n_test", n_test, least=1)
        self._design = Design(self.n, self.n_synthetic, n_test or 0, bool(replace))
        self._beta = probability("spi_beta", spi_beta) if spi else None
        pools = score_pools(real, synthetic, class_conditional, classes)
        self._by_class = pools.classes is not None
        count = pools.classes or 1
        self.groups = group_names("classes", pools.names, count) if self._by_class else None
        self.question = QUESTION
        if self._by_class:
            self.question += f" (a threshold for each of {count:,} classes; n and N count one class)"
        self._require_items(pools, n_test, replace)
        self._pools = RankedPools(
            pools.real, pools.real_groups, pools.synthetic, pools.synthetic_groups, count
        )
        self._labels = None
        if pools.every is not None:
            self._labels = LabelRanks(self._pools, pools.every, pools.real_groups)
        tail = self.n_synthetic if replace else int(min(self.alpha, 1 - self.alpha) * self.n_synthetic)
        self.bytes_per_trial = count * (24 * (tail + 3 * self.n + (n_test or 0)) + 512)

    def _require_items(self, pools: ScorePools, n_test: int | None, replace: bool) -> None:
        sizes = pools.real_groups.bincount(minlength=pools.classes or 1).tolist()
        synthetic_sizes = pools.synthetic_groups.bincount(minlength=pools.classes or 1).tolist()
        for group, (size, synthetic_size) in enumerate(zip(sizes, synthetic_sizes, strict=True)):
            name = repr(self.groups[group]) if self.groups else group
            of = f" of class {name}" if self._by_class else ""
            require_test_items(f"The real pool{of}", size, self.n, n_test, replace)
            require_pool(f"The synthetic pool{of}", synthetic_size, "n_synthetic", self.n_synthetic, replace)

    def _sweep(self, trials: Trials, sweep: Sequence[Levels]) -> list[Metrics]:
        keys = trials.keys("real"), trials.keys("synthetic")
        outcomes = {}
        for alpha in dict.fromkeys(levels.alpha for levels in sweep):
            alike = [levels for levels in sweep if levels.alpha == alpha]
            ranks = tuple(dict.fromkeys(rank for levels in alike for rank in self._ranks(levels)))
            codes, places = conformal.calibrate(*keys, self._pools, self._design, self._window(alpha), ranks)
            at_rank = dict(zip(ranks, codes.unbind(1), strict=True))
            for levels in alike:
                outcomes[levels] = self._judge(self._thresholds(at_rank, levels), places)
        return [outcomes[levels] for levels in sweep]

    def _rank(self, data: str, level: Fraction) -> Rank:
        size = {"real": self.n, "synthetic": self.n_synthetic, "pooled": self.n + self.n_synthetic}[data]
        return Rank(data, conformal_rank(level, size))

    def _spi_ranks(self, alpha: Fraction) -> list[Rank]:
        """SPI takes a synthetic score, held between two real ones."""
        if self._beta is None:
            return []
        low, middle, high = spi_ranks(self.n, self.n_synthetic, alpha, self._beta)
        return [Rank("real", low), Rank("synthetic", middle), Rank("real", high)]

    def _ranks(self, levels: Levels) -> list[Rank]:
        at_alpha = [self._rank(data, levels.alpha) for data in ("real", "synthetic", "pooled")]
        return [*at_alpha, self._rank("real", levels.relaxed), *self._spi_ranks(levels.alpha)]

    def _window(self, alpha: Fraction) -> Window:
        """The synthetic ranks that can matter. What a seed draws depends on these."""
        pooled = self._rank("pooled", alpha).rank
        alone = self._rank("synthetic", alpha).rank
        first = max(1, pooled - self.n)
        last = min(self.n_synthetic, max(pooled, alone + 1))
        return Window(first, last)

    def _thresholds(self, at_rank: dict[Rank, Tensor], levels: Levels) -> dict[str, Tensor]:
        codes = five_methods(lambda data, level: at_rank[self._rank(data, level)], THRESHOLDS, levels)
        if self._beta is not None:
            low, middle, high = (at_rank[rank] for rank in self._spi_ranks(levels.alpha))
            codes["spi"] = middle.minimum(high).maximum(low)
        return codes

    def _judge(self, thresholds: dict[str, Tensor], places: Tensor) -> Metrics:
        codes = torch.stack(list(thresholds.values()), 1)
        coverage, threshold = conformal.cover(codes, places, self._pools, self._design)
        metrics = {"coverage": coverage}
        if self._labels is not None:
            metrics["size"] = conformal.set_sizes(codes, places, self._labels, self._design)
        metrics["threshold"] = threshold
        if not self._by_class:
            metrics = {name: x[..., 0] for name, x in metrics.items()}
        return by_method(metrics, thresholds)
