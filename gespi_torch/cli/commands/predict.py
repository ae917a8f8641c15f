"""`gespi predict`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from gespi_torch.cli.options import Band, Files, Json, column_option, grouped, refuse_unused


@grouped
def predict(
    calibration: Annotated[str, typer.Argument(metavar="CALIBRATION", help="From gespi calibrate --out.")],
    new: Annotated[
        str, typer.Argument(metavar="NEW", help="The new items: a file, or - for standard input.")
    ],
    *,
    column: Annotated[str | None, column_option("The column of scores, if there are several.")] = None,
    label_column: Annotated[str | None, column_option("The classes. By default: label or class.")] = None,
    sets: Annotated[bool, typer.Option("--sets", help="Each column of numbers is a class.")] = False,
    seed: Annotated[int | None, typer.Option(help="Repeats the draws of an APS or RAPS calibration.")] = None,
    band: Band,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write here instead of printing.")] = None,
    json: Json = False,
    files: Files,
) -> None:
    """Prediction sets or intervals for new items, as CSV."""
    from gespi_torch.cli.deciding import data, output, predicting
    from gespi_torch.files.atomic import refuse_overwriting, write_atomically
    from gespi_torch.files.calibration import load_calibration

    if out is not None:
        refuse_overwriting(out, calibration, new)
    data.refuse_two_pipes(calibration, new)
    saved, items = load_calibration(calibration), data.Data("new", new, column, files)
    data.check_provenance(files, calibration=saved.provenance, new=items.provenance)
    if saved.score == "lac":
        refuse_unused("for a calibration that draws nothing", seed=seed)
    if band.columns or saved.kind == "interval":
        refuse_unused("for intervals", column=column, label_column=label_column, sets=sets)
        result = predicting.intervals(saved, items, band.columns)
    else:
        result = predicting.sets(saved, items, label_column, sets, seed)
    logging.getLogger("gespi_torch").info("%s", items.account())
    as_json = json or (out is not None and out.suffix.lower() == ".json")
    text = predicting.as_json(saved, items, result) if as_json else predicting.as_csv(result)
    if out is None:
        output.emit(text)
    else:
        # Without the mark, Excel reads UTF-8 as a code page.
        write_atomically(out, f"{text}\n".encode("utf-8" if text.isascii() else "utf-8-sig"))


def register(app: typer.Typer) -> None:
    app.command()(predict)
