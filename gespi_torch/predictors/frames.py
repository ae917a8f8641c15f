"""The names that pandas, polars and Arrow objects carry: of columns, of rows, and on the way back out."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from gespi_torch.core.classes import class_name, places
from gespi_torch.files.account import listed


def _is(value: Any, module: str, name: str) -> bool:
    """isinstance, without importing a library that the user has not."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_pandas(value: Any) -> bool:
    return _is(value, "pandas", "DataFrame") or _is(value, "pandas", "Series")


def column_names(value: Any) -> list[Any] | None:
    """Those of a frame; None for anything else."""
    if _is(value, "pandas", "DataFrame") or _is(value, "polars", "DataFrame"):
        return list(value.columns)
    return value.column_names if _is(value, "pyarrow", "Table") else None


def only_counts(names: Sequence[Any]) -> bool:
    """Whether these are 0, 1, 2, ..., which is what pandas calls columns that were given no names."""
    return all(class_name(name) == str(place) for place, name in enumerate(names))


def with_columns(name: str, frame: Any, wanted: Sequence[str]) -> Any:
    """The columns `wanted` of a frame, in that order. What has no names of its own is left as it is."""
    names = column_names(frame)
    if names is None or not wanted or list(map(class_name, names)) == list(wanted):
        return frame
    if len(set(names)) < len(names) or len(set(wanted)) < len(wanted):
        raise ValueError(f"Two columns share a name, so those of {name} cannot be matched. Use one order.")
    found = places(wanted, names)
    missing = [column for column, place in zip(wanted, found, strict=True) if place < 0]
    if missing and (only_counts(names) or only_counts(wanted)):
        return frame
    if missing:
        raise ValueError(f"{name} lacks the column {listed(missing)}. It has {listed(names)}.")
    return frame.iloc[:, found] if is_pandas(frame) else frame.select([names[j] for j in found])


def in_order_of(name: str, values: Any, items: Any) -> Any:
    """`values`, a row an item. Where both have an index, the rows are matched by it."""
    if not (is_pandas(values) and is_pandas(items)) or len(values) != len(items):
        return values
    if values.index.equals(items.index):
        return values
    counted = any(x.index.equals(x.reset_index(drop=True).index) for x in (values, items))
    if values.index.is_unique and items.index.is_unique and items.index.isin(values.index).all():
        if counted:
            warnings.warn(
                f"{name} are matched to their items by index, although one of the two indexes only counts "
                "the rows. To match by position, give them as .to_numpy().",
                stacklevel=2,
            )
        return values.iloc[values.index.get_indexer(items.index)]
    if not counted:
        raise ValueError(
            f"{name} and their items have indexes that do not match. To match by position, give them as "
            ".to_numpy()."
        )
    return values


def like(items: Any, answer: Tensor, columns: Sequence[Any] | None) -> Any:
    """An answer with a row an item, in the items' own kind of container."""
    if isinstance(items, Tensor):
        return answer if items.is_mps else answer.to(items.device)
    if isinstance(items, DataLoader | Dataset):
        return answer.cpu()
    array = answer.cpu().numpy()
    if is_pandas(items):
        import pandas as pd

        return pd.DataFrame(array, index=items.index, columns=columns, copy=False)
    if _is(items, "polars", "DataFrame"):
        return type(items)(array, schema=columns and list(map(class_name, columns)), orient="row")
    return array
