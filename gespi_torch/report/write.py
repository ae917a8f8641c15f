"""Writing a run's summary.csv, report.html and plots."""

import importlib.resources
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

import gespi_torch
from gespi_torch.core.text import printable
from gespi_torch.files.atomic import PathLike, write_atomically
from gespi_torch.plots.style import Looks, looks_of
from gespi_torch.report.charts import Chart, charts_of
from gespi_torch.report.findings import Findings
from gespi_torch.report.grids import Grid, group_grid, metric_grids
from gespi_torch.report.pictures import Picture, drawing, picture_of
from gespi_torch.report.points import Points, scalar
from gespi_torch.report.tables import summary_csv

_NOT_COMPARED = ("threshold", "infeasible")  # how a method got its error and gain
_METHODS = {
    "only_real": "the real data, at alpha",
    "guardrail": "the real data, at alpha + epsilon",
    "only_synthetic": "the synthetic data, at alpha; no guarantee",
    "pooled": "all the data, at alpha; no guarantee",
    "gespi": "the pooled answer, held within the guardrail",
    "spi": "synthetic-powered predictive inference, a baseline",
    "oracle": "every true inlier of both sets, which only a simulation can know",
}


class Section(NamedTuple):
    heading: str
    charts: Iterable[Chart]
    grids: Sequence[Grid]


def write_report(
    folder: PathLike,
    points: Points,
    *,
    title: str = "GESPI study",
    settings: Mapping[str, Any] | None = None,
    notice: str | None = None,
) -> None:
    """Write summary.csv, report.html and plots/*.pdf. A `notice` marks the result as partial."""
    if not points:
        raise ValueError("There are no results to report. Run the study first.")
    findings = Findings(points)
    sections = _sections(findings, _looks(points))
    write_page(folder, points, sections, title, settings or {}, findings.paragraphs(), notice)


def _looks(points: Points) -> Looks:
    return looks_of(method for _, results in points for method in results.methods)


def _sections(findings: Findings, looks: Looks) -> Iterator[Section]:
    for index, (metric, measured) in enumerate(findings.metrics.items()):
        first = measured[0][1]
        grids = metric_grids(measured)
        if metric not in _NOT_COMPARED:
            grids += findings.grids(metric)
        if len(measured) == 1 and len(first.groups) > 1:
            grids.append(group_grid(first, limit=200, shown=50))
        never = metric == "infeasible" and not any(x.mean for _, m in measured for x in m.overall.values())
        charts = () if never else charts_of(measured, looks, is_main=index == 0)
        yield Section("Coverage" if metric == "coverage" else first.label, charts, grids)


def write_page(
    folder: PathLike,
    points: Points,
    sections: Iterable[Section],
    title: str,
    settings: Mapping[str, Any],
    paragraphs: Sequence[str],
    notice: str | None = None,
) -> None:
    """Everything is made before anything is written, so a failure leaves an earlier report whole."""
    files: dict[str, bytes | str] = {"summary.csv": summary_csv(points)}
    shown: list[tuple[Section, list[Picture]]] = []
    with drawing():
        for section in sections:
            shown.append((section, []))
            for chart in section.charts:
                picture = picture_of(chart, files, notice)
                files[picture.file] = picture.pdf
                shown[-1][1].append(picture)
    files["report.html"] = _rendered(
        points,
        title=title,
        notice=notice,
        paragraphs=paragraphs,
        sections=shown,
        settings=dict(_flat(settings)),
    )
    earlier = _plots_of(Path(folder, "report.html"))
    for name, content in files.items():
        write_atomically(Path(folder, name), content)
    for name in earlier - files.keys():
        Path(folder, name).unlink(missing_ok=True)


def _rendered(points: Points, **content: Any) -> str:
    source = importlib.resources.files("gespi_torch.report").joinpath("page.html").read_text("utf-8")
    engine = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    trials = [results.trials for _, results in points]
    page = engine.from_string(source).render(
        trials=" to ".join(f"{count:,}" for count in sorted({min(trials), max(trials)})),
        points=len(points),
        methods=[(name, look.colour, _METHODS.get(name)) for name, look in _looks(points).items()],
        version=gespi_torch.__version__,
        **content,
    )
    return printable(page)


def _flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{name}.")
        elif value is not None:
            yield f"{prefix}{name}", scalar(value)


def _plots_of(page: Path) -> set[str]:
    """The PDFs of an earlier report, which would mislead beside a new one. Users' own files stay."""
    text = page.read_text("utf-8", "replace") if page.is_file() else ""
    return set(re.findall(r'<a class="pdf" href="(plots/[a-z0-9-]+\.pdf)">', text))
