"""The three kinds of calibration, from the command's files and options."""

import logging
from collections.abc import Sequence
from typing import Any

from gespi_torch.cli.deciding.output import Outcome, sizes
from gespi_torch.core.levels import Levels
from gespi_torch.files import cells, class_tables, curves
from gespi_torch.files.calibration import Calibration
from gespi_torch.files.data import Data
from gespi_torch.files.labelled import Labelled
from gespi_torch.predictors import calibrating
from gespi_torch.predictors.calibrating import Calibrated
from gespi_torch.procedures.regression import residual_scores

logger = logging.getLogger("gespi_torch")
_FLAGS = calibrating.Flags("--marginal", "--allow-unmatched-classes")


def _title(saved: Calibration) -> str:
    if saved.kind == "risk":
        return "A risk threshold"
    if saved.kind == "interval":
        is_plain = len(saved.columns) == 1
        return "The half-width of a prediction interval" if is_plain else "The margin round the quantiles"
    return "A conformal threshold" + (
        f" for each of {len(saved.classes):,} classes" if saved.per_class else ""
    )


def outcome(result: Calibrated, pair: Sequence[Data]) -> Outcome:
    counts = [len(sample.scores) for sample in result.samples.values()]
    title = f"{_title(result.saved)}, from {sizes(counts, 'points')}."
    if not result.saved.per_class:
        return Outcome(result.decision, title, pair, counts)
    by_class = {role: calibrating.class_sizes(sample).tolist() for role, sample in result.samples.items()}
    more = {"classes": result.saved.classes, "class_sizes": by_class}
    rows = {"class": result.saved.classes, **by_class}
    return Outcome(result.decision, title, pair, counts, more, rows)


def conformal(
    pair: Sequence[Data],
    levels: Levels,
    label: str | None,
    marginal: bool,
    probabilities: bool,
    unmatched: bool,
) -> Calibrated:
    samples, named = [], {}
    for data in pair:
        found = class_tables.for_calibration(data, class_tables.label_column(data, label), marginal)
        if probabilities:
            class_tables.refuse_improbable(data, found)
        samples.append(calibrating.as_nonconformity(found, probabilities))
        if len(found.columns) == 1 and data.has_names:
            named[data.role] = found.columns[0]
    if len(set(map(cells.key, named.values()))) == 2 and pair[1].column is None:
        where = " and ".join(f"{named[data.role]!r} of {data.name}" for data in pair)
        logger.warning("The scores are the column %s.", where)
    fields: dict[str, Any] = {"provenance": dict(pair[0].provenance), "probabilities": probabilities}
    fields["columns"] = [named["real"]] if "real" in named else []
    real, synthetic = samples
    return calibrating.for_sets(
        real, synthetic, levels, marginal=marginal, unmatched=unmatched, flags=_FLAGS, fields=fields
    )


def interval(pair: Sequence[Data], levels: Levels, target: str | None, band: list[str]) -> Calibrated:
    if target is None or not band:
        raise ValueError("Intervals need --target, with --prediction or with --lower and --upper.")
    samples = []
    for data in pair:
        values = data.numbers([data.table.column(x) for x in (target, *band)], finite=True)
        scores = residual_scores(values[:, 0], values[:, 1], upper=values[:, -1])
        samples.append(Labelled(data.name, scores.numpy()))
    real, synthetic = samples
    return calibrating.for_intervals(
        real, synthetic, levels, provenance=dict(pair[0].provenance), columns=band
    )


def risk(pair: Sequence[Data], levels: Levels, lambdas: str | None, bound: float) -> Calibrated:
    given = None if lambdas is None else [cells.number(x, ".") for x in lambdas.split(",")]
    if given is not None and None in given:
        raise ValueError(f"--lambdas must be numbers with commas between them, not {lambdas!r:.60}.")
    (real, grid), (synthetic, other) = (curves.read_curves(data, given, bound) for data in pair)
    if not curves.same_grid(grid, other):
        raise ValueError(
            f"The lambdas of {pair[0].name} and of {pair[1].name} differ. Use one grid for both."
        )
    samples = Labelled(pair[0].name, real), Labelled(pair[1].name, synthetic)
    return calibrating.for_risk(*samples, grid, bound, levels, provenance=dict(pair[0].provenance))
