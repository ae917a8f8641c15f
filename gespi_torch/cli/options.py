"""The options that `calibrate`, `predict` and `test` share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

Real = Annotated[str, typer.Argument(metavar="REAL", help="The real data: a file, or - for standard input.")]
Synthetic = Annotated[str, typer.Argument(metavar="SYNTHETIC", help="The synthetic data.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
SummaryRows = Annotated[
    str | None, typer.Option(metavar="drop|keep", help="For rows of totals or means at a table's edge.")
]
SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


def column_option(meaning: str) -> Any:
    return typer.Option(metavar="NAME", help=meaning)


@dataclass(frozen=True)
class Rule:
    alpha: Annotated[float, typer.Option(help="The error level aimed at, such as 0.05.")]
    epsilon: Annotated[float, typer.Option(help="The most that bad synthetic data may add to it.")]
    guardrails: Annotated[str, typer.Option(help="two-sided or one-sided.")] = "two-sided"


@dataclass(frozen=True)
class Files:
    drop_missing: Annotated[
        bool, typer.Option("--drop-missing", help="Drop and count rows with an empty or unreadable cell.")
    ] = False
    header: Annotated[
        bool | None, typer.Option("--header/--no-header", help="Whether the first row holds names.")
    ] = None
    decimal: Annotated[str | None, typer.Option(metavar="MARK", help="The decimal mark: . or ,")] = None
    separator: Annotated[str | None, typer.Option(metavar="MARK", help="One of , ; | : tab space")] = None
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of text that is not Unicode, such as cp1250.")
    ] = None
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")] = None
    summary_rows: SummaryRows = None
    allow_different_provenance: Annotated[
        bool, typer.Option("--allow-different-provenance", help="Accept scores that were made differently.")
    ] = False


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Shows typer the fields of each dataclass parameter as options, and hands the command the dataclass."""
    own = inspect.signature(command).parameters
    groups = {name: x.annotation for name, x in own.items() if dataclasses.is_dataclass(x.annotation)}
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}  # type: ignore[arg-type]
    flat = [x for name in own for x in (fields[name].values() if name in groups else [own[name]])]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        built = {name: own[name].annotation(**{x: given.pop(x) for x in fields[name]}) for name in groups}
        command(**given, **built)

    run.__annotations__ = {x.name: x.annotation for x in flat}
    vars(run)["__signature__"] = inspect.Signature([x.replace(kind=x.KEYWORD_ONLY) for x in flat])
    return run


@dataclass(frozen=True)
class Band:
    """A regression model's output."""

    prediction: Annotated[str | None, column_option("For intervals: the column of predictions.")] = None
    lower: Annotated[str | None, column_option("For intervals: the column of lower quantiles.")] = None
    upper: Annotated[str | None, column_option("For intervals: the column of upper quantiles.")] = None

    @property
    def columns(self) -> list[str]:
        if (self.lower is None) != (self.upper is None) or None not in (self.prediction, self.lower):
            raise ValueError("Give either --prediction, or both --lower and --upper.")
        return [name for name in (self.prediction, self.lower, self.upper) if name is not None]


def refuse_unused(reason: str, **given: Any) -> None:
    """An option that would be ignored is a misunderstanding, so it is an error."""
    for name, value in given.items():
        if value is not None and value is not False:
            raise ValueError(f"--{name.replace('_', '-')} has no meaning {reason}. Leave it out.")
