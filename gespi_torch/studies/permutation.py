"""The permutation test on draws from real and synthetic pools."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from gespi_torch.core.arguments import Number, one_of, pair
from gespi_torch.core.devices import Tables
from gespi_torch.core.levels import Levels, at_most
from gespi_torch.core.samples import Samples
from gespi_torch.core.tensors import HOST, ArrayLike
from gespi_torch.kernels import draws
from gespi_torch.kernels.scheduling import rows_to_compute
from gespi_torch.procedures.permuter import Permuter, StatisticArgument, permutable
from gespi_torch.studies.base import METHODS, BuiltInStudy, group_names, rejections, require_pool
from gespi_torch.studies.protocol import Metrics, Trials

Pools = tuple[ArrayLike, ArrayLike | None]


class PermutationStudy(BuiltInStudy):
    """Draws two real and two synthetic groups, and runs `permutation_test`, or `permutation_scan`.

    The metric is `reject`, `[trials, ...]`. With `familywise` there is also `any_reject`, `[trials]`,
    which under the null is the family-wise error.

    Args:
        real, synthetic: Pools `(x, y)`, each `[..., M]`; leading axes are features of the same items.
            With `y=None`, both groups come from `x` and share no item, which makes the null true.
        n, n_synthetic: How many are drawn for each group.
        permutations, alternative, statistic: As in `permutation_test`.
        familywise: Control the error over all features, by max-T.
        step_down: With `familywise`, as in `permutation_scan`.
        methods: Those to report; by default all five. Without "pooled" and "only_synthetic", most
            synthetic runs cannot matter, and are skipped. The decisions are the same.
        features: Names for the summary, one for each feature.
        axis: The axis that holds the items, by default the last. Give 0 for a row an item; the columns of
            frames then name the features.
    """

    def __init__(
        self,
        real: Pools,
        synthetic: Pools,
        *,
        n: int,
        n_synthetic: int,
        alpha: Number,
        epsilon: Number,
        guardrails: str = "two-sided",
        permutations: int = 9999,
        alternative: str = "greater",
        statistic: StatisticArgument = "welch",
        replace: bool = False,
        familywise: bool = False,
        step_down: bool = False,
        methods: Sequence[str] | None = None,
        features: Sequence[str] | None = None,
        axis: int | None = None,
    ) -> None:
        super().__init__(n, n_synthetic, alpha, epsilon, guardrails)
        self._permuter = Permuter(
            permutations, alternative, statistic, familywise=familywise, step_down=step_down
        )
        if self.n < self._permuter.fewest:
            raise ValueError(
                "n is 1, but Welch's statistic needs 2. Raise n, or use statistic='mean_difference'."
            )
        methods = [methods] if isinstance(methods, str) else methods or METHODS
        self._methods = {one_of("methods", method, METHODS) for method in methods}
        self._replace = replace
        of_real = _named("real", real)
        of_synthetic = _named("synthetic", synthetic)
        samples = Samples(of_real | of_synthetic, axis, finite=True, points="items")
        pools = permutable(samples, [list(of_real), list(of_synthetic)], statistic)
        _require(pools, "real", "n", self.n, replace)
        _require(pools, "synthetic", "n_synthetic", self.n_synthetic, replace)
        self._shape = samples.batch
        count = math.prod(self._shape)
        names = samples.column_names() if features is None else features
        self.groups = group_names("features", names, count)
        self.question = f"{self._permuter.question()} n and N count one group."
        self.family_size = count if familywise else None
        self._tables = Tables(**{name: _row_an_item(pool, self._shape) for name, pool in pools.items()})
        self._splits = self._permuter.splits
        self._needs_all = bool(self._methods & {"pooled", "only_synthetic"})
        drawn = self.n + self.n_synthetic // (1 if self._needs_all else 4)
        self.bytes_per_trial = (32 * count + 32) * drawn

    def _draw(self, data: str, keys: Tensor, size: int) -> list[Tensor]:
        """The two groups, each `[trials, features, size]`."""
        tables = vars(self._tables.on(keys.device))
        x = tables[f"{data} x"]
        y = tables.get(f"{data} y")
        if y is None:
            items = draws.draw(keys, len(x), 2 * size, self._replace)
            return [x[items[:, :size]].mT, x[items[:, size:]].mT]
        x_keys, y_keys = draws.split(keys, 2).unbind(1)
        x_items = draws.draw(x_keys, len(x), size, self._replace)
        y_items = draws.draw(y_keys, len(y), size, self._replace)
        return [x[x_items].mT, y[y_items].mT]

    def _sweep(self, trials: Trials, sweep: Sequence[Levels]) -> list[Metrics]:
        test = self._permuter.p_values
        seed = trials.seed
        keys = trials.keys("arrangement")
        alpha = max(levels.alpha for levels in sweep)
        relaxed = max(levels.relaxed for levels in sweep)
        x, y = self._draw("real", trials.keys("real"), self.n)
        p_real = test(x, y, seed, keys, up_to=relaxed)
        p_values = {"real": p_real, "synthetic": torch.ones_like(p_real), "pooled": torch.ones_like(p_real)}

        wanted: Tensor | None = None
        some: Tensor | slice = slice(None)
        if "pooled" not in self._methods:
            wanted = torch.stack([_undecided(p_real, levels) for levels in sweep]).any(0)
            some = some if self._needs_all else rows_to_compute(wanted.any(1))
            wanted = wanted[some]
        extra_x, extra_y = self._draw("synthetic", trials.keys("synthetic")[some], self.n_synthetic)
        pooled = torch.cat([x[some], extra_x], -1), torch.cat([y[some], extra_y], -1)
        p_values["pooled"][some] = test(*pooled, seed, keys[some], up_to=alpha, wanted=wanted)
        if "only_synthetic" in self._methods:
            p_values["synthetic"] = test(extra_x, extra_y, seed, keys, up_to=alpha)
        return [self._metrics(rejections(p_values, levels)) for levels in sweep]

    def _metrics(self, decisions: dict[str, Tensor]) -> Metrics:
        decisions = {method: reject for method, reject in decisions.items() if method in self._methods}
        by_feature = {method: x.view(len(x), *self._shape) for method, x in decisions.items()}
        metrics = {"reject": by_feature}
        if self._permuter.familywise:
            metrics["any_reject"] = {method: x.any(1) for method, x in decisions.items()}
        return metrics


def _undecided(p_real: Tensor, levels: Levels) -> Tensor:
    """Where the rule's answer depends on the pooled run."""
    allowed = at_most(p_real, levels.relaxed)
    return allowed & ~at_most(p_real, levels.alpha) if levels.guardrails == "two-sided" else allowed


def _named(name: str, value: Pools) -> dict[str, ArrayLike]:
    """The pools by name. A study takes them from any device."""
    x, y = pair(name, value, "(x, y)")
    given = {f"{name} x": x} if y is None else {f"{name} x": x, f"{name} y": y}
    return {label: pool.to(HOST) if isinstance(pool, Tensor) else pool for label, pool in given.items()}


def _require(pools: dict[str, Tensor], data: str, argument: str, size: int, replace: bool) -> None:
    if f"{data} y" not in pools:
        argument, size = f"2 * {argument}", 2 * size
    for name, pool in pools.items():
        if name.startswith(data):
            require_pool(f"The pool {name}", pool.shape[-1], argument, size, replace)


def _row_an_item(pool: Tensor, features: tuple[int, ...]) -> Tensor:
    by_feature = pool.expand(*features, -1).reshape(math.prod(features), pool.shape[-1])
    return by_feature.T.clone(memory_format=torch.contiguous_format)
