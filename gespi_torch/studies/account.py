"""What a simulation did, in words."""

from collections.abc import Mapping
from typing import Any

from gespi_torch.core.text import printable
from gespi_torch.studies.base import BuiltInStudy
from gespi_torch.studies.collect import Key
from gespi_torch.studies.tally import Tally

_GUARDRAILS = {
    "two-sided": "GESPI is held between only_real and the guardrail",
    "one-sided": "GESPI is held by the guardrail alone",
}


def about(study: Any, setting: Any) -> dict[str, Any]:
    """What a study says of itself, as JSON values. `setting` is the study, or its levels in a sweep."""
    said: dict[str, Any] = {"study": type(study).__name__}
    if isinstance(question := getattr(study, "question", None), str):
        said["question"] = question
    if isinstance(study, BuiltInStudy):  # in a user's study, these names could mean anything
        said |= {"n": study.n, "n_synthetic": study.n_synthetic, "guardrails": setting.guardrails}
        if family_size := getattr(study, "family_size", None):
            said["family_size"] = family_size
    return said


def opening(fields: Mapping[str, Any]) -> list[str]:
    """The lines above the table. `fields` are those of `Results.to_dict`."""
    study = f" of {fields['study']}" if "study" in fields else ""
    lines = [f"{fields['trials']:,} trials{study} on {fields['device']}, seed {fields['seed']}"]
    if "question" in fields:
        lines.append(f"Question of each trial: {fields['question']}")
    if data := _data(fields):
        lines.append(f"Data of each trial: {', '.join(data)}.")
    settings = [f"{name} = {fields[name]:g}" for name in ("alpha", "epsilon", "precision") if name in fields]
    if settings:
        held = f"; {_GUARDRAILS[fields['guardrails']]}" if "guardrails" in fields else ""
        lines.append(f"Settings: {', '.join(settings)}{held}.")
    return [printable(line) for line in lines]


def _data(fields: Mapping[str, Any]) -> list[str]:
    data = []
    if "n" in fields:
        data += [f"n = {fields['n']:,} real", f"N = {fields['n_synthetic']:,} synthetic"]
    if "family_size" in fields:
        data.append(f"a family of {fields['family_size']:,}")
    if fields["group_count"] > 1:
        data.append(f"{fields['group_count']:,} groups")
    return data


def aligned(table: list[list[str]], names: int) -> list[str]:
    """A line a row. The first `names` columns are set to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    forms = [f"{'<' if index < names else '>'}{width}" for index, width in enumerate(widths)]
    return ["  " + "  ".join(map(format, row, forms)) for row in table]


def lacking(tallies: Mapping[Key, Tally]) -> str | None:
    """The figures that blocks of version 1 cannot give, if there are such blocks."""
    old = {key: tally for key, tally in tallies.items() if tally.powers is None}
    if not old:
        return None
    binned = dict.fromkeys(metric for (_, metric), tally in old.items() if tally.first_sums)
    also = f", nor sd_se for {', '.join(binned)} where there are over 4,096 values" if binned else ""
    return (
        "This run holds blocks of version 1, which cannot give paired differences or ratios of spreads"
        f"{also}. For these, run the study again in a new folder."
    )
