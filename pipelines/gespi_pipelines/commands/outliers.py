"""`gespi outliers`."""

import json
import logging
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from gespi_pipelines.outliers import options
from gespi_torch.cli import Json, Rule, grouped
from gespi_torch.core import printable

logger = logging.getLogger("gespi_torch")
_LISTED = 20


def flag(
    inliers: Annotated[str, Argument(metavar="INLIERS", help="A table of a few rows known to be inliers.")],
    reference: Annotated[
        str, Argument(metavar="REFERENCE", help="Many further rows, which may hold outliers.")
    ],
    new: Annotated[str, Argument(metavar="NEW", help="The rows to judge.")],
    rule: Rule,
    out: Annotated[
        Path | None,
        Option(metavar="FILE.csv", help="Gets every new row, with its score, flags and p-values."),
    ] = None,
    trim: Annotated[float, Option(help="The share of the reference set to drop as suspect.")] = 0,
    method: Annotated[
        str | None, Option(help="hochberg, holm or bonferroni, to bound the chance of any false flag.")
    ] = None,
    batch_size: Annotated[
        int | None, Option(min=1, help="Make each run of so many rows a family, by default Hochberg's.")
    ] = None,
    k: options.K = 1,
    as_json: Json = False,
    train: options.Train = None,
    n_train: options.NTrain = None,
    *,
    common: options.Common,
) -> None:
    """Flag the outliers of a new table, given a few clean rows and many unchecked ones."""
    from gespi_pipelines.outliers import flag_outliers
    from gespi_pipelines.outliers.spreadsheet import as_csv
    from gespi_torch.core import show
    from gespi_torch.files import refuse_overwriting, write_atomically

    if out is not None:
        refuse_overwriting(out, inliers, reference, new, *filter(None, [train]))
        if out.suffix.lower() != ".csv":
            raise ValueError(f"--out is {out}, and will be CSV. End its name with .csv.")
    flags = flag_outliers(
        inliers, reference, new, trim=trim, method=method, k=k, batch_size=batch_size, train=train,
        n_train=n_train, **vars(rule), **common.keywords(),
    )  # fmt: skip
    if out is not None:
        write_atomically(out, as_csv(flags.frame))
        logger.info("Wrote %s.", out)
    if as_json:
        scores = [x if abs(x) < float("inf") else str(x) for x in flags.scores.tolist()]
        fields = flags.decision.to_dict() | {"ids": flags.ids, "scores": scores, "read": flags.read}
        print(json.dumps(fields, allow_nan=False))
        return
    found = flags.frame[flags.frame["gespi"]].sort_values("score", ascending=False, kind="stable")
    lines = [
        f"{len(found):,} of {len(flags.ids):,} rows are flagged"
        + (", strangest first:" if len(found) else ".")
    ]
    for place, row, score in found[["row", "score"]].head(_LISTED).itertuples():
        name = "" if flags.ids[place] == str(row) else f" ({flags.ids[place]!r})"
        lines.append(f"  row {row}{name}: score {score:.4g}")
    if len(found) > _LISTED:
        lines.append(f"  and {len(found) - _LISTED:,} more; --out and --json have them all")
    show(printable("\n".join(lines)), _what_was_read(flags.read), printable(str(flags)))


def _what_was_read(read: dict[str, dict[str, Any]]) -> str:
    from gespi_torch.files import Account

    return printable("\n".join(str(Account.from_dict(fields)) for fields in read.values()))


def scores(
    table: Annotated[str, Argument(metavar="TABLE", help="A row an item; for a study, with labels.")],
    out: Annotated[Path, Option(metavar="FILE", help="The score file to write.")],
    train: options.Train = None,
    n_train: options.NTrain = None,
    contamination: Annotated[
        float | None, Option(help="The share of outliers among the rows fitted on. By default, as they come.")
    ] = None,
    inlier: options.Inlier = None,
    outlier: options.Outlier = None,
    *,
    common: options.Common,
) -> None:
    """Fit a detector on some rows of a table, and write the others' scores for gespi run."""
    from gespi_pipelines.outliers import score_table

    keywords: dict[str, Any] = common.keywords() | {"inlier": inlier, "outlier": outlier}
    file = score_table(table, out=out, train=train, n_train=n_train, contamination=contamination, **keywords)
    outliers = "with no labels" if file.labels is None else f"{int(file.labels.sum()):,} of them outliers"
    fit = f"{file.provenance['detector']} was fitted on {file.details['n_train']:,} others"
    print(_what_was_read(file.details["read"]))
    print(printable(f"{out}: scores of {len(file.ids):,} rows, {outliers}."))
    print(printable(f"{fit}, with seed {file.provenance['seed']}."))


