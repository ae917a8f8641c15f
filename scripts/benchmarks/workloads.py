"""The engine's workloads. Their default sizes are those of the paper's experiments."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

import gespi_torch as gt

LEVELS: dict[str, Any] = {"alpha": 0.05, "epsilon": 0.02}


@dataclass
class Workload:
    """`trials` units of work. The data are made on first use; `run` includes all set-up that follows."""

    device: str
    trials: int

    def normal(self, *shape: int) -> np.ndarray:
        return np.random.default_rng(shape).standard_normal(shape, np.float32)

    def simulate(self, study: gt.Study, keep_trials: bool = True) -> gt.Results:
        return gt.simulate(
            study, self.trials, seed=0, device=self.device, keep_trials=keep_trials, progress=False
        )

    def run(self) -> Any:
        raise NotImplementedError

    def agrees(self, ours: Any, theirs: np.ndarray) -> bool:
        """With a peer's answer: exactly, or within six standard errors where each draws its own numbers."""
        raise NotImplementedError


def _same_mean(ours: torch.Tensor, theirs: np.ndarray) -> bool:
    """Both have trials first. The peer has far fewer, so its standard error sets the tolerance."""
    values = ours.numpy()
    return bool((np.abs(values.mean(0) - theirs.mean(0)) < 6 * values.std(0) / math.sqrt(len(theirs))).all())


@dataclass
class Thresholds(Workload):
    trials: int = 20_000
    n_synthetic: int = 1000

    @cached_property
    def scores(self) -> list[torch.Tensor]:
        return [torch.from_numpy(self.normal(self.trials, m)).to(self.device) for m in (15, self.n_synthetic)]

    def run(self) -> torch.Tensor:
        return gt.conformal_threshold(*self.scores, **LEVELS).gespi

    def agrees(self, ours: torch.Tensor, theirs: np.ndarray) -> bool:
        return np.array_equal(ours[: len(theirs)].cpu(), theirs)


@dataclass
class Conformal(Workload):
    trials: int = 20_000
    classes: int = 30
    n_synthetic: int = 1000
    keep_trials: bool = True

    @cached_property
    def pools(self) -> list[tuple[np.ndarray, np.ndarray]]:
        counts = (self.classes * 515, self.classes * 2 * self.n_synthetic)
        return [(self.normal(count, self.classes), np.arange(count) % self.classes) for count in counts]

    def run(self) -> gt.Results:
        study = gt.ConformalStudy(*self.pools, n=15, n_synthetic=self.n_synthetic, **LEVELS)
        return self.simulate(study, self.keep_trials)

    def agrees(self, ours: gt.Results, theirs: np.ndarray) -> bool:
        return _same_mean(ours["gespi", "size"].mean(1), theirs)


@dataclass
class ImageNet(Conformal):
    """All of the validation set, under a classifier whose own label nearly always scores among the best."""

    trials: int = 1000
    classes: int = 1000

    @cached_property
    def pools(self) -> list[tuple[np.ndarray, np.ndarray]]:
        rng = np.random.default_rng(0)
        labels, extra_labels = (
            np.arange(self.classes * x) % self.classes for x in (50, 2 * self.n_synthetic)
        )
        scores = rng.random((len(labels), self.classes), np.float32)
        scores[range(len(labels)), labels] /= 50
        return [(scores, labels), (rng.random(len(extra_labels), np.float32) / 50, extra_labels)]


@dataclass
class Risk(Workload):
    trials: int = 20_000
    grid: int = 1000
    n_synthetic: int = 1000

    @cached_property
    def curves(self) -> list[np.ndarray]:
        lambdas = np.linspace(0, 4, self.grid, dtype=np.float32)
        return [
            (np.abs(self.normal(count, 1)) - lambdas).clip(0, 0.5) for count in (500, 5 * self.n_synthetic)
        ]

    def run(self) -> gt.Results:
        real, synthetic = self.curves
        sizes: dict[str, Any] = {"n": 20, "n_synthetic": self.n_synthetic}
        return self.simulate(gt.RiskStudy(real, synthetic, range(self.grid), 0.5, **sizes, **LEVELS))

    def agrees(self, ours: gt.Results, theirs: np.ndarray) -> bool:
        return _same_mean(ours["gespi", "risk"], theirs)


@dataclass
class Permutation(Workload):
    trials: int = 4096
    permutations: int = 9999
    n_synthetic: int = 100
    unequal: bool = False
    alternative: str = "greater"
    paired: bool = False

    @cached_property
    def groups(self) -> list[torch.Tensor]:
        """Real x and y, and synthetic x and y."""
        moved = 4 * self.n_synthetic // 10
        sizes = [15, 15, self.n_synthetic, self.n_synthetic]
        if self.unequal:
            sizes = [10, 20, self.n_synthetic - moved, self.n_synthetic + moved]
        data = self.normal(self.trials, sum(sizes)).astype(np.float64)
        data[:, : sizes[0]] += self.effects()[:, None]
        return list(torch.from_numpy(data).to(self.device).split(sizes, 1))

    def effects(self) -> np.ndarray:
        return np.zeros(self.trials)

    def decide(self, test: Callable[..., gt.Decision]) -> gt.Decision:
        x, y, extra_x, extra_y = self.groups
        options = {"permutations": self.permutations, "alternative": self.alternative, "paired": self.paired}
        return test((x, y), (extra_x, extra_y), seed=0, **options, **LEVELS)

    def run(self) -> gt.Decision:
        return self.decide(gt.permutation_test)

    def gaps(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return np.abs(ours - theirs)

    def agrees(self, ours: gt.Decision, theirs: np.ndarray) -> bool:
        found = torch.stack([ours.p_real, ours.p_pooled])[:, : theirs.shape[1]].cpu().numpy()
        errors = 12 if self.alternative == "two-sided" else 6  # doubling a tail doubles its error
        return bool(self.gaps(found, theirs).max() < errors * math.sqrt(0.5 / self.permutations))


@dataclass
class Scan(Permutation):
    """One family of `trials` features, of which a few have an effect."""

    trials: int = 2048

    def effects(self) -> np.ndarray:
        return 1.5 * np.linspace(0, 1, self.trials) ** 8

    def run(self) -> gt.Decision:
        return self.decide(gt.permutation_scan)

    def gaps(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """A two-sided peer takes the largest |t|. That lies beyond t with a chance of one tail to two."""
        lowest = ours / 2 if self.alternative == "two-sided" else ours
        return np.abs(theirs.clip(lowest, ours) - theirs)


@dataclass
class NullDecisions(Workload):
    trials: int = 100_000
    methods: tuple[str, ...] | None = ("only_real", "guardrail", "gespi")

    def run(self) -> gt.Results:
        real, synthetic = (self.normal(2000), None), (self.normal(5000), None)
        study = gt.PermutationStudy(real, synthetic, n=15, n_synthetic=100, methods=self.methods, **LEVELS)
        return self.simulate(study)

    def agrees(self, ours: gt.Results, theirs: np.ndarray) -> bool:
        """The peer times the p-values of other data, so this holds the rate against alpha."""
        rate = float(ours["only_real", "reject"].double().mean())
        return abs(rate - 0.05) < 6 * math.sqrt(0.05 * 0.95 / self.trials)
