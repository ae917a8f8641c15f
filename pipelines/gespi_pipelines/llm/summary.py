"""Judged answers and pairs as tables, for people to read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from gespi_pipelines.llm.judging import ABSENT, UNKNOWN
from gespi_pipelines.llm.voting import majority_vote, samples
from gespi_torch import ScoreFile
from gespi_torch.files import Account, listed


def accounts(records: Sequence[Mapping[str, Any]]) -> list[str]:
    """A line for each file that was read: its rows, its producer, and what each field was taken for."""
    lines = []
    for record in records:
        extent = str(replace(Account.from_dict(record), columns=())).removesuffix(".")
        notes = [record["producer"], record["filter"] and f"filter {record['filter']!r}"]
        known = f" ({', '.join(filter(None, notes))})" if any(notes) else ""
        roles = ", ".join(f"{role} from {listed(names)}" for role, names in record["fields"].items())
        lines.append(f"{extent}{known}: {roles}.")
    return list(dict.fromkeys(lines))


def summary(judged: Mapping[str, ScoreFile]) -> str:
    """A line a model. `mean` is over the questions' shares of right answers; the counts are of answers."""
    rows = []
    for name, file in judged.items():
        votes, details = file.extras["votes"], file.details
        counts = (votes != ABSENT).sum(1)
        fewest, most = samples(file), int(counts.max())
        row = {
            "model": name,
            "questions": len(counts),
            "samples": fewest if fewest == most else f"{fewest} to {most}",
            "mean": f"{(file.scores.sum(1) / counts).mean():.3f}",
            "vote": "-" if (votes == UNKNOWN).any() else f"{majority_vote(file).mean():.3f}",
            "unfinished": details["unfinished"],
            "timed out": details["timed_out"],
        }
        rows.append(row | ({"overruled": details["overruled"]} if file.provenance["judge"] else {}))
    header = list(dict.fromkeys(key for row in rows for key in row))
    lines = [header, *([str(row.get(key, "-")) for key in header] for row in rows)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join("  ".join([x[0].ljust(first), *map(str.rjust, x[1:], widths)]) for x in lines)


def side_names(pair: ScoreFile) -> list[str]:
    return [f"{x} (K = {k})" for x, k in zip(pair.provenance["models"], pair.provenance["k"], strict=True)]


def pair_table(pair: ScoreFile) -> pd.DataFrame:
    table = pd.DataFrame(pair.scores.numpy(), columns=side_names(pair))
    table.insert(0, "id", pair.ids)
    return table
