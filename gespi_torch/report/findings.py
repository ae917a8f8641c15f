"""What a run showed, in sentences and in the tables that follow those of the means."""

from gespi_torch.report.grids import Grid, notes
from gespi_torch.report.points import Points, by_metric, describe, swept
from gespi_torch.report.variation import Variation, variation_grids, variation_notes, variation_sentences
from gespi_torch.studies.account import lacking
from gespi_torch.studies.precision import shortfall

_SHOWN_SHORTFALLS = 3


class Findings:
    """`metrics` has the errors first. Where there is none, the first metric takes their place."""

    def __init__(self, points: Points) -> None:
        self._points = points
        self.metrics = by_metric(points)
        errors = [metric for metric, measured in self.metrics.items() if measured[0][1].is_error]
        self.main = {metric: self._variations(metric) for metric in errors or list(self.metrics)[:1]}

    def _variations(self, metric: str) -> list[Variation]:
        having = [results for _, results in self._points if metric in results.metrics]
        pairs = zip(self.metrics[metric], having, strict=True)
        return [Variation.of(settings, measure, results) for (settings, measure), results in pairs]

    def grids(self, metric: str) -> list[Grid]:
        variations = self.main.get(metric) or self._variations(metric)
        return variation_grids(variations, list(swept(self.metrics[metric])))

    def paragraphs(self) -> list[str]:
        """The result, how to read it, and what it lacks."""
        result = [sentence for points in self.main.values() for sentence in variation_sentences(points)]
        reading = notes(self.metrics)
        reading += [note for points in self.main.values() for note in variation_notes(points)]
        missing = [lacking(results._all_tallies()) for _, results in self._points]
        paragraphs = result, reading, self._shortfalls(), [max(filter(None, missing), key=len, default="")]
        joined = (" ".join(dict.fromkeys(sentences)) for sentences in paragraphs)
        return [paragraph for paragraph in joined if paragraph]

    def _shortfalls(self) -> list[str]:
        said = []
        for settings, results in self._points:
            if sentence := shortfall(results):
                said.append(f"At {describe(settings)}: {sentence}" if settings else sentence)
        if (more := len(said) - _SHOWN_SHORTFALLS) > 0:
            said[_SHOWN_SHORTFALLS:] = [f"Nor was it reached at {more:,} more of the settings."]
        return said
