"""`gespi report`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gespi_torch.core.text import printable, show

if TYPE_CHECKING:
    from gespi_torch.runs.record import Record


def publish(folder: Path, record: "Record") -> None:
    """Merge the blocks, write the report and print the table."""
    from gespi_torch.report.tables import print_summary
    from gespi_torch.report.write import write_report
    from gespi_torch.runs.merge import merge

    merged = merge(folder, record)
    if not merged.points:
        raise ValueError(f"{folder} has no finished block. {merged.notice}")
    title = record.settings["title"] or f"{Path(record.study_file).stem}: {_subject(record)}"
    write_report(folder, merged.points, title=title, settings=_settings(record), notice=merged.notice)
    if sentences := record.what_was_read():
        show(printable("\n".join(sentences)) + "\n")
    print_summary(merged.points)
    if merged.notice:
        show(printable(merged.notice))
    logging.getLogger("gespi_torch").info("Wrote %s and %s.", folder / "summary.csv", folder / "report.html")


def _subject(record: "Record") -> str:
    if record.settings["kind"] == "python":
        return str(record.settings["study"]).rpartition(":")[2]
    return f"{record.settings['kind']} study"


def _settings(record: "Record") -> dict[str, Any]:
    """Those that the page lists."""
    settings = {key: value for key, value in record.settings.items() if key != "title"}
    prefix = "options." if record.settings["kind"] == "python" else ""
    settings |= {f"{prefix}{key}": values for key, values in record.sweep.items()}
    settings |= {"trials": record.trials, "precision": record.precision, "seed": record.seed}
    settings |= {f"read, {role}": " ".join(record.what_was_read(role)) for role in record.accounts}
    return {key: value for key, value in settings.items() if value is not None}


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of gespi run or gespi submit.")],
) -> None:
    """Merge a run's finished blocks into summary.csv and report.html, and say what is missing."""
    from gespi_torch.runs.record import Record

    publish(folder, Record.read(folder))


def register(app: typer.Typer) -> None:
    app.command()(report)
