"""Whether a simulation's Monte Carlo errors are small enough, and when that is judged."""

import itertools
import math
from typing import Any, Protocol

from gespi_torch.core.arguments import exact
from gespi_torch.plots.measures import ERRORS
from gespi_torch.studies.collect import Key
from gespi_torch.studies.tally import Tally

_STEPS = (10, 12, 15, 20, 25, 30, 40, 50, 60, 80)
_UNSEEN = 3  # an event seen in none of n trials may well have a chance of up to 3 / n


class Tallied(Protocol):
    """`Results`, as far as they are needed here."""

    @property
    def trials(self) -> int: ...

    @property
    def precision(self) -> float | None: ...

    def _all_tallies(self) -> dict[Key, Tally]: ...


def checked_precision(precision: Any) -> float:
    if exact("precision", precision) <= 0:
        raise ValueError(f"precision must be a standard error above 0, such as 0.001, not {precision}.")
    return float(precision)


def checkpoints(trials: int) -> list[int]:
    """The counts at which a simulation may stop. Stored runs rely on this series."""
    series = (step * 10**power for power in itertools.count(1) for step in _STEPS)
    return [*itertools.takewhile(lambda count: count < trials, series), trials]


def _error(tally: Tally, group: int) -> float:
    moments = tally.moments(group)
    return moments.se if moments and tally.trials > 1 else math.inf


def _largest_errors(results: Tallied) -> dict[str, float]:
    """For each error metric or, with none, each metric. It is 0 if no method or group has varied."""
    tallies = results._all_tallies()
    judged = [key for key in tallies if key[1] in ERRORS] or list(tallies)
    errors: dict[str, float] = {}
    for method, metric in judged:
        tally = tallies[method, metric]
        largest = max(_error(tally, group) for group in tally.groups)
        errors[metric] = max(errors.get(metric, 0.0), largest)
    return errors


def largest_error(results: Tallied) -> float:
    """The results have every precision that is at least this.

    A standard error of 0 proves nothing. So no error counts as less than an unseen event could cause, and
    a metric that has not varied at all has no precision yet.
    """
    errors = _largest_errors(results).values()
    return max(*errors, _UNSEEN / results.trials) if all(errors) else math.inf


def shortfall(results: Tallied) -> str | None:
    """Why the results lack the precision that was asked of them, if they do."""
    if results.precision is None or (error := largest_error(results)) <= results.precision:
        return None
    missed = f"The precision {results.precision:g} was not reached in {results.trials:,} trials"
    errors = _largest_errors(results)
    if unseen := [metric for metric, x in errors.items() if not x]:
        return f"{missed}: {unseen[0]} has not varied yet, so its error is unknown. Raise trials."
    worst = max(errors, key=errors.__getitem__)
    if math.isinf(error):
        return f"{missed}: {worst} has no finite standard error."
    needed = max(results.trials * (errors[worst] / results.precision) ** 2, _UNSEEN / results.precision)
    advice = f"Raise trials to about {float(f'{needed:.2g}'):,.0f}."
    if error > errors[worst]:
        return f"{missed}: an event with a chance of {error:.2g} may have gone unseen. {advice}"
    return f"{missed}: the standard error of {worst} is up to {error:.2g}. {advice}"
