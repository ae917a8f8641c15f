"""Conformal risk control, calibrated on draws from a real and a synthetic pool of loss curves."""

import functools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core import frames
from gespi_torch.core.arguments import Number, whole
from gespi_torch.core.classes import class_numbers
from gespi_torch.core.devices import Tables
from gespi_torch.core.levels import Levels
from gespi_torch.core.rule import THRESHOLDS
from gespi_torch.core.tensors import HOST, ArrayLike, as_floats, as_labels
from gespi_torch.kernels import risk
from gespi_torch.kernels.draws.balanced import draw_balanced
from gespi_torch.kernels.risk.curves import Curves
from gespi_torch.kernels.risk.fixed_point import FixedPoint
from gespi_torch.procedures.class_labels import item_labels
from gespi_torch.procedures.risk import QUESTION, as_curves, coarsest
from gespi_torch.studies.base import BuiltInStudy, by_method, five_methods, require_pool, require_test_items
from gespi_torch.studies.protocol import Metrics, Trials


class RiskStudy(BuiltInStudy):
    """Draws calibration sets, runs `risk_threshold`, and judges it on the real items not drawn.

    The metrics are `risk` (the mean loss), `threshold`, `cost` (with `costs`) and `infeasible`. A trial
    with no feasible lambda is judged at the grid's last point, and counted in `infeasible`.

    Args:
        real, synthetic: Loss curves `[M, L]`, with `lambdas` and `bound` as in `risk_threshold`.
        costs: The price of each lambda, such as the share abstained on: `[M, L]` beside `real`, or `[L]`.
        n_test: Judge on this many further real items instead of all that remain.
        replace: Draw with replacement. The pool is then the population, and all of it is judged on.
        synthetic_groups: For each synthetic curve, the row of `real` that it was made from: its position,
            or else its label in the index. A trial's synthetic curves then come, balanced, only from its
            calibration items, and are all used when they are fewer than `n_synthetic`.
    """

    question = QUESTION

    def __init__(
        self,
        real: ArrayLike,
        synthetic: ArrayLike,
        lambdas: ArrayLike,
        bound: Number = 1.0,
        costs: ArrayLike | None = None,
        *,
        n: int,
        n_synthetic: int,
        alpha: Number,
        epsilon: Number,
        guardrails: str = "two-sided",
        n_test: int | None = None,
        replace: bool = False,
        synthetic_groups: ArrayLike | None = None,
    ) -> None:
        super().__init__(n, n_synthetic, alpha, epsilon, guardrails)
        self._n_test = None if n_test is None else whole("n_test", n_test, least=1)
        self._replace = replace
        costs = _costs_following(costs, real)
        synthetic_groups = _owner_rows(synthetic_groups, real, synthetic)
        curves = as_curves(real, synthetic, lambdas, bound, HOST)
        real, synthetic = curves.real, curves.synthetic
        for name, pool in (("real", real), ("synthetic", synthetic)):
            if pool.ndim != 2:
                raise ValueError(f"{name} has shape {tuple(pool.shape)}. Give one pool of curves, [M, L].")
        require_test_items("The real pool", len(real), self.n, self._n_test, replace)
        self._sizes = len(real), len(synthetic)
        self._stored_as = {
            "real": coarsest(real),
            "synthetic": coarsest(synthetic),
            "pooled": coarsest(real, synthetic),
        }
        terms = max(len(real), self.n + self.n_synthetic, self._n_test or 0)
        self._curves = {"risk": Curves(FixedPoint(curves.bound, terms), real, synthetic)}
        if costs is not None:
            costs = _costs(costs, real.shape)
            fixed = FixedPoint(Fraction(float(costs.abs().max())), terms)
            self._curves["cost"] = Curves(fixed, costs, costs[:0])
        tables = {"lambdas": curves.lambdas.clone()}
        self._largest_group = None
        if synthetic_groups is None:
            require_pool("The synthetic pool", len(synthetic), "n_synthetic", self.n_synthetic, replace)
        else:
            owners = as_labels("synthetic_groups", synthetic_groups, len(synthetic), len(real)).flatten()
            tables |= _group_tables(owners, len(real))
            self._largest_group = int(tables["group_sizes"].max())
        self._tables = Tables(**tables)
        self._budgets: dict[tuple[str, Fraction], Tables] = {}
        grouped = self.n * min(self.n_synthetic, self._largest_group or 0)
        self.bytes_per_trial = 48 * (self.n + self.n_synthetic + grouped + (self._n_test or 0)) + 512

    def _sweep(self, trials: Trials, sweep: Sequence[Levels]) -> list[Metrics]:
        places = trials.sample("real", self._sizes[0], self.n + (self._n_test or 0), replace=self._replace)
        real = places[:, : self.n]
        synthetic, counts = self._draw_synthetic(trials, real)
        items = {
            "real": (real, synthetic[:, :0]),
            "synthetic": (real[:, :0], synthetic),
            "pooled": (real, synthetic),
        }

        @functools.cache
        def index(data: str, level: Fraction) -> Tensor:
            by_count = self._budget(data, level).on(trials.device).by_count
            budgets = by_count.expand(trials.count) if counts is None else by_count[counts]
            return risk.search(*items[data], budgets, self._curves["risk"])

        return [self._judge(five_methods(index, THRESHOLDS, levels), places) for levels in sweep]

    def _draw_synthetic(self, trials: Trials, real: Tensor) -> tuple[Tensor, Tensor | None]:
        """Rows of the synthetic pool, padded with its length; and how many they are, if that varies."""
        if self._largest_group is None:
            return trials.sample("synthetic", self._sizes[1], self.n_synthetic, replace=self._replace), None
        tables = self._tables.on(trials.device)
        keys = trials.keys("synthetic")
        starts, sizes = tables.group_starts[real], tables.group_sizes[real]
        places, counts = draw_balanced(keys, starts, sizes, self.n_synthetic, self._largest_group)
        return tables.members[places], counts

    def _budget(self, data: str, level: Fraction) -> Tables:
        if (data, level) not in self._budgets:
            fixed = self._curves["risk"].fixed
            counts = [self.n_synthetic] if self._largest_group is None else range(self.n_synthetic + 1)
            n = 0 if data == "synthetic" else self.n
            sizes = [n if data == "real" else n + count for count in counts]
            budgets = [fixed.budget(level, size, self._stored_as[data]) for size in sizes]
            self._budgets[data, level] = Tables(by_count=torch.from_numpy(np.array(budgets, np.int64)))
        return self._budgets[data, level]

    def _judge(self, indices: dict[str, Tensor], places: Tensor) -> Metrics:
        lambdas = self._tables.on(places.device).lambdas
        found = torch.stack(list(indices.values()), 1)
        points = found.clamp(max=len(lambdas) - 1)
        on_rest = self._n_test is None
        items = places if on_rest and not self._replace else places[:, self.n :]
        metrics = {name: risk.judge(points, items, curves, on_rest) for name, curves in self._curves.items()}
        metrics["threshold"] = lambdas[points]
        metrics["infeasible"] = found == len(lambdas)
        return by_method(metrics, indices)