def study(
    table: Annotated[str, Argument(metavar="TABLE", help="A row an item, with its label.")],
    out: Annotated[Path, Option(metavar="DIR", help="Gets summary.csv, report.html and the ROC curves.")],
    n: Annotated[int, Option(min=1, help="Clean inliers.")],
    rule: Rule,
    n_synthetic: Annotated[int, Option(min=0, help="Rows of the reference set, before trimming.")] = 2500,
    n_train: Annotated[int, Option(min=2, help="Rows to fit on.")] = 5000,
    contamination: Annotated[float, Option(help="The share of outliers in both of those.")] = 0.05,
    trim: Annotated[
        list[float] | None, Option(help="The share of the reference set to drop; 0.025. May be repeated.")
    ] = None,
    n_test: Annotated[int, Option(min=1, help="Rows to judge.")] = 1000,
    test_contamination: Annotated[float, Option(help="The share of outliers among them.")] = 0.05,
    batch_size: Annotated[int | None, Option(min=1, help="Test them in families of this size.")] = None,
    method: Annotated[str, Option(help="For families: hochberg, holm or bonferroni.")] = "hochberg",
    k: options.K = 1,
    trials: Annotated[int, Option(min=1, help="Each fits the detector anew.")] = 100,
    inlier: options.Inlier = None,
    outlier: options.Outlier = None,
    *,
    common: options.Common,
) -> None:
    """Run the paper's experiment on a labelled table: each method's error, power and ROC curve."""
    from gespi_pipelines.outliers import roc_curves, study_table
    from gespi_pipelines.outliers.roc import FILES, alphas_around, power_at, write_roc
    from gespi_torch.core import Levels, show
    from gespi_torch.files import refuse_overwriting
    from gespi_torch.report import print_summary, write_report

    if out.is_file() or (out / "run.json").exists():
        raise ValueError(f"{out} is a file, or holds a run of gespi run. Give --out another folder.")
    for name in ("summary.csv", "report.html", *FILES):
        refuse_overwriting(out / name, table)
    alpha = rule.alpha
    run = study_table(
        table, n=n, alpha=[alpha, *alphas_around(Levels.of(**vars(rule)))], epsilon=rule.epsilon,
        guardrails=rule.guardrails, n_synthetic=n_synthetic, n_train=n_train, contamination=contamination,
        trim=trim or 0.025, n_test=n_test, test_contamination=test_contamination, batch_size=batch_size,
        method=method, k=k, trials=trials, inlier=inlier, outlier=outlier, **common.keywords(),
    )  # fmt: skip
    points = [
        ({key: x for key, x in point.items() if key != "alpha"}, results)
        for point, results in run.points
        if point["alpha"] == alpha
    ]
    settings = run.settings | {"alpha": alpha, "trim": trim or 0.025, "trials": trials, "seed": run.seed}
    write_report(out, points, title=f"Outliers of {Path(table).name}", settings=settings)
    print(printable(run.settings["read"]))
    print_summary(points)
    if ("gespi", "power") in run:
        curves = roc_curves(run)
        write_roc(out, curves)
        show(f"\n{power_at(curves, alpha)}")
    else:
        for name in FILES:  # an earlier study's would mislead
            (out / name).unlink(missing_ok=True)
    logger.info("Wrote %s and the files beside it, with seed %d.", out / "report.html", run.seed)


def roc(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="A run of an outlier study file that sweeps alpha.")
    ],
    at: Annotated[
        list[float] | None,
        Option(metavar="ERROR", min=0, max=1, help="Compare power here. By default, at the middle alpha."),
    ] = None,
) -> None:
    """Add power against measured error to a run's folder, as roc.csv, roc.png and roc.pdf."""
    from gespi_pipelines.outliers.roc import power_at, roc_curves, write_roc
    from gespi_torch.core import show

    curves = roc_curves(folder)
    write_roc(folder, curves)
    show(*(power_at(curves, x) for x in at or [curves["alpha"].quantile(0.5, interpolation="lower")]))
    logger.info("Wrote %s and the files beside it.", folder / "roc.png")


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        no_args_is_help=True, rich_markup_mode=None, help="Outliers among the rows of a table."
    )
    for command in (flag, scores, study, roc):
        group.command()(grouped(command))
    app.add_typer(group, name="outliers")
