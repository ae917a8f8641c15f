"""How GESPI differs from the other methods on the same draws, and how often its error passes each level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from gespi_torch.plots.measures import Measure
from gespi_torch.plots.style import one_line
from gespi_torch.report.grids import Grid, figure_cells
from gespi_torch.studies.comparing import comparisons, partners
from gespi_torch.studies.moments import Comparison
from gespi_torch.studies.results import Results
from gespi_torch.studies.tally import Tally

_ROUNDING = 2**-23  # of float32: an error this near a level is equal to it, and does not pass it
_OWNERS = {"gespi": "GESPI's", "guardrail": "the guardrail's"}


class Share(NamedTuple):
    """Of the trials and groups together. The ends differ where one bin of the tally lies across the level."""

    least: float
    most: float
    se: float

    def text(self, form: str) -> str:
        return " to ".join(dict.fromkeys(format(end, form) for end in (self.least, self.most)))


@dataclass(frozen=True)
class Variation:
    """One metric at one point of a run."""

    settings: dict[str, Any]
    measure: Measure
    subject: str  # GESPI, or else the last method
    against: dict[str, list[Comparison]]  # for each other method, by group
    shares: dict[str, dict[str, Share]]  # by method, and then by level

    @classmethod
    def of(cls, settings: dict[str, Any], measure: Measure, results: Results) -> Self:
        tallies, metric = results._all_tallies(), measure.metric
        subject = measure.subject
        against = {}
        for (method, _), partner in partners(tallies).items():
            if partner == (subject, metric) and method != subject:
                against[method] = comparisons(tallies, partner, (method, metric))
        shares = {method: _shares(tallies[method, metric], measure) for method in measure.overall}
        return cls(settings, measure, subject, {method: x for method, x in against.items() if x}, shares)

    @property
    def rival(self) -> str | None:
        """A rate is set against what the real data give, and a spread against the same guarantee's."""
        usual = "only_real" if self.measure.is_rate else "guardrail"
        return usual if usual in self.against else next(iter(self.against), None)


def _shares(tally: Tally, measure: Measure) -> dict[str, Share]:
    alpha, relaxed = measure.levels
    if measure.is_rate or not math.isfinite(alpha):
        return {}
    levels = {"alpha": alpha} | ({"alpha + epsilon": relaxed} if math.isfinite(relaxed) else {})
    return {name: _share(tally, measure.metric, level) for name, level in levels.items()}


def _share(tally: Tally, metric: str, level: float) -> Share:
    total = tally.trials * len(tally.groups)
    if metric == "coverage":
        fewest_kept, most_kept = tally.above((1 - level) * (1 - _ROUNDING))
        least, most = total - most_kept, total - fewest_kept
    else:
        least, most = tally.above(level * (1 + _ROUNDING))
    nearest_half = min(max(0.5, least / total), most / total)
    return Share(least / total, most / total, math.sqrt(nearest_half * (1 - nearest_half) / tally.trials))


def _mean(values: Sequence[float]) -> float:
    return sum(values) / len(values) if values else math.nan


def _with_ratio(groups: Sequence[Comparison]) -> list[Comparison]:
    return [x for x in groups if math.isfinite(x.sd_ratio)]


def averaged(groups: Sequence[Comparison]) -> Comparison:
    """The mean of the groups' errors bounds the error of their mean, however they are correlated."""
    varying = _with_ratio(groups)
    return Comparison(
        difference=_mean([x.difference for x in groups]),
        se=_mean([x.se for x in groups]),
        sd_ratio=_mean([x.sd_ratio for x in varying]),
        sd_ratio_se=_mean([x.sd_ratio_se for x in varying]),
    )


def variation_grids(points: Sequence[Variation], names: Sequence[str]) -> list[Grid]:
    """At one point, a row a method. In a sweep, whose settings have these `names`, a row a point."""
    first = points[0]
    subject, metric = one_line(first.subject), one_line(first.measure.metric)
    if len(points) == 1:
        header, rival, whose = ["method"], "each other method", ""
        against = [([method], groups) for method, groups in first.against.items()]
        shares = [([method], levels) for method, levels in first.shares.items()]
    else:
        other = _rival(points)
        header, rival, whose = list(map(one_line, names)), one_line(other), f", for {subject}"
        keyed = [([x.settings.get(name, "") for name in names], x) for x in points]
        against = [(keys, x.against[other]) for keys, x in keyed if other in x.against]
        shares = [(keys, x.shares.get(first.subject, {})) for keys, x in keyed]
    columns = Comparison._fields[: 2 if _is_rate(points) else 4]
    grids = [
        _comparison_grid(f"{metric}: {subject} against {rival}, on the same draws", header, columns, against),
        _share_grid(f"{metric}: share of calibrations whose error passes each level{whose}", header, shares),
    ]
    return [grid for grid in grids if grid.rows]


def _is_rate(points: Sequence[Variation]) -> bool:
    return all(x.measure.is_rate for x in points)


