"""The options that the `gespi outliers` commands share. Nothing heavy is imported here."""

import ast
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from gespi_torch.cli import SEPARATORS, SummaryRows

Listed = list[str] | None
K = Annotated[int, Option(min=1, help="Bound the chance of this many false flags in a family.")]
Train = Annotated[str | None, Option(metavar="TABLE", help="Fit the detector on this other table.")]
NTrain = Annotated[
    int | None, Option(min=2, help="Rows to fit on. By default half, up to 5,000; or all of --train.")
]
Inlier = Annotated[Listed, Option(metavar="LABEL", help="The inliers' label, if not 0. May be repeated.")]
Outlier = Annotated[Listed, Option(metavar="LABEL", help="Or else the outliers', if not 1. May be repeated.")]


@dataclass(frozen=True)
class Common:
    """The detector, and how tables are read."""

    detector: Annotated[
        str, Option(help="A scikit-learn class with score_samples, such as LocalOutlierFactor.")
    ] = "IsolationForest"
    parameter: Annotated[
        Listed, Option(metavar="NAME=VALUE", help="For the detector: n_estimators=200. May be repeated.")
    ] = None
    seed: Annotated[int | None, Option(min=0, help="By default a fresh one, which is printed.")] = None
    label: Annotated[
        str | None,
        Option("--label-column", "--label", metavar="NAME", help="It marks the outliers, and is no feature."),
    ] = None
    id_column: Annotated[str | None, Option(metavar="NAME", help="It names the rows, and is no feature.")] = (
        None
    )
    columns: Annotated[
        Listed, Option(metavar="A,B", help="The features. By default, all but labels and ids.")
    ] = None
    drop: Annotated[Listed, Option(metavar="A,B", help="Columns that are not features.")] = None
    text: Annotated[Listed, Option(metavar="A,B", help="Columns whose numbers only name categories.")] = None
    impute: Annotated[bool, Option("--impute", help="Fill a missing number with the training median.")] = (
        False
    )
    drop_missing: Annotated[
        bool, Option("--drop-missing", help="Drop and count rows with a missing or unreadable number.")
    ] = False
    header: Annotated[
        bool | None, Option("--header/--no-header", help="Whether the first row holds names.")
    ] = None
    separator: Annotated[str | None, Option(metavar="MARK", help="One of , ; | : tab space")] = None
    decimal: Annotated[str | None, Option(metavar="MARK", help="The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, Option(metavar="NAME", help="Of text that is not Unicode.")] = None
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")] = None
    summary_rows: SummaryRows = None

    def keywords(self) -> dict[str, Any]:
        """As the Python functions take them."""
        if self.impute and self.drop_missing:
            raise ValueError("Give --impute or --drop-missing, not both.")
        given = {
            key: x for key, x in vars(self).items() if key not in ("parameter", "impute", "drop_missing")
        }
        for key in ("columns", "drop", "text"):
            given[key] = [name.strip() for x in given[key] or () for name in x.split(",") if name.strip()]
        return given | {
            "parameters": dict(map(_parameter, self.parameter or ())),
            "missing": "impute" if self.impute else "drop" if self.drop_missing else "refuse",
            "separator": SEPARATORS.get(self.separator or "", self.separator),
        }


def _parameter(entry: str) -> tuple[str, Any]:
    """A value is a Python literal, or else text. Nothing is evaluated."""
    name, equals, value = (part.strip() for part in entry.partition("="))
    if not (name and equals and value):
        raise ValueError(f"--parameter is {entry!r}. Give NAME=VALUE, as in n_estimators=200.")
    try:
        return name, ast.literal_eval(value.capitalize() if value in ("true", "false", "none") else value)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return name, value
