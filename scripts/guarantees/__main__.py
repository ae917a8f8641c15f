"""Measure every case, and rewrite the tables of docs/validity.md."""

import argparse
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from . import hypotheses, sets
from .measure import SETTINGS, Case, holds, measure

PAGE = Path(__file__).parents[2] / "docs" / "validity.md"
MARK = "<!-- scripts/validity writes everything below. -->"


def table(title: str, lead: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"## {title}", "", lead, "", *lines])


def label(case: Case) -> str:
    return case.name.replace(case.procedure, f"`{case.procedure}`", 1)


def error_row(case: Case, trials: int, broken: list[str]) -> list[str]:
    errors = {setting: measure(case, "error", setting, trials) for setting in SETTINGS}
    broken += [f"{case.name} ({setting})" for setting, runs in errors.items() if not holds(runs["gespi"])]
    shown = errors["matching"]["only_real"], *(runs["gespi"] for runs in errors.values())
    pooled, se = errors["hostile"]["pooled"].mean, max(x.se for x in shown)
    return [label(case), *(f"{x.mean:.3f}" for x in shown), f"{se:.4f}", f"{pooled:.3f}"]


def gain_row(case: Case, trials: int) -> list[str]:
    gains = [measure(case, "gain", setting, trials) for setting in SETTINGS]
    shown = gains[0]["only_real"], *(runs["gespi"] for runs in gains)
    return [label(case), *(f"{x.mean:.3f}" for x in shown), f"{max(x.se for x in shown):.4f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/validity", description=__doc__)
    parser.add_argument("--trials", type=int, default=20_000)
    trials = parser.parse_args().trials
    cases = [*hypotheses.CASES, *sets.CASES]
    if trials < 100:
        parser.error("--trials must be 100 or more.")
    broken: list[str] = []
    columns = ["Procedure", "Real data alone", *(x.capitalize() for x in SETTINGS), "Largest SE"]
    fewer = "; ".join(f"{label(case)}: {trials // case.cost:,}" for case in cases if case.cost > 1)
    tables = [
        table(
            "What is guaranteed",
            "No guarantee of the rule assumes anything about the synthetic data.",
            ["Procedure", "At most alpha + epsilon", "Assumptions"],
            ([label(case), case.bounds, case.assumes] for case in cases),
        ),
        table(
            "Measured error",
            f"Means of {trials:,} trials ({fewer}). The last column has no guardrail.",
            [*columns, "Pooled, hostile"],
            (error_row(case, trials, broken) for case in cases),
        ),
        table(
            "A confounder",
            "Three quarters of x and one quarter of y come from a source that scores two standard deviations "
            "higher. Within each source the groups do not differ, so every rejection is false. The plain "
            "test mistakes the source for an effect, and no guardrail mends a real test that is invalid.",
            [*columns, "Pooled, hostile"],
            (error_row(case, trials, []) for case in (hypotheses.STRATIFIED, hypotheses.UNSTRATIFIED)),
        ),
        table(
            "Power of the tests",
            "The share of false nulls rejected. Higher is better.",
            columns,
            (gain_row(case, trials) for case in hypotheses.CASES),
        ),
        table(
            "Size of the sets",
            "The mean threshold, or the mean length of an interval. Lower is bolder.",
            columns,
            (gain_row(case, trials) for case in sets.CASES),
        ),
    ]
    introduction = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    PAGE.write_text(introduction + "\n\n".join([MARK, *tables]) + "\n", encoding="utf-8")
    print(*tables, sep="\n\n")
    if broken:
        sys.exit(f"The error is above alpha + epsilon for: {'; '.join(broken)}.")


if __name__ == "__main__":
    main()