def _rival(points: Sequence[Variation]) -> str:
    """An error that is only ever 0 or 1 at some point of a sweep is no rate for that."""
    alike = [x for x in points if x.measure.is_rate == _is_rate(points)]
    return next((x.rival for x in alike if x.rival is not None), "")


def _comparison_grid(
    title: str, header: list[str], columns: Sequence[str], rows: Sequence[tuple[list[Any], list[Comparison]]]
) -> Grid:
    cells = [[*map(one_line, keys), *figure_cells(averaged(groups), columns)] for keys, groups in rows]
    return Grid(title, [*header, *columns], cells, len(header))


def _share_grid(title: str, header: list[str], rows: Sequence[tuple[list[Any], dict[str, Share]]]) -> Grid:
    levels = max((list(shares) for _, shares in rows), key=len)
    cells = []
    for keys, shares in rows:
        if levels and list(shares) == levels:
            figures = [cell for x in shares.values() for cell in (x.text(".4f"), f"{x.se:.4f}")]
            cells.append([*map(one_line, keys), *figures])
    return Grid(
        title, [*header, *(name for level in levels for name in (f"> {level}", "se"))], cells, len(header)
    )


def with_error(value: float, error: float) -> str:
    """Rounded to the error's second digit."""
    if not math.isfinite(error) or error == 0:
        return f"{value:.3g}"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} \N{PLUS-MINUS SIGN} {error:.{decimals}f}"


def _span(figures: Sequence[tuple[float, float]]) -> str:
    low, high = with_error(*min(figures)), with_error(*max(figures))
    return low if low == high else f"between {low} and {high}"


def _owner(method: str) -> str:
    return _OWNERS.get(method, f"{one_line(method)}'s")


def variation_sentences(points: Sequence[Variation]) -> list[str]:
    """The result for an error metric."""
    said = []
    rival = _rival(points)
    if compared := [x for x in points if rival in x.against]:
        said.append(_difference(compared, rival) if _is_rate(points) else _ratio(compared, rival))
    if len(points) == 1 and points[0].shares[points[0].subject]:
        said.append(_passing(points[0]))
    return said


def _over(given: Sequence[Sequence[Comparison]], points: Sequence[Variation]) -> str:
    """How a sentence opens. `given` holds the groups that give its figure, at each point where any does."""
    groups, parts = len(points[0].measure.groups), []
    if len(points) > 1:
        parts.append(f"over {_some(len(given), len(points))} settings")
    if groups > 1 and len(points) > 1:
        parts.append("on average over the groups")
    elif groups > 1:
        parts.append(f"on average over {_some(len(given[0]), groups)} groups")
    return f"{', '.join(parts).capitalize()}, " if parts else ""


def _some(count: int, total: int) -> str:
    return f"the {total:,}" if count == total else f"{count:,} of the {total:,}"


def _difference(points: Sequence[Variation], rival: str) -> str:
    subject, metric = _owner(points[0].subject), one_line(points[0].measure.metric)
    given = [x.against[rival] for x in points]
    differences = _span([(x.difference, x.se) for x in map(averaged, given)])
    return f"{_over(given, points)}{subject} rate of {metric} minus {_owner(rival)} is {differences}."


def _ratio(points: Sequence[Variation], rival: str) -> str:
    subject, metric = _owner(points[0].subject), one_line(points[0].measure.metric)
    given = [groups for x in points if (groups := _with_ratio(x.against[rival]))]
    if not given:
        return f"There is no ratio of {subject} spread of {metric} to {_owner(rival)}, which is 0 or unknown."
    ratios = _span([(x.sd_ratio, x.sd_ratio_se) for x in map(averaged, given)])
    return f"{_over(given, points)}{subject} {metric} varies {ratios} times as much as {_owner(rival)}."


def _passing(point: Variation) -> str:
    measure, parts = point.measure, []
    for (name, share), level in zip(point.shares[point.subject].items(), measure.levels, strict=False):
        error = f" \N{PLUS-MINUS SIGN} {share.se:.2%}" if share.se else ""
        parts.append(f"{name} = {level:.10g} in {share.text('.2%')}{error}")
    parts[0] += " of the calibrations"
    groups = ", counting each group as one" if len(measure.groups) > 1 else ""
    error = "error (1 - coverage)" if measure.metric == "coverage" else one_line(measure.metric)
    return f"{_owner(point.subject)} {error} passes {', and '.join(parts)}{groups}."


def variation_notes(points: Sequence[Variation]) -> list[str]:
    """How to read the tables."""
    said = []
    if not _is_rate(points) and any(x.against for x in points):
        subject = one_line(points[0].subject)
        said.append(f"sd_ratio is {subject}'s sd over the other method's, where that varies.")
        if any(len(x.measure.groups) > 1 for x in points):
            said.append("It is taken within each group, whereas sd also counts how the groups differ.")
    shares = [share for x in points for levels in x.shares.values() for share in levels.values()]
    if any(" to " in share.text(".4f") for share in shares):
        said.append("A share is a range where the level lies within one bin of the tally.")
    return said
