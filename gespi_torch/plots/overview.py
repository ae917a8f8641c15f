"""The plot behind `Results.plot()`."""

from matplotlib.figure import Figure

from gespi_torch.studies.plots.distributions import distributions_figure
from gespi_torch.studies.plots.groups import groups_figure, ranked_figure
from gespi_torch.studies.plots.measures import measures_of
from gespi_torch.studies.plots.style import finish, looks_of
from gespi_torch.studies.results import Results

NAMED_GROUPS = 40


def plot_results(results: Results, metric: str | None = None) -> Figure:
    """Every metric over all groups together, or the one named, group by group."""
    if metric is not None and metric not in results.metrics:
        raise ValueError(f"metric is {metric!r}. Choose one of {', '.join(map(repr, results.metrics))}.")
    looks = looks_of(results.methods)
    measures = [x.plotted() for name, x in measures_of(results).items() if metric in (None, name)]
    groups = measures[0].groups
    if metric is None or len(groups) == 1:
        titles = [f"All {len(x.groups):,} groups together" if len(x.groups) > 1 else "" for x in measures]
        return finish(distributions_figure(list(zip(titles, measures, strict=True)), looks))
    if len(groups) > NAMED_GROUPS:
        return finish(ranked_figure(measures[0], looks))
    return finish(groups_figure(measures[0], groups, looks))
