"""`gespi scan`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from gespi_torch.cli.commands.run import AnyProvenance

Classes = list[str] | None


def scan(
    real: Annotated[Path, Argument(metavar="REAL", help="Head scores of real images, from gespi heads.")],
    synthetic: Annotated[Path, Argument(metavar="SYNTHETIC", help="Head scores of synthetic images.")],
    x: Annotated[list[str], Option(metavar="CLASSES", help="The first group's classes, between commas.")],
    y: Annotated[
        list[str],
        Option(metavar="CLASSES", help="The second group's. The same as --x splits them at random."),
    ],
    alpha: Annotated[float, Option(help="The level to aim at.")],
    epsilon: Annotated[float, Option(help="The most that the synthetic data may add to the error.")],
    head: Annotated[
        list[str] | None, Option(metavar="L22H6", help="Test only these heads. By default, scan them all.")
    ] = None,
    concept: Annotated[str | None, Option(help="Which concept, if the files have several.")] = None,
    n: Annotated[int | None, Option(min=1, help="Draw so many real images a group. By default, all.")] = None,
    n_synthetic: Annotated[int | None, Option(min=0, help="Likewise for the synthetic images.")] = None,
    synthetic_x: Annotated[Classes, Option(metavar="CLASSES", help="If they differ from --x.")] = None,
    synthetic_y: Annotated[Classes, Option(metavar="CLASSES", help="If they differ from --y.")] = None,
    step_down: Annotated[
        bool, Option("--step-down", help="Step-down max-T: finds at least as many, under the same guarantee.")
    ] = False,
    strata: Annotated[
        str | None,
        Option(
            metavar="TABLE",
            help="Permute only within strata, such as backgrounds: a table of the real images' ids and "
            "strata, or 'folders' for the folders inside each class's.",
        ),
    ] = None,
    synthetic_strata: Annotated[
        str | None, Option(metavar="TABLE", help="Likewise. By default these are one further stratum.")
    ] = None,
    strata_column: Annotated[str | None, Option(metavar="NAME", help="The tables' column of strata.")] = None,
    alternative: Annotated[str, Option(help="greater (x lies above y), less or two-sided.")] = "greater",
    statistic: Annotated[str, Option(help="welch or mean_difference.")] = "welch",
    permutations: Annotated[int, Option(min=1)] = 9999,
    guardrails: Annotated[str, Option(help="two-sided or one-sided.")] = "two-sided",
    seed: Annotated[int | None, Option(min=0, help="By default a fresh one, which is printed.")] = None,
    device: Annotated[str, Option(help="auto, cpu, cuda or cuda:N.")] = "cpu",
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Gets heads.csv, heads.json, heads.png and heads.pdf.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    allow_different_provenance: AnyProvenance = False,
) -> None:
    """Test which attention heads tell two groups of images apart, with the family-wise error controlled."""
    import json

    from gespi_torch.cli.deciding import scanning
    from gespi_torch.core.devices import choose_device
    from gespi_torch.core.random import choose_seed
    from gespi_torch.core.text import printable, show
    from gespi_torch.procedures.permutation import permutation_scan
    from gespi_torch.report.heads import Scan, head_numbers
    from gespi_torch.report.tables import as_text

    if strata is None and (synthetic_strata or strata_column):
        raise ValueError("--synthetic-strata and --strata-column go with --strata. Give that too.")
    seed, chosen = choose_seed(seed), choose_device(device)
    file, extra_file = scanning.head_scores(real, synthetic, allow_different_provenance)
    if concept is None and len(file.details["concepts"]) == 1:
        concept = str(file.details["concepts"][0])
    heads = scanning.heads_to_test(head, file, extra_file)
    choice = scanning.Choice(concept, heads, seed, strata_column)
    own = choice.side(real, file, x, y, n, "--n", strata)
    extra = choice.side(
        synthetic, extra_file, synthetic_x or own.x, synthetic_y or own.y, n_synthetic, "--n-synthetic",
        synthetic_strata,
    )  # fmt: skip
    decision = permutation_scan(
        own.groups(chosen), extra.groups(chosen), alpha=alpha, epsilon=epsilon, guardrails=guardrails,
        permutations=permutations, alternative=alternative, statistic=statistic, seed=seed,
        step_down=step_down, strata=None if strata is None else (own.strata, extra.strata),
    )  # fmt: skip

    layers, per_layer = file.scores.shape[2:]
    tested = None if heads is None else head_numbers(own.names, per_layer)
    result = Scan(decision, layers, per_layer, tested, own.groups(), asked=bool(head))
    measure, model = file.provenance.get("measure", "absolute"), file.details.get("model")
    record: dict[str, Any] = decision.to_dict() | {
        "concept": concept, "x": own.x, "y": own.y, "alternative": alternative, "statistic": statistic,
        "permutations": permutations, "n": own.sizes, "n_synthetic": extra.sizes, "model": model,
        "measure": measure, "step_down": step_down, "strata": own.counts() if strata else None,
        "read": scanning.read(own, extra), "heads": result.rows(),
    }  # fmt: skip
    text = json.dumps(record, allow_nan=False)
    ways = ["step-down"] * step_down + [f"within {len(own.counts())} strata"] * bool(strata)
    lines = [
        f"Concept: {concept} ({', '.join([measure, *ways])})",
        f"x: {', '.join(own.x)} ({own.sizes[0]:,} real, {extra.sizes[0]:,} synthetic)",
        f"y: {', '.join(own.y)} ({own.sizes[1]:,} real, {extra.sizes[1]:,} synthetic)",
    ]
    title = printable("\n".join(lines if model is None else [f"Model: {model}", *lines]))
    if out is not None:
        result.write(out, text, title)
    if as_json:
        print(text)
    else:
        read = printable("\n".join(map(str, [*own.accounts, *extra.accounts])))
        show(read, title, as_text(result.grid()), str(decision))


def register(app: typer.Typer) -> None:
    app.command()(scan)
