"""Frames and columns of pandas, polars and Arrow, as the data of a wrapped procedure."""

import sys
from typing import Any

import numpy as np

from gespi_torch.core import frames


def is_columnar(value: Any) -> bool:
    is_data = hasattr(value, "__len__") and hasattr(value, "__array__")
    return frames.is_pandas(value) or (is_data and frames.library(value) in ("pandas", "polars", "pyarrow"))


def first_missing(data: Any) -> str | None:
    """Where the first missing value is, in words."""
    columns = frames.column_names(data)
    if frames.is_pandas(data):
        missing = data.isna().to_numpy()
    elif columns is None:
        missing = _missing(data)
    else:
        missing = np.array([_missing(data[name]) for name in columns]).T
    places = np.argwhere(missing)
    if not len(places):
        return None
    row = data.index[places[0][0]] if frames.is_pandas(data) else places[0][0]
    return f"row {row}" if columns is None else f"row {row}, column {columns[places[0][1]]!r}"


def _missing(column: Any) -> np.ndarray:
    import pandas as pd

    return np.asarray(pd.isna(np.asarray(column)))


def stacked(real: Any, synthetic: Any, where: str) -> Any:
    """The rows of both, in the container of `real`."""
    columns, others = frames.column_names(real), frames.column_names(synthetic)
    if columns is None and np.ndim(synthetic) == 1:
        return _column(real, synthetic)
    if columns is None or others is None or frames.library(real) != frames.library(synthetic):
        kind = f"{frames.library(real)} {type(real).__name__}"
        raise ValueError(f"synthetic{where} must be a {type(real).__name__}, as real{where} is ({kind}).")
    odd = set(columns) ^ set(others)
    if len(synthetic) and odd:
        names = ", ".join(sorted(map(repr, odd)))
        raise ValueError(
            f"real{where} and synthetic{where} must have the same columns, but only one has {names}."
        )
    if frames.is_pandas(real):
        return _pandas(real, synthetic)
    parts = [real, synthetic.select(columns.tolist())] if len(synthetic) else [real]
    if frames.library(real) == "polars":
        return sys.modules["polars"].concat(parts, how="vertical_relaxed")
    return sys.modules["pyarrow"].concat_tables(parts, promote_options="permissive")


def _column(real: Any, synthetic: Any) -> Any:
    if frames.is_pandas(real):
        return _pandas(real, sys.modules["pandas"].Series(synthetic, name=real.name))
    library = sys.modules[frames.library(real)]
    if library.__name__ == "pandas":  # an extension array, or an index
        return _pandas(library.Series(real), library.Series(synthetic)).array
    values = np.concatenate([np.asarray(real), np.asarray(synthetic)])
    if library.__name__ == "polars":
        return library.Series(real.name, values.tolist() if values.dtype == object else values)
    return library.chunked_array([values]) if hasattr(real, "chunks") else library.array(values)


def _pandas(real: Any, synthetic: Any) -> Any:
    # Row numbers would repeat, and are renewed. A named index is data, which the procedure may group by.
    renumber = not any(real.index.names)
    parts = [real, synthetic] if len(synthetic) else [real]
    return sys.modules["pandas"].concat(parts, ignore_index=renumber)
