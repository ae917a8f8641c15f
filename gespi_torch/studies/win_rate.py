"""The win-rate test on draws from real and synthetic pools of questions."""

from collections.abc import Sequence
from fractions import Fraction

import torch
from torch import Tensor

from gespi_torch.core import frames, random
from gespi_torch.core.arguments import ALTERNATIVES, Number, one_of, pair, whole
from gespi_torch.core.devices import Tables
from gespi_torch.core.levels import Levels
from gespi_torch.core.rule import REJECTIONS
from gespi_torch.core.tensors import HOST, ratio
from gespi_torch.kernels import draws
from gespi_torch.kernels.sign_boundary import SignBoundary
from gespi_torch.procedures.win_rate import Pairs, outcomes, question, read_pairs
from gespi_torch.studies.base import BuiltInStudy, five_methods, require_pool
from gespi_torch.studies.protocol import Metrics, Trials


class WinRateStudy(BuiltInStudy):
    """Draws real and synthetic questions, and runs `win_rate_test`.

    The metric is `reject`: the power or, with `shuffled`, the Type I error.

    Args:
        real, synthetic: `(a, b)`, the two models' scores on a pool of questions, each `[M]`.
        alternative, randomized: As in `win_rate_test`.
        shuffled: Make the null true: each trial first swaps the two models' scores on a random half of the
            questions of both pools. With `replace`, each draw of a question is swapped on its own.
        inner: The tests in one trial, which share its shuffle; `reject` is then the share that reject.
            The paper has 50 trials of 50.

    >>> from gespi_torch import simulate
    >>> pool = [1] * 90 + [0] * 30, [0] * 90 + [1] * 30
    >>> study = WinRateStudy(pool, pool, n=15, n_synthetic=100, alpha=0.05, epsilon=0.02, inner=50)
    >>> simulate(study, trials=50, seed=0, device="cpu")["gespi", "reject"].shape
    torch.Size([50])
    """

    def __init__(
        self,
        real: Pairs,
        synthetic: Pairs,
        *,
        n: int,
        n_synthetic: int,
        alpha: Number,
        epsilon: Number,
        guardrails: str = "two-sided",
        alternative: str = "greater",
        randomized: bool = True,
        shuffled: bool = False,
        inner: int = 1,
        replace: bool = False,
    ) -> None:
        super().__init__(n, n_synthetic, alpha, epsilon, guardrails)
        self._alternative = one_of("alternative", alternative, ALTERNATIVES)
        self.question = question(alternative)
        if shuffled:
            self.question += " The models' scores are swapped at random, so a rejection is an error."
        self._randomized = randomized
        self._shuffled = shuffled
        self._replace = replace
        self._inner = whole("inner", inner, least=1)
        real_pool = _pool("real", real)
        synthetic_pool = _pool("synthetic", synthetic)
        require_pool("The real pool", len(real_pool), "n", self.n, replace)
        require_pool("The synthetic pool", len(synthetic_pool), "n_synthetic", self.n_synthetic, replace)
        self._tables = Tables(real=real_pool, synthetic=synthetic_pool)
        self._boundaries: dict[Fraction, SignBoundary] = {}
        for level in (self._levels.alpha, self._levels.relaxed):
            self._boundary(level)
        self.bytes_per_trial = self._inner * (48 * (self.n + self.n_synthetic) + 256)

    def _boundary(self, level: Fraction) -> SignBoundary:
        if level not in self._boundaries:
            self._boundaries[level] = SignBoundary(self.n + self.n_synthetic, level, self._alternative)
        return self._boundaries[level]

    def _draw(self, trials: Trials, data: str, size: int) -> Tensor:
        """The outcomes of the questions drawn, `[trials, inner, size]`."""
        pool = getattr(self._tables.on(trials.device), data)
        test_keys = draws.split(trials.keys(data), self._inner)
        questions = draws.draw(test_keys, len(pool), size, self._replace)
        if not self._shuffled:
            return pool[questions]
        keys = trials.keys(f"{data} shuffle")
        if self._replace:  # a question drawn twice would count one coin twice, and the null would be false
            coins = draws.split(draws.split(keys, self._inner), size)
        else:  # output i of the key is question i's coin, so only those of the drawn questions are tossed
            coins = draws.split(keys[:, None, None] + questions * random.GAMMA, 1)[..., 0]
        signs = pool[questions]
        return torch.where(coins < 0, -signs, signs)

    def _sweep(self, trials: Trials, sweep: Sequence[Levels]) -> list[Metrics]:
        counts = {}
        for data, size in (("real", self.n), ("synthetic", self.n_synthetic)):
            signs = self._draw(trials, data, size)
            counts[data] = torch.stack([signs > 0, signs < 0]).sum(-1)
        counts["pooled"] = counts["real"] + counts["synthetic"]
        u = trials.uniform("coin", self._inner) if self._randomized else None

        def rejects(data: str, level: Fraction) -> Tensor:
            return self._boundary(level).rejects(counts[data][0], counts[data][1], u)

        return [self._metrics(five_methods(rejects, REJECTIONS, levels)) for levels in sweep]

    def _metrics(self, decisions: dict[str, Tensor]) -> Metrics:
        """From the decisions `[trials, inner]` of each method."""
        shares = {}
        for method, reject in decisions.items():
            shares[method] = reject[:, 0] if self._inner == 1 else ratio(reject.sum(1), self._inner)
        return {"reject": shares}


def _pool(name: str, scores: Pairs) -> Tensor:
    a, b = map(frames.single_column, pair(name, scores, "(a, b)"))
    samples = read_pairs({name: (a, b)}, axis=-1)
    signs = outcomes(samples, name)
    if signs.ndim != 1:
        raise ValueError(f"{name} has shape {tuple(signs.shape)}. Give one score a question, [M].")
    return signs.to(HOST)
