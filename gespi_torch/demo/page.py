"""The demo's report, and its one-picture summary."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from matplotlib.figure import Figure

from gespi_torch.demo.findings import Measures, Simulated, variation
from gespi_torch.demo.studies import GENERATORS, SIZES
from gespi_torch.plots.distributions import distributions_figure
from gespi_torch.plots.style import INK, finish, looks_of
from gespi_torch.report.charts import RATES, SPREADS, Chart
from gespi_torch.report.grids import Grid, sweep_grid
from gespi_torch.report.variation import variation_grids
from gespi_torch.report.write import Section
from gespi_torch.studies.base import METHODS

# For each section, the study, the metric and the meaning of each of its two columns.
_SECTIONS = {
    "Prediction sets": (("conformal", "coverage", "labels missed"), ("conformal", "size", "labels in a set")),
    "Risk control": (("risk", "risk", "wrong answers"), ("risk", "cost", "answers declined")),
    "Permutation test": (("null", "reject", "Type I error"), ("power", "reject", "power")),
}


def _figure(measures: Measures, section: str, methods: Sequence[str]) -> Figure:
    panels = []
    for generator in GENERATORS:
        for study, metric, meaning in _SECTIONS[section]:
            measure = measures[study, generator, metric].plotted()
            shown = replace(measure, overall={method: measure.overall[method] for method in methods})
            panels.append((f"{generator.capitalize()} generator: {meaning}", shown))
    return distributions_figure(panels, looks_of(METHODS))


def overview(measures: Measures) -> Figure:
    """The conformal study, with only the three choices that a user has."""
    figure = _figure(measures, "Prediction sets", ("only_real", "pooled", "gespi"))
    n, n_synthetic = SIZES["conformal"]
    trials = measures["conformal", "good", "size"].trials
    title = (
        f"Prediction sets from {n} real and {n_synthetic:,} synthetic images a digit, over {trials:,} draws"
    )
    figure.suptitle(title, fontsize=11.5, fontweight="bold", color=INK)
    figure.set_figheight(5.4)
    return finish(figure)


def grids(measures: Measures, section: str) -> Iterator[Grid]:
    for study, metric, meaning in _SECTIONS[section]:
        measured = [({"generator": name}, measures[study, name, metric].plotted()) for name in GENERATORS]
        yield sweep_grid(f"{section}: {meaning}", measured, [measure.overall for _, measure in measured])


def all_grids(measures: Measures) -> list[Grid]:
    return [grid for section in _SECTIONS for grid in grids(measures, section)]


def sections(measures: Measures, results: Simulated) -> Iterator[Section]:
    for section, ((study, metric, _), _) in _SECTIONS.items():
        caption = RATES if measures[study, "good", metric].is_rate else SPREADS
        chart = Chart(section, _figure(measures, section, METHODS), caption)
        variations = [variation(measures, results, study, generator) for generator in GENERATORS]
        tables = [*grids(measures, section), *variation_grids(variations, ["generator"])]
        yield Section(section, [chart], tables)
