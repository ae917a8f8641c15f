"""Conformal outlier detection with a few clean inliers and a large, contaminated reference set."""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import torch
from torch import Tensor

from gespi_torch.core.arguments import Number, whole
from gespi_torch.core.devices import Tables
from gespi_torch.core.levels import Levels
from gespi_torch.core.rule import Order
from gespi_torch.core.tensors import ArrayLike, ratio
from gespi_torch.kernels.cutoffs import cutoffs, strangest
from gespi_torch.kernels.selection import smallest
from gespi_torch.procedures.multiple import FAMILYWISE, family_steps
from gespi_torch.procedures.outlier import QUESTION, trimmed
from gespi_torch.studies.base import BuiltInStudy, five_methods
from gespi_torch.studies.outlier_pools import KINDS, Draw, OutlierPools
from gespi_torch.studies.protocol import Metrics, Trials

# Every run rejects the items below a cutoff, so the lower cutoff is the more cautious.
_CUTOFFS = Order(meet=torch.minimum, join=torch.maximum)


class OutlierStudy(BuiltInStudy):
    """Draws n real inliers and a contaminated reference set, and runs `outlier_test` on other real items.

    The metric `error` is the share of test inliers flagged or, with `batch_size`, the share of batches
    with k or more flagged. `power` is the share of test outliers flagged, if there are any. Where the
    reference set's flags are known, a sixth method, `oracle`, uses the inliers of both sets, untrimmed.

    Args:
        real: `(scores [M], flags [M])`, with 1 for an outlier; or the scores of inliers alone.
        synthetic: The same for the reference set's pool. With None, it is drawn from `real`, and shares no
            item with the other sets.
        n_synthetic: The size of the reference set before trimming.
        contamination: Its share of outliers, to the nearest item. By default it is drawn blind to the flags.
        trim: As in `outlier_test`.
        n_test, test_contamination: Judge on this many further real items, with this share of outliers. By
            default on all that remain (or as many as fill whole batches), and with their share.
        batch_size: Split the test set at random into families of this size, each tested by `method`
            ("hochberg", "holm" or "bonferroni") and `k`, as in `multiple_test`.
        replace: Draw with replacement. The pool is then the population, and all of it is judged on.

    >>> from gespi_torch import simulate
    >>> pool = range(1000), [0] * 900 + [1] * 100
    >>> study = OutlierStudy(pool, None, n=40, n_synthetic=400, contamination=0.05, alpha=0.02, epsilon=0.01)
    >>> simulate(study, trials=10, seed=0, device="cpu").methods
    ('only_real', 'guardrail', 'only_synthetic', 'pooled', 'gespi', 'oracle')
    """

    question = QUESTION

    def __init__(
        self,
        real: ArrayLike,
        synthetic: ArrayLike | None,
        *,
        n: int,
        n_synthetic: int,
        alpha: Number,
        epsilon: Number,
        guardrails: str = "two-sided",
        contamination: Number | None = None,
        trim: Number = 0,
        n_test: int | None = None,
        test_contamination: Number | None = None,
        batch_size: int | None = None,
        method: str = "hochberg",
        k: int = 1,
        replace: bool = False,
    ) -> None:
        super().__init__(n, n_synthetic, alpha, epsilon, guardrails)
        self._trimmed = trimmed(trim, self.n_synthetic)
        self._batched = batch_size is not None
        size = 1 if batch_size is None else whole("batch_size", batch_size, least=1)
        if not self._batched and k != 1:
            raise ValueError("k counts false rejections in a batch. Give batch_size too.")
        self._steps = family_steps(method, size, k, FAMILYWISE)
        self.family_size = size if self._batched else None
        pools = OutlierPools(real, synthetic, self.n, self.n_synthetic, contamination, replace)
        self._pools = pools
        if n_test is None and test_contamination is not None:
            raise ValueError("test_contamination is a share of n_test. Give n_test too.")
        if n_test is not None or self._batched:
            whole_batches = max(1, sum(pools.test_counts) // size)
            pools.draw_tests(whole_batches * size if n_test is None else n_test, test_contamination)
            if sum(pools.test_counts) % size:
                raise ValueError(
                    f"n_test is {n_test}, which does not fill batches of {size}. Give a multiple."
                )
        self._thresholds: dict[Fraction, Tables] = {}
        for level in (self._levels.alpha, self._levels.relaxed):
            self._thresholds_at(level)
        tested = sum(pools.test_counts) if pools.draws_test else 0
        self.bytes_per_trial = 48 * (self.n + self.n_synthetic + tested)

    def _thresholds_at(self, level: Fraction) -> Tables:
        if level not in self._thresholds:
            self._thresholds[level] = Tables(steps=self._steps.thresholds(level))
        return self._thresholds[level]

    def _references(self, draw: Draw, level: Fraction) -> dict[str, tuple[Tensor, Tensor]]:
        """Each reference set's size, and as many of its strangest items as can matter up to `level`."""
        depth = math.ceil(level * (self.n + self.n_synthetic + 1))
        kept = self.n_synthetic - self._trimmed
        real = strangest(draw.real, self.n)
        extra = strangest(draw.synthetic, self._trimmed + depth)[:, self._trimmed :]
        size = torch.full((1, 1), self.n, device=real.device)
        references = {
            "real": (real, size),
            "synthetic": (extra, torch.full_like(size, kept)),
            "pooled": (strangest(torch.cat([real, extra], 1), depth), size + kept),
        }
        if self._pools.has_oracle:
            flags = draw.synthetic & 1
            clean = torch.cat([real, torch.maximum(draw.synthetic, flags * self._pools.end)], 1)
            inliers = clean.shape[1] - flags.sum(1, keepdim=True)
            references["oracle"] = strangest(clean, depth), inliers
        return references

    def _sweep(self, trials: Trials, sweep: Sequence[Levels]) -> list[Metrics]:
        draw = self._pools.draw(trials)
        references = self._references(draw, max(levels.alpha for levels in sweep))
        batches = None
        judge = functools.partial(self._judge_singly, draw)
        if self._batched and draw.test is not None:
            order = trials.sample("batches", draw.test.shape[1], draw.test.shape[1])
            size = self._steps.size
            shuffled = draw.test.gather(1, order)
            batches = smallest(shuffled.view(trials.count, -1, size), size)
            judge = functools.partial(self._judge_batches, batches)

        @functools.cache
        def cutoff(data: str, level: Fraction) -> Tensor:
            """`[trials, batches]`, or `[trials, 1]` for single tests."""
            steps = cutoffs(*references[data], self._thresholds_at(level).on(trials.device).steps)
            if batches is None:
                return steps
            rejected = self._steps.rejected(batches < steps[:, None]).sum(-1)
            return steps.gather(1, (rejected - 1).clamp_(min=0))

        return [self._metrics(cutoff, judge, levels) for levels in sweep]

    def _metrics(
        self,
        cutoff: Callable[[str, Fraction], Tensor],
        judge: Callable[[Tensor], list[Tensor]],
        levels: Levels,
    ) -> Metrics:
        answers = five_methods(cutoff, _CUTOFFS, levels)
        if self._pools.has_oracle:
            answers["oracle"] = cutoff("oracle", levels.alpha)
        counts = {method: judge(answer) for method, answer in answers.items()}
        inliers, outliers = self._pools.test_counts
        totals = {
            "error": (inliers + outliers) // self._steps.size if self._batched else inliers,
            "power": outliers,
        }
        metrics = {}
        for place, (metric, total) in enumerate(totals.items()):
            if total:
                metrics[metric] = {method: ratio(both[place], total) for method, both in counts.items()}
        return metrics

    def _judge_singly(self, draw: Draw, cutoff: Tensor) -> list[Tensor]:
        """How many test inliers and outliers are flagged."""
        if draw.test is not None:
            return [x.sum(1) for x in (draw.test < cutoff).split(self._pools.test_counts, 1)]
        tables = vars(self._pools.tables.on(cutoff.device))
        # Those of the whole pool, less those in the reference sets.
        below = draw.taken < cutoff
        inliers = min(self._pools.used[0], draw.taken.shape[1])
        taken = below[:, :inliers].sum(1), below[:, inliers:].sum(1)
        in_pool = [torch.searchsorted(tables[f"real {kind}"], cutoff)[:, 0] for kind in KINDS]
        return [flagged - gone for flagged, gone in zip(in_pool, taken, strict=True)]

    def _judge_batches(self, batches: Tensor, cutoff: Tensor) -> list[Tensor]:
        """How many batches have k or more inliers flagged, and how many outliers are flagged."""
        flagged = batches < cutoff[..., None]
        found = (batches & flagged).sum(-1)
        false_flags = flagged.sum(-1) - found
        return [(false_flags >= self._steps.k).sum(1), found.sum(1)]
