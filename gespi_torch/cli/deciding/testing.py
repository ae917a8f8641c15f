"""The tests on samples."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gespi_torch.cli.deciding.data import open_all
from gespi_torch.cli.deciding.output import Outcome, sizes
from gespi_torch.cli.options import Files, Rule, refuse_unused
from gespi_torch.files import groups, p_values
from gespi_torch.files.data import Data
from gespi_torch.files.groups import Names
from gespi_torch.files.outlier_marks import marks_column, unmarked
from gespi_torch.files.successes import count_successes
from gespi_torch.procedures.binomial import binomial_test
from gespi_torch.procedures.median import median_test
from gespi_torch.procedures.multiple import multiple_test
from gespi_torch.procedures.outlier import outlier_test
from gespi_torch.procedures.permutation import permutation_test
from gespi_torch.procedures.win_rate import win_rate_test

_RELATIONS = {"greater": "above", "less": "below", "two-sided": "different from"}
_COUNTS = re.compile(r"(\d{1,15}) ?/ ?(\d{1,15})")


def _called(names: Names) -> list[str]:
    places = ("the first column", "the second column")
    return [place if name is None else repr(name) for name, place in zip(names, places, strict=True)]


def permutation(
    pair: Sequence[Data],
    rule: Rule,
    asked: Names,
    group: str | None,
    alternative: str,
    paired: bool,
    settings: dict[str, Any],
) -> Outcome:
    samples = []
    names = asked
    directed = alternative != "two-sided"
    for data in pair:
        if paired:
            refuse_unused("for pairs, which stand in two columns", column=data.column, group_column=group)
            sample, names = groups.pairs(data, names, "xy", directed, finite=True)
        else:
            sample, names = groups.unpaired(data, names, group, directed, others=None not in asked)
        samples.append(sample)
    decision = permutation_test(
        samples[0], samples[1], alternative=alternative, paired=paired, **vars(rule), **settings
    )
    x, y = _called(names)
    counts = [[len(side) for side in sample] for sample in samples]
    real, synthetic = (f"{a:,} + {b:,}" for a, b in counts)
    title = f"Is {x} {_RELATIONS[alternative]} {y}? From {real} real and {synthetic} synthetic points."
    more = {"x": names[0], "y": names[1], "group_sizes": {"real": counts[0], "synthetic": counts[1]}}
    return Outcome(decision, title, pair, list(map(sum, counts)), more)


def win_rate(pair: Sequence[Data], rule: Rule, names: Names, signs: dict[str, Any]) -> Outcome:
    samples = []
    for data in pair:
        sample, names = groups.pairs(data, names, "ab", signs["alternative"] != "two-sided", finite=False)
        samples.append(sample)
    decision = win_rate_test(samples[0], samples[1], **vars(rule), **signs)
    tallies = {
        data.role: {"wins": int((a > b).sum()), "losses": int((a < b).sum()), "ties": int((a == b).sum())}
        for data, (a, b) in zip(pair, samples, strict=True)
    }
    a, b = _called(names)
    title = f"Is the win rate of {a} {_RELATIONS[signs['alternative']]} that of {b}?"
    for role, tally in tallies.items():
        title += f" {role.title()}: {', '.join(f'{count:,} {name}' for name, count in tally.items())}."
    more = {"a": names[0], "b": names[1], "outcomes": tallies}
    return Outcome(decision, title, pair, [len(first) for first, _ in samples], more)


def median(pair: Sequence[Data], rule: Rule, null: float, signs: dict[str, Any]) -> Outcome:
    samples = [data.sample() for data in pair]
    decision = median_test(samples[0], samples[1], median=null, **vars(rule), **signs)
    counts = list(map(len, samples))
    title = f"Is the median {_RELATIONS[signs['alternative']]} {null:g}? From {sizes(counts, 'points')}."
    return Outcome(decision, title, pair, counts)


def binomial(
    given: dict[str, str],
    column: str | None,
    success: str | None,
    files: Files,
    rule: Rule,
    p: float,
    signs: dict[str, Any],
) -> Outcome:
    """`given` has, for "real" and "synthetic", a path or counts such as 31/50."""
    counts = {}
    for role, text in given.items():
        if (typed := _COUNTS.fullmatch(text)) and not Path(text).exists():
            counts[role] = int(typed[1]), int(typed[2])
    opened = open_all(files, rule, **{role: (x, column) for role, x in given.items() if role not in counts})
    if not opened:
        refuse_unused("for counts that are typed", success=success)
    counts |= {data.role: count_successes(data, success) for data in opened}
    if success is not None and not any(counts[data.role][0] for data in opened):
        raise ValueError(
            f"No row holds {success!r:.60}. Check the spelling of --success, or type the counts."
        )
    k, n = counts["real"]
    extra_k, extra_n = counts["synthetic"]
    decision = binomial_test((k, n), (extra_k, extra_n), p=p, **vars(rule), **signs)
    title = f"Is the chance of success {_RELATIONS[signs['alternative']]} {p:g}?"
    title += f" Real: {k:,} of {n:,}. Synthetic: {extra_k:,} of {extra_n:,}."
    return Outcome(decision, title, opened, [n, extra_n], {"successes": {"real": k, "synthetic": extra_k}})


def outlier(three: Sequence[Data], rule: Rule, settings: dict[str, Any]) -> Outcome:
    marks = [None if data.file is not None else marks_column(data.table) for data in three]
    real, synthetic, test = (data.sample(column) for data, column in zip(three, marks, strict=True))
    real = real[unmarked(three[0], marks[0])]
    decision = outlier_test(real, synthetic, test, **vars(rule), **settings)
    counts = [len(real), len(synthetic)]
    ids = three[2].ids(marks[2])
    title = f"Which of {len(test):,} points are outliers? Against {sizes(counts, 'points')}."
    return Outcome(decision, title, three, counts, {"ids": ids}, {"id": ids, "score": test.tolist()})


def multiple(opened: Sequence[Data], rule: Rule, asked: Names, method: str, k: int) -> Outcome:
    """From one file with the columns `asked`, or from two."""
    family = (
        p_values.from_one_file(opened[0], *asked) if len(opened) == 1 else p_values.from_two_files(*opened)
    )
    decision = multiple_test(family.p_real, family.p_pooled, method, k, **vars(rule))
    title = f"Which of {len(family.ids):,} hypotheses does {method} reject?"
    rows = {"id": family.ids, "real p": family.p_real.tolist(), "pooled p": family.p_pooled.tolist()}
    return Outcome(decision, title, opened, [], {"ids": family.ids}, rows)
