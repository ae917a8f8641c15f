"""Planning a binomial test, and so a win-rate or median test."""

from fractions import Fraction
from typing import Any

import numpy as np

from gespi_torch.core.arguments import ALTERNATIVES, Number, exact, one_of, probability, whole
from gespi_torch.core.levels import Levels
from gespi_torch.kernels.binomial_tails import tails
from gespi_torch.procedures.planning.power import MOST_POINTS, BinomialTest, likely_counts
from gespi_torch.procedures.planning.table import STEPS, Epsilons, Plan, listed, step_note, typeable

_ERRORS = (
    "worst_error, matched_error: the chance of a false rejection with the worst synthetic data, and with "
    "data like the real."
)
_POWERS = (
    " power: the chance that gespi rejects at the given rates; power_only_real and power_guardrail: that "
    "those runs do. worth: the real points that alone would have gespi's power."
)


def plan_binomial(
    n: int,
    n_synthetic: int,
    *,
    alpha: Number,
    epsilon: Epsilons = None,
    real: Number | None = None,
    synthetic: Number | None = None,
    guardrails: str = "two-sided",
    p: Number = 0.5,
    alternative: str = "greater",
    randomized: bool = False,
) -> Plan:
    """The exact errors and power of `binomial_test` against epsilon, before any data are seen.

    Each is the sum, over both counts, of their binomial chances times the chance that the rule rejects.

    Args:
        n, n_synthetic: The numbers of trials.
        epsilon: The values to tabulate. By default, a useful few.
        real: The real chance of success at which to find the power, and the real points it is worth.
        synthetic: The synthetic chance of success. By default the real one, which is a best guess.
        p, alternative, randomized: As in `binomial_test`.

    >>> plan = plan_binomial(50, 500, alpha=0.05, epsilon=0.02, real=0.6, synthetic=0.55, randomized=True)
    >>> round(plan.rows[0]["power"], 6), plan.rows[0]["worth"]
    (0.46501, 61)
    """
    base = Levels.of(alpha, 0, guardrails)
    n, extra = whole("n", n, least=1), whole("n_synthetic", n_synthetic)
    if n > 10**5 or extra > MOST_POINTS:
        raise ValueError(f"A binomial plan takes n up to 100,000 and n_synthetic up to {MOST_POINTS:,}.")
    one_of("alternative", alternative, ALTERNATIVES)
    test = BinomialTest(probability("p", p), alternative, bool(randomized))
    if real is None and synthetic is not None:
        raise ValueError("Power needs the real chance of success too. Give real, or leave out synthetic.")
    given = {"real": real, "synthetic": real if synthetic is None else synthetic}
    rates = {name: probability(name, x, closed=True) for name, x in given.items() if x is not None}
    steps = [Fraction(0)] if randomized else _steps(test, n, base.alpha)
    notes = [step_note(steps[0] if steps else None, n)]
    if rates and not test.is_alternative(rates["real"]):
        notes.append(f"At real = {real} the null hypothesis is true, so each power is an error rate.")
    settings = {"kind": "binomial", "n": n, "n_synthetic": extra, "alpha": float(base.alpha)}
    settings |= {name: float(rates[name]) if rates else None for name in given}
    settings |= {"p": float(test.p), "alternative": alternative, "randomized": test.randomized}
    return Plan(
        settings=settings | {"guardrails": guardrails},
        smallest_epsilon=float(steps[0]) if steps else None,
        rows=tuple(_row(test, levels, n, extra, rates) for levels in listed(epsilon, base, steps)),
        notes=(*notes, _ERRORS + _POWERS * bool(rates)),
    )


def _steps(test: BinomialTest, n: int, alpha: Fraction) -> list[Fraction]:
    """The epsilons that reach the first few possible p-values above alpha."""
    _, inclusive = tails(np.arange(n + 1), np.array(n), test.p, test.alternative)
    p_values = np.unique(inclusive)
    steps = (typeable(exact("p", p) - alpha, n) for p in p_values[p_values > float(alpha)][:STEPS])
    return [step for step in steps if alpha + step < 1]


def _row(
    test: BinomialTest, levels: Levels, n: int, extra: int, rates: dict[str, Fraction]
) -> dict[str, Any]:
    null = float(test.p)
    counts, _ = likely_counts(n, null)
    gains = test.rejects(counts, n, levels.relaxed) > test.rejects(counts, n, levels.alpha)
    row: dict[str, Any] = {
        "epsilon": float(levels.epsilon),
        "changes": bool(gains.any()),
        "worst_error": test.worst_error(n, extra, levels),
        "matched_error": test.gespi_power(n, extra, null, null, levels),
    }
    if not rates:
        return row
    real = float(rates["real"])
    power = test.gespi_power(n, extra, real, float(rates["synthetic"]), levels)
    has_effect = test.is_alternative(rates["real"])
    return row | {
        "power_only_real": test.power(n, real, levels.alpha),
        "power_guardrail": test.power(n, real, levels.relaxed),
        "power": power,
        "worth": test.points_for(power, n, real, levels.alpha) if has_effect else None,
    }
