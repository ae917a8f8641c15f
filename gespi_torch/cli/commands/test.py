"""`gespi test`."""

from dataclasses import dataclass
from typing import Annotated

import typer

from gespi_torch.cli.options import Files, Json, Real, Rule, Synthetic, column_option, grouped, refuse_unused

Column = Annotated[str | None, column_option("The column of values, if there are several.")]
Alternative = Annotated[str, typer.Option(help="greater, less or two-sided.")]
Seed = Annotated[int | None, typer.Option(min=0, help="By default a fresh one, which is printed.")]
K = Annotated[int, typer.Option(min=1, help="Bound the chance of k or more false rejections.")]
_METHODS = "holm, hochberg, bonferroni or synthbh."


@dataclass(frozen=True)
class Signs:
    """The options of the three tests that count successes."""

    alternative: Alternative = "greater"
    randomized: Annotated[bool, typer.Option("--randomized", help="Spend the level exactly.")] = False
    seed: Seed = None

    def __post_init__(self) -> None:
        if not self.randomized:
            refuse_unused("without --randomized", seed=self.seed)


@grouped
def permutation(
    real: Real,
    synthetic: Synthetic,
    *,
    rule: Rule,
    x: Annotated[str | None, column_option("The first group: a label, or a column.")] = None,
    y: Annotated[str | None, column_option("The second group.")] = None,
    column: Column = None,
    group_column: Annotated[
        str | None, column_option("Each row's group. By default: group or label.")
    ] = None,
    alternative: Annotated[str, typer.Option(help="greater (x above y), less or two-sided.")] = "greater",
    statistic: Annotated[str, typer.Option(help="welch or mean_difference.")] = "welch",
    permutations: Annotated[int, typer.Option(min=1, max=10**7)] = 9999,
    paired: Annotated[bool, typer.Option("--paired", help="Each row is a pair, in two columns.")] = False,
    seed: Seed = None,
    json: Json = False,
    files: Files,
) -> None:
    """Whether two groups differ. Give a column of values and one of groups, or a column for each group."""
    from gespi_torch.cli.deciding import data, output, testing

    pair = data.open_all(files, rule, real=(real, column), synthetic=(synthetic, column))
    settings = {"statistic": statistic, "permutations": permutations, "seed": seed}
    output.show(testing.permutation(pair, rule, (x, y), group_column, alternative, paired, settings), json)


@grouped
def binomial(
    real: Annotated[str, typer.Argument(metavar="REAL", help="A file of yes and no, or counts like 31/50.")],
    synthetic: Synthetic,
    *,
    rule: Rule,
    p: Annotated[float, typer.Option(help="The chance of success under the null.")] = 0.5,
    column: Column = None,
    success: Annotated[
        str | None, typer.Option(metavar="VALUE", help="What marks a success, if not yes or 1.")
    ] = None,
    signs: Signs,
    json: Json = False,
    files: Files,
) -> None:
    """Whether the chance of success is above p."""
    from gespi_torch.cli.deciding import output, testing

    given = {"real": real, "synthetic": synthetic}
    output.show(testing.binomial(given, column, success, files, rule, p, vars(signs)), json)


@grouped
def win_rate(
    real: Real,
    synthetic: Synthetic,
    *,
    rule: Rule,
    a: Annotated[str | None, column_option("The column of the first model's scores.")] = None,
    b: Annotated[str | None, column_option("The column of the second's.")] = None,
    signs: Signs,
    json: Json = False,
    files: Files,
) -> None:
    """Whether model a wins more often than model b. Give a row a question and a column a model."""
    from gespi_torch.cli.deciding import data, output, testing

    pair = data.open_all(files, rule, real=(real, None), synthetic=(synthetic, None))
    output.show(testing.win_rate(pair, rule, (a, b), vars(signs)), json)


@grouped
def median(
    real: Real,
    synthetic: Synthetic,
    *,
    rule: Rule,
    median: Annotated[float, typer.Option(help="The median under the null.")] = 0,
    column: Column = None,
    signs: Signs,
    json: Json = False,
    files: Files,
) -> None:
    """Whether the median is above a value."""
    from gespi_torch.cli.deciding import data, output, testing

    pair = data.open_all(files, rule, real=(real, column), synthetic=(synthetic, column))
    output.show(testing.median(pair, rule, median, vars(signs)), json)


@grouped
def outlier(
    real: Annotated[str, typer.Argument(metavar="REAL", help="Scores of known inliers.")],
    synthetic: Annotated[str, typer.Argument(metavar="SYNTHETIC", help="Scores that may include outliers.")],
    test: Annotated[str, typer.Argument(metavar="TEST", help="The scores to judge.")],
    *,
    rule: Rule,
    column: Column = None,
    trim: Annotated[float, typer.Option(help="The share of SYNTHETIC to drop from the top.")] = 0,
    method: Annotated[str | None, typer.Option(help=f"Judge the points as one family: {_METHODS}")] = None,
    k: K = 1,
    json: Json = False,
    files: Files,
) -> None:
    """Which points are outliers. The larger a score, the stranger the point."""
    from gespi_torch.cli.deciding import data, output, testing

    three = data.open_all(
        files, rule, real=(real, column), synthetic=(synthetic, column), test=(test, column)
    )
    output.show(testing.outlier(three, rule, {"trim": trim, "method": method, "k": k}), json)


@grouped
def multiple(
    real: Annotated[str, typer.Argument(metavar="REAL", help="P-values from the real data.")],
    pooled: Annotated[
        str | None,
        typer.Argument(
            metavar="[POOLED]",
            help="P-values from the real and synthetic data together. Leave it out if REAL has both.",
        ),
    ] = None,
    *,
    rule: Rule,
    column: Annotated[str | None, column_option("The real p-values. By default: p_real.")] = None,
    pooled_column: Annotated[str | None, column_option("The pooled ones. By default: p_pooled.")] = None,
    method: Annotated[str, typer.Option(help=_METHODS)] = "holm",
    k: K = 1,
    json: Json = False,
    files: Files,
) -> None:
    """Which of many hypotheses to reject, from their p-values."""
    from gespi_torch.cli.deciding import data, output, testing

    if pooled is None:
        opened = data.open_all(files, rule, real=(real, None))
    else:
        opened = data.open_all(files, rule, real=(real, column), pooled=(pooled, pooled_column or column))
    output.show(testing.multiple(opened, rule, (column, pooled_column), method, k), json)


def register(app: typer.Typer) -> None:
    tests = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    for command in (permutation, binomial, win_rate, median, outlier, multiple):
        tests.command()(command)
    app.add_typer(tests, name="test", help="A hypothesis test on a real and a synthetic file.")
