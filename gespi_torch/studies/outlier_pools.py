"""The pools of `OutlierStudy`, and how a trial's reference and test sets are drawn from them.

Conformal p-values depend only on the order of the scores. So an item is held as one integer: twice the
number of distinct scores above its own, plus 1 for an outlier. The strangest item is the smallest.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import frames
from gespi_torch.core.arguments import Number, probability, whole
from gespi_torch.core.devices import Tables
from gespi_torch.core.precision import in_finer_type, near_zero
from gespi_torch.core.tensors import ArrayLike, as_numbers, as_tensor, floating, refuse
from gespi_torch.procedures.class_labels import item_labels
from gespi_torch.studies.base import is_labelled, require_pool
from gespi_torch.studies.protocol import Trials

KINDS = ("inliers", "outliers")


class Draw(NamedTuple):
    real: Tensor  # [trials, n]
    synthetic: Tensor  # [trials, n_synthetic], not yet trimmed
    test: Tensor | None  # [trials, n_test], inliers first; None to judge on all that remain
    taken: Tensor  # the items of the real pool that no longer remain


class OutlierPools:
    """`test_counts` holds how many inliers and outliers each trial is judged on."""

    def __init__(
        self,
        real: ArrayLike,
        synthetic: ArrayLike | None,
        n: int,
        n_synthetic: int,
        contamination: Number | None,
        replace: bool,
    ) -> None:
        self.n, self.n_synthetic, self.replace = n, n_synthetic, replace
        self.shared = synthetic is None
        scores, flags = _pool("real", real)
        extra, extra_flags = _pool("synthetic", ([], []) if synthetic is None else synthetic)
        self.has_oracle = extra_flags is not None
        if contamination is None and self.shared:
            raise ValueError(
                "With synthetic=None, give contamination: the reference set's share of outliers."
            )
        if contamination is not None and not self.has_oracle:
            raise ValueError("contamination needs to know the outliers. Give synthetic as (scores, flags).")
        places = _places(scores, extra)
        self.end = 2 * len(places)  # beyond every item
        items = 2 * places.to(torch.int32 if self.end < 2**31 else torch.int64)
        pools = _by_kind("real", items[: len(scores)], flags)
        pools |= _by_kind("synthetic", items[len(scores) :], extra_flags)
        self.tables = Tables(**pools)
        self.sizes = {name: len(pool) for name, pool in pools.items()}

        self.reference_counts = None
        if contamination is not None:
            self.reference_counts = inliers_and_outliers("contamination", contamination, n_synthetic)
        if self.reference_counts is None:
            require_pool("The synthetic pool", len(extra), "n_synthetic", n_synthetic, replace)
        elif not self.shared:
            for kind, count in zip(KINDS, self.reference_counts, strict=True):
                self._require(f"synthetic {kind}", "their part of n_synthetic", count)
        inliers, outliers = self.reference_counts if self.shared and self.reference_counts else (0, 0)
        self.used = [n + inliers, outliers]  # what the reference sets take from the real pool
        self._require_real(self.used, "n and n_synthetic" if self.shared else "n")
        gone = [0, 0] if replace else self.used
        self.test_counts = [self.sizes[f"real {kind}"] - gone[i] for i, kind in enumerate(KINDS)]
        if not self.test_counts[0]:
            raise ValueError(
                "The reference sets take all the real inliers, and leave none to judge on. Lower n."
            )
        self.draws_test = False

    def draw_tests(self, n_test: int, contamination: Number | None) -> None:
        """Judge on `n_test` drawn items. By default their share of outliers is that of all that remain."""
        n_test = whole("n_test", n_test, least=1)
        inliers, outliers = self.test_counts
        if contamination is None:
            in_proportion = _nearest(Fraction(outliers * n_test, inliers + outliers))
            count = max(in_proportion, min(outliers, 1))
            self.test_counts = [n_test - count, count]
        else:
            self.test_counts = inliers_and_outliers("test_contamination", contamination, n_test)
        if not self.test_counts[0]:
            raise ValueError("The test set would hold no inlier. Raise n_test, or lower test_contamination.")
        self._require_real(np.add(self.used, self.test_counts).tolist(), "the reference and test sets")
        self.draws_test = True

    def _require(self, pool: str, argument: str, count: int) -> None:
        require_pool(f"The pool of {pool}", self.sizes[pool], argument, count, self.replace)

    def _require_real(self, counts: list[int], purpose: str) -> None:
        for kind, count in zip(KINDS, counts, strict=True):
            self._require(f"real {kind}", f"those for {purpose}", count)

    def draw(self, trials: Trials) -> Draw:
        tables = vars(self.tables.on(trials.device))

        def take(pool: str, count: int) -> Tensor:
            return tables[pool][trials.sample(pool, self.sizes[pool], count, replace=self.replace)]

        tested = self.test_counts if self.draws_test else (0, 0)
        inliers, outliers = (take(f"real {x}", self.used[i] + tested[i]) for i, x in enumerate(KINDS))
        taken = torch.cat([inliers[:, : self.used[0]], outliers[:, : self.used[1]]], 1)
        test = torch.cat([inliers[:, self.used[0] :], outliers[:, self.used[1] :]], 1)
        if self.shared:
            synthetic = taken[:, self.n :]
        elif self.reference_counts is None:
            synthetic = take("synthetic", self.n_synthetic)
        else:
            parts = zip(KINDS, self.reference_counts, strict=True)
            synthetic = torch.cat([take(f"synthetic {kind}", count) for kind, count in parts], 1)
        return Draw(
            taken[:, : self.n],
            synthetic,
            test if self.draws_test else None,
            taken[:, :0] if self.replace else taken,
        )


def _places(real: Tensor, synthetic: Tensor) -> Tensor:
    """For each score of both pools, how many distinct scores lie above it."""
    real, synthetic = near_zero(real, synthetic)
    scores = torch.cat(in_finer_type(floating("real", real), floating("synthetic", synthetic)))
    return scores.neg().unique(return_inverse=True)[1]


def _by_kind(name: str, items: Tensor, flags: Tensor | None) -> dict[str, Tensor]:
    """A pool with its flags added, and its inliers and its outliers, each sorted."""
    items = items if flags is None else items + flags
    kinds = {f"{name} {kind}": items[items % 2 == flag].sort().values for flag, kind in enumerate(KINDS)}
    return {name: items, **kinds}


def _nearest(number: Fraction) -> int:
    return math.floor(number + Fraction(1, 2))


def inliers_and_outliers(name: str, share: Number, size: int) -> list[int]:
    """The inliers and the outliers among `size` items."""
    outliers = _nearest(probability(name, share, closed=True) * size)
    return [size - outliers, outliers]


def _pool(name: str, value: ArrayLike) -> tuple[Tensor, Tensor | None]:
    is_pair = is_labelled(value)
    given = frames.single_column(value[0] if is_pair else value)
    scores = as_numbers(name, given)
    if scores.ndim != 1:
        raise ValueError(
            f"{name} has shape {tuple(scores.shape)}. Give (scores [M], flags [M]), or scores [M]."
        )
    if not is_pair:
        return scores, None
    argument = f"{name} flags"
    flags = as_tensor(argument, item_labels(argument, value[1], name, given))
    if flags.shape != scores.shape:
        raise ValueError(
            f"{name} has {len(scores):,} scores, but flags {tuple(flags.shape)}. Give one flag an item."
        )
    is_neither = (flags != 0) & (flags != 1)
    refuse(argument, is_neither, flags, "is {value}", "Give 1 for an outlier and 0 for an inlier.")
    return scores, flags.bool()
