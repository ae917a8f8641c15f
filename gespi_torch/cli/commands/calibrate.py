"""`gespi calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from gespi_torch.cli.options import (
    Band,
    Files,
    Json,
    Real,
    Rule,
    Synthetic,
    column_option,
    grouped,
    refuse_unused,
)


@grouped
def calibrate(
    real: Real,
    synthetic: Synthetic,
    *,
    rule: Rule,
    column: Annotated[str | None, column_option("The column of scores, if there are several.")] = None,
    synthetic_column: Annotated[str | None, column_option("Its name in SYNTHETIC, if that differs.")] = None,
    label_column: Annotated[str | None, column_option("The classes. By default: label or class.")] = None,
    marginal: Annotated[bool, typer.Option("--marginal", help="One threshold for all classes.")] = False,
    probabilities: Annotated[
        bool, typer.Option("--probabilities", help="The numbers are probabilities; score them as 1 - p.")
    ] = False,
    allow_unmatched_classes: Annotated[
        bool, typer.Option("--allow-unmatched-classes", help="Accept a class that only one file has.")
    ] = False,
    losses: Annotated[
        bool, typer.Option("--losses", help="Each row is a loss curve, under a header of lambdas.")
    ] = False,
    lambdas: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="The lambda of each column of loss curves.")
    ] = None,
    bound: Annotated[float | None, typer.Option(help="The largest possible loss.  [default: 1]")] = None,
    target: Annotated[str | None, column_option("For intervals: the column of true values.")] = None,
    band: Band,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Save it for gespi predict.")] = None,
    json: Json = False,
    files: Files,
) -> None:
    """A conformal or risk threshold from a real and a synthetic file.

    Scores measure nonconformity: the larger, the worse a label fits. With labels, each class gets its own
    threshold.
    """
    from gespi_torch.cli.deciding import calibrating, data, output
    from gespi_torch.core.levels import Levels
    from gespi_torch.files.atomic import refuse_overwriting
    from gespi_torch.files.calibration import save_calibration

    if out is not None:
        refuse_overwriting(out, real, synthetic)
    pair = data.open_all(files, rule, real=(real, column), synthetic=(synthetic, synthetic_column or column))
    levels = Levels.of(**vars(rule))
    by_class = {
        "label_column": label_column,
        "marginal": marginal,
        "probabilities": probabilities,
        "allow_unmatched_classes": allow_unmatched_classes,
    }
    if target is not None or band.columns:
        unused = {
            "column": column,
            "synthetic_column": synthetic_column,
            "losses": losses,
            "lambdas": lambdas,
        }
        refuse_unused("for intervals", bound=bound, **unused, **by_class)
        result = calibrating.interval(pair, levels, target, band.columns)
    elif losses or lambdas is not None or any(x.lambdas is not None for x in pair):
        refuse_unused("for loss curves", **by_class)
        result = calibrating.risk(pair, levels, lambdas, 1.0 if bound is None else bound)
    else:
        refuse_unused("without --losses", bound=bound)
        result = calibrating.conformal(
            pair, levels, label_column, marginal, probabilities, allow_unmatched_classes
        )
    if out is not None:
        save_calibration(out, result.saved)
    output.show(calibrating.outcome(result, pair), json)


def register(app: typer.Typer) -> None:
    app.command()(calibrate)
