"""Vectors and probes that the user gives, as arrays or in files."""

import hashlib
import logging
import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import Tensor

from gespi_pipelines.images.items import some

logger = logging.getLogger("gespi_torch")
_FILE = re.compile(
    r"(?P<path>.+\.(?P<kind>npy|npz|pt|pth|safetensors|csv|tsv|txt))(:(?P<key>[^:]*[^:\d][^:]*))?(:(?P<row>\d+))?",
    re.IGNORECASE,
)


def names_a_file(meaning: Any) -> bool:
    return isinstance(meaning, os.PathLike) or (isinstance(meaning, str) and bool(_FILE.fullmatch(meaning)))


def as_array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    if isinstance(values, Iterable) and not isinstance(values, str) and not hasattr(values, "shape"):
        values = [as_array(value) if isinstance(value, Tensor) else value for value in values]
    array = np.asarray(values)
    if array.dtype.kind not in "biufU":
        raise ValueError(f"{values!r:.80} is neither words nor numbers.")
    return array


def as_vector(values: Any) -> np.ndarray:
    """A lone row or column is a vector too."""
    array = as_array(values)
    if sum(length > 1 for length in array.shape) > 1:
        raise ValueError(f"An array of shape {array.shape} is no vector. Give one of its rows.")
    return array.reshape(-1)


def read_vector(name: str | os.PathLike[str]) -> np.ndarray:
    """From FILE, FILE:ROW, FILE:ARRAY or FILE:ARRAY:ROW."""
    match = _FILE.fullmatch(str(name))
    path, key, row = match.group("path", "key", "row") if match else (str(name), None, None)
    arrays = read_numbers(path)
    if key is None and len(arrays) == 1:
        (key,) = arrays
    if key not in arrays:
        raise ValueError(
            f"{path} has the arrays {some(arrays)}. Choose one, as in {path}:{next(iter(arrays))}."
        )
    array = arrays[key]
    if row is not None:
        if array.ndim != 2 or int(row) >= len(array):
            raise ValueError(f"{path} holds an array of shape {array.shape}, which has no row {row}.")
        array = array[int(row)]
    if sum(length > 1 for length in array.shape) > 1:
        raise ValueError(f"{name} has the shape {array.shape}. Choose a row, counted from 0, as in {name}:0.")
    return array.reshape(-1)


def read_numbers(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    from gespi_torch.files import columns, read_arrays, read_table

    if not str(path).lower().endswith((".csv", ".tsv", ".txt")):
        return read_arrays(path)
    table = read_table(path)
    if not (numeric := columns.numeric_columns(table)):
        raise ValueError(f"{path} has no column of numbers.")
    matrix = table.matrix(numeric)
    logger.info("%s", table.account())
    return {"weight": matrix}


def digest_of(*arrays: np.ndarray) -> str:
    """For provenance. It is the same for the float32 and float64 copies of an array."""
    content = b"".join(np.ascontiguousarray(array, "<f4").tobytes() for array in arrays)
    return hashlib.sha256(content).hexdigest()[:16]
