"""Turning charts into files: an SVG for the page and a PDF for a paper."""

import base64
import contextlib
import io
import itertools
import logging
import re
import warnings
from collections.abc import Container, Iterator
from typing import NamedTuple

import matplotlib
import matplotlib.style
from matplotlib.figure import Figure

from gespi_torch.plots.style import finish, wrapped
from gespi_torch.report.charts import Chart

logger = logging.getLogger("gespi_torch")
# The page's text is set by the browser, which has more scripts than matplotlib. Journals want TrueType.
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "gespi", "pdf.fonttype": 42}


class Picture(NamedTuple):
    file: str
    pdf: bytes
    source: str
    caption: str


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    """Within this, the same results give the same bytes, whatever the user's matplotlibrc."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing from")
        yield
    others = [x for x in caught if not str(x.message).startswith("Glyph")]
    if len(others) < len(caught):
        logger.warning("No font here has every character of the names, so the PDFs show boxes for some.")
    for other in others:
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)


def saved(figure: Figure, form: str, **metadata: str | None) -> bytes:
    """Call this within `drawing`."""
    if engine := figure.get_layout_engine():  # savefig would lay out and draw once more for each format
        engine.execute(figure)
        figure.set_layout_engine(None)
    content = io.BytesIO()
    figure.savefig(content, format=form, metadata=metadata, dpi=150)
    return content.getvalue()


def picture_of(chart: Chart, taken: Container[str], notice: str | None) -> Picture:
    """A PDF travels without its page, so it carries the notice itself."""
    stem = re.sub("[^a-z0-9]+", "-", chart.name.lower())[:80].strip("-") or "metric"
    names = (f"plots/{stem}{f'-{i}' if i > 1 else ''}.pdf" for i in itertools.count(1))
    if notice:
        chart.figure.suptitle(wrapped(notice, 100), fontsize=9, color="#8a3500")
    figure = finish(chart.figure)
    pdf = saved(figure, "pdf", CreationDate=None)
    svg = saved(figure, "svg", Date=None)
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return Picture(next(name for name in names if name not in taken), pdf, source, chart.caption)
