"""The plot behind `Results.plot()`."""

from collections.abc import Iterable, Mapping

from matplotlib.figure import Figure

from gespi_torch.plots.distributions import distributions_figure
from gespi_torch.plots.groups import groups_figure, ranked_figure
from gespi_torch.plots.measures import Measure
from gespi_torch.plots.style import finish, looks_of

NAMED_GROUPS = 40


def overview_figure(by_metric: Mapping[str, Measure], methods: Iterable[str], metric: str | None) -> Figure:
    """Every metric over all groups together, or the one named, group by group."""
    if metric is not None and metric not in by_metric:
        raise ValueError(f"metric is {metric!r}. Choose one of {', '.join(map(repr, by_metric))}.")
    looks = looks_of(methods)
    measures = [x.plotted() for name, x in by_metric.items() if metric in (None, name)]
    groups = measures[0].groups
    if metric is None or len(groups) == 1:
        titles = [f"All {len(x.groups):,} groups together" if len(x.groups) > 1 else "" for x in measures]
        return finish(distributions_figure(list(zip(titles, measures, strict=True)), looks))
    if len(groups) > NAMED_GROUPS:
        return finish(ranked_figure(measures[0], looks))
    return finish(groups_figure(measures[0], groups, looks))
