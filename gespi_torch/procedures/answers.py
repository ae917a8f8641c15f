"""The answers of a wrapped procedure, read for a named order and handed back in their own type."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gespi_torch.core.frames import is_pandas
from gespi_torch.core.intervals import INTERVALS, Intervals, between, unchanged
from gespi_torch.core.rule import REJECTIONS, SETS, THRESHOLDS, Order
from gespi_torch.core.tensors import as_floats, as_tensor, common_device

FORMS = {
    "rejections": "True or False (such as p <= level), a mask of them, or a Python set of hypotheses",
    "sets": "a Python set, a list of them, or a mask of True and False",
    "thresholds": "a number, or an array of numbers",
    "intervals": "a tuple (low, high), of numbers or of arrays",
}
_OF_TENSORS = {"rejections": REJECTIONS, "sets": SETS, "thresholds": THRESHOLDS}
_OF_SETS = {"rejections": Order(operator.and_, operator.or_), "sets": Order(operator.or_, operator.and_)}


def read(order: str, runs: dict[str, Any]) -> tuple[dict[str, Any], Order]:
    """Each run's answer, checked and in one type, and the meet and join of that type."""
    if order == "intervals":
        return _intervals(runs), INTERVALS
    if order in _OF_SETS:
        if all(map(_is_set, runs.values())):
            return runs, _OF_SETS[order]
        if all(isinstance(x, list | tuple) and all(map(_is_set, x)) for x in runs.values()):
            _same_shapes({run: (len(x),) for run, x in runs.items()})
            lists = {run: list(x) for run, x in runs.items()}
            meet, join = _OF_SETS[order]
            return lists, Order(_itemwise(meet), _itemwise(join))
    runs = _by_label(runs)
    device, present = _home(*runs.values())
    tensors = {run: _tensor(order, run, x, device) for run, x in runs.items()}
    _same_shapes({run: tuple(x.shape) for run, x in tensors.items()})
    dtype = functools.reduce(torch.promote_types, (x.dtype for x in tensors.values()))

    def lifted(function: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Any, Any], Any]:
        def on_answers(first: Any, second: Any) -> Any:
            return present(function(as_tensor("answer", first, device), as_tensor("answer", second, device)))

        return on_answers

    presented = {run: present(x.to(dtype)) for run, x in tensors.items()}
    return presented, Order(*map(lifted, _OF_TENSORS[order]))


def labels_of(order: str, answer: Any) -> tuple[Any, ...] | None:
    """The labels of a pandas answer's axes, or of an interval's ends."""
    if order == "intervals" and isinstance(answer, tuple) and answer:
        return labels_of("thresholds", answer[0])
    if not order or not is_pandas(answer):
        return None
    return tuple(answer.axes[:-1] if order == "intervals" else answer.axes)


def _is_set(answer: Any) -> bool:
    return isinstance(answer, set | frozenset)


def _itemwise(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda first, second: list(map(function, first, second))


def _as_numpy(tensor: Tensor) -> Any:
    return tensor.numpy() if tensor.ndim else tensor.item()


def _home(*answers: Any) -> tuple[torch.device, Callable[[Tensor], Any]]:
    """Tensors stay tensors, on their device. Other answers come back as NumPy arrays or Python numbers."""
    device = common_device(**{f"answer {i}": x for i, x in enumerate(answers, 1)})
    has_tensor = any(isinstance(x, Tensor) for x in answers)
    return device, unchanged if has_tensor else _as_numpy


def _wrong(order: str, run: str, answer: Any) -> ValueError:
    shown = repr(answer)
    if len(shown) > 60 or "\n" in shown:
        shown = f"a {type(answer).__name__}"
    return ValueError(
        f"The {run} run returned {shown}. For {order!r}, the procedure must return {FORMS[order]}."
    )


def _tensor(order: str, run: str, answer: Any, device: torch.device) -> Tensor:
    try:
        tensor = as_tensor(run, answer, device)
    except ValueError:
        raise _wrong(order, run, answer) from None
    if order in _OF_SETS:
        # Floats are likely p-values, and whole numbers in a set are likely labels.
        may_be_flags = order == "rejections" and not tensor.is_floating_point()
        are_flags = may_be_flags and ((tensor == 0) | (tensor == 1)).all()
        if not (tensor.dtype == torch.bool or are_flags):
            raise _wrong(order, run, answer)
        return tensor.bool()
    if answer is None or tensor.dtype == torch.bool:
        raise _wrong(order, run, answer)
    as_floats(f"The answer of the {run} run", tensor, device, axes=0)
    return tensor


def _same_shapes(shapes: dict[str, tuple[int, ...]]) -> None:
    """A batch of synthetic data may add leading axes to the pooled answer. Nothing else may differ."""
    real, pooled = shapes["only_real"], shapes["pooled"]
    fits = len(pooled) >= len(real) and pooled[len(pooled) - len(real) :] == real
    if not fits or any(shape != real for run, shape in shapes.items() if run != "pooled"):
        listed = ", ".join(f"{run} {shape}" for run, shape in shapes.items())
        raise ValueError(
            f"The runs' answers differ in shape: {listed}. The procedure must answer the same questions "
            "whatever the data. If the data were pooled along the wrong axis, give wrap(..., axis=)."
        )


def _by_label(runs: dict[str, Any]) -> dict[str, Any]:
    """pandas answers in the order of the real run's labels, which the pooled data may have changed."""
    first = runs["only_real"]
    if not all(map(is_pandas, runs.values())):
        return runs
    for run, answer in runs.items():
        if list(map(set, answer.axes)) != list(map(set, first.axes)):
            raise ValueError(
                f"The answers of the only_real and {run} runs have different labels. Make them agree."
            )
    return {
        run: x if x.index.equals(first.index) and x.ndim == 1 else x.reindex_like(first)
        for run, x in runs.items()
    }


def _intervals(runs: dict[str, Any]) -> dict[str, Intervals]:
    runs = _by_label(runs)
    if not all(isinstance(x, Intervals) for x in runs.values()):
        pairs = {run: _ends(run, x) for run, x in runs.items()}
        lows = _by_label({run: low for run, (low, _) in pairs.items()})
        highs = _by_label({run: high for run, (_, high) in pairs.items()})
        device, present = _home(*lows.values(), *highs.values())
        for run in pairs:
            low, high = (_tensor("intervals", run, side[run], device) for side in (lows, highs))
            if low.ndim and high.ndim and low.shape != high.shape:
                raise ValueError(
                    f"The {run} run returned ends of shapes {tuple(low.shape)} and {tuple(high.shape)}."
                )
            runs = {**runs, run: between(low, high, present)}
    _same_shapes({run: x.shape for run, x in runs.items()})
    return runs


def _ends(run: str, answer: Any) -> tuple[Any, Any]:
    if isinstance(answer, tuple) and len(answer) == 2:
        return answer[0], answer[1]
    if hasattr(answer, "low") and hasattr(answer, "high"):
        return answer.low, answer.high
    table = _tensor("intervals", run, answer, common_device(answer=answer))
    ends = table if isinstance(answer, Tensor) else table.numpy()
    first, last = table.shape[:1] == (2,), table.shape[-1:] == (2,)
    if last and (not first or table.ndim == 1 or is_pandas(answer)):
        return ends[..., 0], ends[..., 1]
    if first and not last:
        return ends[0], ends[1]
    if first:
        raise ValueError(
            f"The {run} run returned an array of shape {tuple(table.shape)}, whose rows or columns could "
            "be the ends. Return a tuple (low, high); if each row is an interval, that is tuple(answer.T)."
        )
    raise _wrong("intervals", run, answer)