def _group_tables(owners: Tensor, groups: int) -> dict[str, Tensor]:
    """The synthetic rows in the order of their owners, then one of padding; and where each group lies."""
    sizes = owners.bincount(minlength=groups)
    padding = owners.new_full((1,), len(owners))
    members = torch.cat([owners.argsort(stable=True), padding])
    return {"members": members, "group_sizes": sizes, "group_starts": sizes.cumsum(0) - sizes}


def _costs_following(costs: ArrayLike | None, real: ArrayLike) -> ArrayLike | None:
    costs = frames.columns_following("costs", costs, "real", real)
    return costs if frames.column_names(costs) is None else frames.following("costs", costs, "real", real)


def _owner_rows(groups: ArrayLike | None, real: ArrayLike, synthetic: ArrayLike) -> ArrayLike | None:
    """`synthetic_groups` in the order of the synthetic curves, and as positions."""
    name = "synthetic_groups"
    index = frames.row_names(real)
    groups = item_labels(name, groups, "synthetic", synthetic)
    if groups is None or index is None or frames.is_numbering(index) or not index.is_unique:
        return groups
    return class_numbers(name, groups, index.tolist(), numbers="places")


def _costs(costs: ArrayLike, shape: torch.Size) -> Tensor:
    costs = as_floats("costs", costs, finite=True)
    if costs.shape not in (shape, shape[1:]):
        raise ValueError(
            f"costs has shape {tuple(costs.shape)}. Give {tuple(shape)} like real, or one a lambda."
        )
    return costs.expand(shape)
