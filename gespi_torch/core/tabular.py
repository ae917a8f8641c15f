"""A decision as a table, with a row an answer."""

import math
from typing import Any

import numpy as np

from gespi_torch.core import frames, wording
from gespi_torch.core.intervals import Intervals, written
from gespi_torch.core.tensors import as_array
from gespi_torch.core.text import printable

_MOST_PRINTED = 10
_MOST_SHOWN = 20


def _shape(decision: Any) -> tuple[int, ...]:
    """Of the batch of answers. An answer that is no array, such as a Python set, counts as one."""
    answer = decision.gespi
    if isinstance(answer, Intervals):
        return answer.shape
    return tuple(getattr(answer, "shape", ())) if wording.is_array(answer) else ()


def _axes(decision: Any) -> list[Any]:
    """The labels of each axis; positions where it has none."""
    shape = _shape(decision)
    labels = list(decision.labels or ())
    labels = [None] * (len(shape) - len(labels)) + labels
    return [range(size) if own is None else own for size, own in zip(shape, labels, strict=False)]


def _columns(decision: Any) -> dict[str, Any]:
    fields = decision.answers | {name: getattr(decision, name) for name in ("p_real", "p_pooled", "p_gespi")}
    arrays: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, Intervals):
            arrays[f"{name}_low"], arrays[f"{name}_high"] = value.hull
        elif value is not None:
            arrays[name] = value
    if isinstance(decision.gespi, Intervals):
        arrays["gespi_has_gap"] = decision.gespi.has_gap
    shape = _shape(decision)
    return {
        name: np.broadcast_to(as_array(x), shape).flatten() if wording.is_array(x) else [x]
        for name, x in arrays.items()
    }


def _index(decision: Any) -> Any:
    import pandas as pd

    axes = [frames.as_index(labels) for labels in _axes(decision)]
    if len(axes) < 2:
        return axes[0] if axes else None
    return pd.MultiIndex.from_product([x.to_flat_index() for x in axes])


def as_pandas(decision: Any) -> Any:
    import pandas as pd

    return pd.DataFrame(_columns(decision), index=_index(decision))


def as_polars(decision: Any) -> Any:
    import polars as pl

    columns = _columns(decision)
    labels: dict[str, Any] = {}
    if decision.labels is not None or len(_shape(decision)) > 1:
        index = _index(decision)
        for level, name in enumerate(index.names):
            if name is None or name in columns or name in labels:
                name = "label" if index.nlevels == 1 else f"label_{level}"
            labels[str(name)] = index.get_level_values(level).tolist()
    return pl.DataFrame(labels | columns, strict=False)


def as_html(decision: Any) -> str:
    """Each answer of a batch, or the first and last few."""
    if math.prod(_shape(decision)) < 2:
        return ""
    return str(as_pandas(decision).to_html(max_rows=_MOST_SHOWN, border=0, float_format="{:.6g}".format))


def _on_one_line(text: str) -> str:
    return printable(" ".join(text.split()))


def labelled_lines(decision: Any) -> list[str]:
    """For the printout: a few answers, each beside its label."""
    shape = _shape(decision)
    if decision.labels is None or len(shape) != 1 or not 0 < shape[0] <= _MOST_PRINTED:
        return []
    if isinstance(decision.gespi, Intervals):
        answers = list(map(written, decision.gespi.tolist()))
    else:
        answers = [wording.show(x, wording.is_test(decision)) for x in as_array(decision.gespi)]
    names = [_on_one_line(str(label)) for label in _axes(decision)[0]]
    width = max(map(len, names))
    return ["gespi, by label:", *(f"  {x:<{width}}  {y}" for x, y in zip(names, answers, strict=True))]
