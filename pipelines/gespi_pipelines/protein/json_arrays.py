"""Chosen arrays of a JSON object, read as a stream.

As Python lists the PAE of 5,000 residues takes about a gigabyte, and the flat layout three times that.
Here each number goes straight into a packed array.
"""

import codecs
import itertools
from array import array
from collections.abc import Iterator, Mapping
from operator import itemgetter
from typing import Any

import ijson
import numpy as np

from gespi_torch.files import PathLike, Source

TEXT = "text"
Runs = Iterator[tuple[str, Iterator[tuple[str, Any]]]]
_value = itemgetter(1)


class _AsUtf8:
    """ijson reads only UTF-8, without a byte-order mark."""

    def __init__(self, raw: Any, encoding: str) -> None:
        self._text = codecs.getreader(encoding)(raw)

    def read(self, size: int) -> bytes:
        return self._text.read(size, size).encode()


def read_arrays(
    path: PathLike, source: Source, wanted: Mapping[str, str]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The wanted arrays of an object, bare or alone in a list, and all of its keys.

    `wanted` gives each key's type: a code of the module `array`, or TEXT.
    """
    found: dict[str, np.ndarray] = {}
    keys: list[str] = []
    depth = objects = 0
    with source.open() as raw:
        try:
            is_utf8 = source.encoding == "utf-8"
            stream = raw if is_utf8 else _AsUtf8(raw, source.encoding)
            runs = itertools.groupby(ijson.basic_parse(stream, use_float=True), itemgetter(0))
            for kind, run in runs:
                if kind == "start_map":
                    objects += depth == 0
                    depth += len(list(run))
                elif kind == "end_map":
                    depth -= len(list(run))
                elif kind == "map_key" and depth == 1:
                    keys.append(key := _value(next(run)))
                    if key in wanted and (values := _array(path, key, wanted[key], runs)) is not None:
                        found[key] = values
                if objects > 1:
                    raise ValueError(f"{path} holds a list of several objects. Give one prediction a file.")
        except (ijson.JSONError, UnicodeError) as error:
            problem = str(error).strip().split("\n")[0][:100]
            raise ValueError(f"{path} is empty, cut short or not JSON ({problem}). Get it again.") from None
    return found, keys


def _array(path: PathLike, key: str, code: str, runs: Runs) -> np.ndarray | None:
    """A list, or a list of equally long lists; None for a single value, such as a mean pLDDT."""
    values: Any = [] if code == TEXT else array(code)
    depth, ends = 0, list[int]()
    for kind, run in runs:
        if kind == "start_array":
            depth += len(list(run))
        elif kind == "end_array":
            depth -= len(list(run))
            ends.append(len(values))
            if not depth:
                break
        elif not depth and kind != "start_map":
            return None
        else:
            try:
                if kind != ("string" if code == TEXT else "number"):
                    raise TypeError
                values.extend(map(_value, run))
            except (TypeError, OverflowError):
                raise ValueError(
                    f"{path}: entry {len(values) + 1} of {key!r} is not a value that belongs there. "
                    "Get the file again."
                ) from None
    flat = np.asarray(values)
    lengths = np.diff(ends, prepend=0)
    if (uneven := lengths != lengths[0]).any():
        row = int(uneven.argmax())
        raise ValueError(
            f"{path}: row {row + 1} of {key!r} has {lengths[row]} values, and the first {lengths[0]}. "
            "Get the file again."
        )
    return flat if len(ends) == 1 else flat.reshape(len(ends), lengths[0])
