"""A decision in plain words, as HTML and as JSON values."""

import dataclasses
import html
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from gespi_torch.core.tensors import as_array

_RUNS = {
    "only_real": "real data at alpha",
    "guardrail": "real data at alpha + epsilon",
    "pooled": "all data at alpha; no guarantee",
    "gespi": "the answer to use",
}
_GUARDRAILS = {
    "two-sided": "The rule has two-sided guardrails: the real data at alpha, and at alpha + epsilon.",
    "one-sided": "The rule has one-sided guardrails: only the real data at alpha + epsilon.",
}
_RELATIONS = {"greater": "greater than", "less": "less than", "two-sided": "different from"}
_DECIDERS = {
    "only_real": "The real data alone decided (only_real): the synthetic data changed nothing.",
    "pooled": "The pooled run decided, within the guardrail: the synthetic data changed the answer.",
    "guardrail": "The guardrail decided: the synthetic data changed the answer, as far as it is allowed to.",
    "combined": "The answer combines parts of the runs: the synthetic data changed it.",
}


def is_array(answer: Any) -> bool:
    return isinstance(answer, Tensor | np.ndarray | np.generic | bool | int | float)


def same(first: Any, second: Any) -> np.ndarray:
    """Where two answers are equal. An answer that is no array may say so itself, by a method `equals`."""
    if hasattr(first, "equals"):
        return as_array(first.equals(second))
    if is_array(first):
        return as_array(first) == as_array(second)
    return np.asarray(as_json(first) == as_json(second))


def as_json(value: Any) -> Any:
    """Lists, objects, strings and finite numbers. An answer may convert itself, by a method `tolist`."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    elif dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(as_json, value), key=repr)
    if isinstance(value, list | tuple | range):
        return [as_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


def show(answer: Any, is_test: bool) -> str:
    if not is_array(answer):
        return str(answer)
    array = as_array(answer)
    if array.dtype == bool and is_test:
        if array.size == 1:
            return "reject" if array.item() else "do not reject"
        return f"reject {array.sum():,} of {array.size:,}"
    if array.dtype == bool:
        return f"{array.sum():,} of {array.size:,} true" if array.ndim else str(array)
    if array.dtype.kind not in "iuf":
        return str(answer)
    if array.size > 6:
        return f"{array.size:,} values from {array.min():.6g} to {array.max():.6g}"
    shown = ", ".join(f"{x:.6g}" for x in array.flat)
    return f"[{shown}]" if array.ndim else shown


def _deciders(decided_by: Any) -> str:
    names, counts = np.unique(decided_by, return_counts=True)
    if len(names) == 1:
        return _DECIDERS[names[0]]
    changed = counts[names != "only_real"].sum()
    shares = ", ".join(f"{name} {count:,}" for name, count in zip(names, counts, strict=True))
    return f"The synthetic data changed {changed:,} of {counts.sum():,} answers. Decided by: {shares}."


def asks(subject: str, alternative: str, other: str, test: str) -> str:
    """A test's question, with its direction."""
    sides = "two-sided" if alternative == "two-sided" else "one-sided"
    return f"Is {subject} {_RELATIONS[alternative]} {other}? ({sides} {test})"


def _count(size: Any) -> str:
    if isinstance(size, dict):
        return f"{size['least']:,} to {size['most']:,}"
    return " + ".join(map(_count, size)) if isinstance(size, list | tuple) else f"{size:,}"


def _opening(decision: Any) -> list[str]:
    """What was asked, and of which data."""
    data = []
    if decision.n is not None:
        data.append(f"n = {_count(decision.n)} real")
    if decision.n_synthetic is not None:
        data.append(f"N = {_count(decision.n_synthetic)} synthetic")
    if decision.family_size is not None:
        data.append(f"a family of {decision.family_size:,}")
    if decision.batch_size is not None:
        data.append(f"a batch of {decision.batch_size:,}, each with a guarantee of its own")
    lines = [f"GESPI at alpha = {decision.alpha:g}, epsilon = {decision.epsilon:g}"]
    if decision.question:
        lines.append(f"Question: {decision.question}")
    if data:
        lines.append(f"Data: {', '.join(data)}.")
    return lines


def is_test(decision: Any) -> bool:
    return decision.p_real is not None or "reject" in decision.error


def _runs(decision: Any) -> list[tuple[str, str, str]]:
    """Each run's name, answer and meaning."""
    shown = {run: show(answer, is_test(decision)) for run, answer in decision.answers.items()}
    for run, p in (("only_real", decision.p_real), ("pooled", decision.p_pooled)):
        if p is not None and math.prod(p.shape) == 1:
            shown[run] += f" (p = {p.item():.4g})"
    return [(run, shown[run], meaning) for run, meaning in _RUNS.items()]


def _closing(decision: Any, guarantee: str) -> list[str]:
    lines = [_deciders(decision.decided_by), _GUARDRAILS[decision.guardrails], guarantee, *decision.notes]
    if decision.seed is not None:
        lines.append(f"Randomised with seed {decision.seed}.")
    return lines


def describe(decision: Any, guarantee: str, each_answer: Sequence[str]) -> str:
    """The printout of a `Decision`."""
    runs = _runs(decision)
    width = max(len(answer) for _, answer, _ in runs)
    table = [f"  {run:<9}  {answer:<{width}}  {meaning}" for run, answer, meaning in runs]
    return "\n".join([*_opening(decision), *table, *each_answer, *_closing(decision, guarantee)])


def as_html(decision: Any, guarantee: str, each_answer: str) -> str:
    """The same for a notebook. `each_answer` is HTML already."""
    table = html_table(("run", "answer", "meaning"), _runs(decision))
    return html_page(_opening(decision), table + each_answer, _closing(decision, guarantee))


def html_table(header: Iterable[str], rows: Iterable[Iterable[str]], align: str = "left") -> str:
    def line(cells: Iterable[str], tag: str) -> str:
        inner = "".join(f'<{tag} style="text-align: {align}">{html.escape(x)}</{tag}>' for x in cells)
        return f"<tr>{inner}</tr>"

    body = "".join(line(row, "td") for row in rows)
    return f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"


def html_page(before: Sequence[str], tables: str, after: Sequence[str]) -> str:
    """Tables between lines of text, of which the first is the title."""
    title, *rest = map(html.escape, before)
    opening = "<br>".join([f"<strong>{title}</strong>", *rest])
    closing = "<br>".join(map(html.escape, after))
    return f"<div><p>{opening}</p>{tables}<p>{closing}</p></div>"
