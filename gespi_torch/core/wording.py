"""A decision in plain words, and as JSON values."""

import dataclasses
import math
from typing import Any

import numpy as np
from torch import Tensor

from gespi_torch.core.arguments import exact

_RUNS = {
    "only_real": "real data at alpha",
    "guardrail": "real data at alpha + epsilon",
    "pooled": "all data at alpha; no guarantee",
    "gespi": "the answer to use",
}
_DECIDERS = {
    "only_real": "The real data alone decided (only_real): the synthetic data changed nothing.",
    "pooled": "The pooled run decided, within the guardrail: the synthetic data changed the answer.",
    "guardrail": "The guardrail decided: the synthetic data changed the answer, as far as it is allowed to.",
    "combined": "The answer combines parts of the runs: the synthetic data changed it.",
}


def _array(answer: Any) -> np.ndarray:
    if isinstance(answer, Tensor):
        answer = answer.detach().cpu()
        return (answer.float() if answer.is_floating_point() and answer.itemsize < 4 else answer).numpy()
    return np.asarray(answer)


def _is_array(answer: Any) -> bool:
    return isinstance(answer, Tensor | np.ndarray | np.generic | bool | int | float)


def same(first: Any, second: Any) -> np.ndarray:
    """Where two answers are equal. An answer that is no array may say so itself, by a method `equals`."""
    if hasattr(first, "equals"):
        return _array(first.equals(second))
    if _is_array(first):
        return _array(first) == _array(second)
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
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


def _show(answer: Any, is_test: bool) -> str:
    if not _is_array(answer):
        return str(answer)
    array = _array(answer)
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


def describe(decision: Any) -> str:
    """The printout of a `Decision`."""
    is_test = decision.p_real is not None or "reject" in decision.error
    shown = {run: _show(answer, is_test) for run, answer in decision.answers.items()}
    for run, p in (("only_real", decision.p_real), ("pooled", decision.p_pooled)):
        if p is not None and p.numel() == 1:
            shown[run] += f" (p = {p.item():.4g})"
    width = max(map(len, shown.values()))
    relaxed = float(exact("alpha", decision.alpha) + exact("epsilon", decision.epsilon))
    levels = f"alpha = {decision.alpha:g}, epsilon = {decision.epsilon:g}"
    lines = [
        f"GESPI at {levels}, {decision.guardrails} guardrails",
        *(f"  {run:<9}  {shown[run]:<{width}}  {meaning}" for run, meaning in _RUNS.items()),
        _deciders(decision.decided_by),
        f"Guarantee: {decision.error} is at most {relaxed:g}, whatever the synthetic data.",
        *decision.notes,
    ]
    if decision.seed is not None:
        lines.append(f"Randomised with seed {decision.seed}.")
    return "\n".join(lines)
