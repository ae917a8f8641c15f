"""JSON and JSON Lines, as values or as a table."""

import itertools
import json
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from gespi_torch.files import limits
from gespi_torch.files.atomic import PathLike
from gespi_torch.files.punctuation import running_counts
from gespi_torch.files.sources import Source
from gespi_torch.files.table import Reading, Table, distinct_names, listed

_SPACE = re.compile(r"[\s\ufeff]*")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        repeated = pd.Index([key for key, _ in pairs], dtype=object)
        raise ValueError(f"the key {repeated[repeated.duplicated()][0]!r:.60} is there twice")
    return found


def _check_nesting(value: Any) -> None:
    level = [value]
    for _ in range(limits.NESTING + 1):
        inner = (x.values() if isinstance(x, dict) else x for x in level if isinstance(x, dict | list))
        if not (level := [x for values in inner for x in values if isinstance(x, dict | list)]):
            return
    raise RecursionError


def _check_size(source: Source) -> None:
    """By counting its punctuation, which takes no memory and a small part of the time of parsing it."""
    limits.check_bytes(source.name, source.size, limits.JSON_BYTES)
    if source.size < 2 * min(limits.CONTAINERS, limits.OBJECT_CELLS):
        return
    is_indented = re.match(rb"\s*[^\n]*[\[{,]\s*\n", source.start)
    for commas, lines, lists, objects in running_counts(source, b",\n[{", escape=b"\\"):
        limits.check_shape(source.name, commas + (1 if is_indented else max(lines, 1)), 1, objects=True)
        if lists + objects > limits.CONTAINERS:
            raise limits.LimitError(
                f"{source.name} holds more than the limit of {limits.CONTAINERS:,} lists and objects. "
                "Save it as CSV or Parquet."
            )


def parse_json(source: Source) -> dict[int, Any]:
    """Each top-level value, by the line on which it starts."""
    _check_size(source)
    text = source.text()
    decoder = json.JSONDecoder(object_pairs_hook=_object)
    values: dict[int, Any] = {}
    line, counted, end = 1, 0, 0
    while (start := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        line, counted = line + text.count("\n", counted, start), start
        try:
            if line in values:
                raise json.JSONDecodeError("Extra data", text, start)
            values[line], end = decoder.raw_decode(text, start)
            if text.count("[", start, end) + text.count("{", start, end) > limits.NESTING:
                _check_nesting(values[line])
        except json.JSONDecodeError as error:
            place = f"{source.name}, line {error.lineno}, column {error.colno}"
            raise ValueError(f"{place}: this is not valid JSON ({error.msg}). Mend it.") from None
        except RecursionError:
            raise ValueError(
                f"{source.name}, line {line}: it is nested deeper than the limit of {limits.NESTING} levels."
            ) from None
        except ValueError as error:
            raise ValueError(f"{source.name}, in the value from line {line}: {error}. Mend it.") from None
    if not values:
        raise ValueError(f"{source.name} holds no data.")
    return values


def read_json(path: PathLike, *, encoding: str | None = None) -> dict[int, Any]:
    """The one value of a JSON file or the many of JSON Lines, each by the line on which it starts."""
    return parse_json(Source(path, encoding=encoding))


def json_table(source: Source, reading: Reading) -> Table:
    """Nested objects become columns `a.b`, and lists of numbers of one length columns `a.0`, `a.1`."""
    values = parse_json(source)
    numbers: Sequence[int] = list(values)
    if len(values) > 1 or (source.suffix in (".jsonl", ".ndjson") and not _is_records(*values.values())):
        rows, word = list(values.values()), "line"
    else:
        rows, word = _rows(source.name, next(iter(values.values()))), "record"
        numbers = range(1, len(rows) + 1)
    kinds = set(map(type, rows))
    is_named = dict in kinds
    if not is_named and _has_header(rows, reading):
        header = distinct_names(rows[0])
        rows = [_zip(source.name, header, row) for row in rows[1:]]
        is_named, numbers = True, numbers[1:]
    columns = _columns(source.name, rows) if kinds & {dict, list} else {1: rows}
    return Table(source.name, typed_frame(source.name, columns, numbers), reading, is_named, row_word=word)


def _has_header(rows: list[Any], reading: Reading) -> bool:
    """Whether the first of some lists names the columns."""
    if not rows or not _is_words(rows[0]):
        return False
    return not _is_words(rows[-1]) if reading.header is None else reading.header


def _is_words(row: Any) -> bool:
    return isinstance(row, list) and all(isinstance(x, str) for x in row)


def _columns(name: str, rows: list[Any]) -> dict[Any, list[Any]]:
    columns: dict[Any, list[Any]] = {}
    for i, row in enumerate(rows):
        for key, value in _flat(row).items() if isinstance(row, dict) else enumerate(_cells(row), 1):
            if key not in columns:
                limits.check_shape(name, len(rows), len(columns) + 1, objects=True)
                columns[key] = [None] * len(rows)
            columns[key][i] = value
    return columns


def typed_frame(name: str, columns: dict[Any, list[Any]], numbers: Sequence[int]) -> pd.DataFrame:
    """Python values as columns. Only a column that is all floats leaves the type `object`."""
    spread: list[tuple[Any, Sequence[Any]]] = []
    for key, values in columns.items():
        lists = all(isinstance(x, list) and len(x) == len(values[0]) > 1 for x in values)
        if values and lists and all(type(x) in (int, float) or x is None for row in values for x in row):
            limits.check_shape(name, len(values), len(spread) + len(values[0]))
            spread += [(f"{key}.{j}", part) for j, part in enumerate(zip(*values, strict=True))]
        else:
            spread.append((key, values))
    names = distinct_names([key for key, _ in spread])
    series = (pd.Series(x, dtype=float if set(map(type, x)) <= {float} else object) for _, x in spread)
    frame = pd.DataFrame(dict(zip(names, series, strict=True)), index=range(len(numbers)))
    return frame.set_axis(pd.Index(numbers))


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, dict) for row in value)


def _cells(row: Any) -> list[Any]:
    return row if isinstance(row, list) else [row]


def _zip(name: str, header: Sequence[str], row: Any) -> dict[str, Any]:
    if len(_cells(row)) != len(header):
        raise ValueError(f"{name}: the row {row!r:.60} does not have one value for each of {listed(header)}.")
    return dict(zip(header, _cells(row), strict=True))


def _flat(record: dict[str, Any], prefix: str = "") -> dict[Any, Any]:
    flat: dict[Any, Any] = {}
    for key, value in record.items():
        flat |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) and value else {prefix + key: value}
        )
    return flat


def _rows(name: str, value: Any) -> list[Any]:
    """The rows of one JSON value, in each of the shapes that pandas and R write."""
    if not isinstance(value, dict):
        return _cells(value)
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        return [_zip(name, distinct_names(value["columns"]), row) for row in value["data"]]
    if lists := {key: x for key, x in value.items() if isinstance(x, list)}:
        tables = [x for x in lists.values() if _is_records(x)]
        if len(tables) == 1:
            return tables[0]
        if tables:
            raise ValueError(f"{name} holds several tables: {listed(list(lists))}. Keep one table a file.")
        limits.check_shape(name, max(map(len, lists.values())), len(lists), objects=True)
        return [dict(zip(lists, row, strict=True)) for row in itertools.zip_longest(*lists.values())]
    if value and all(isinstance(x, dict) for x in value.values()):
        inner = list(dict.fromkeys(key for x in value.values() for key in x))
        limits.check_shape(name, len(inner) * len(value), 1, objects=True)
        if len(value) == 1 and any(isinstance(x, list) for x in next(iter(value.values())).values()):
            return _rows(name, next(iter(value.values())))
        by_column = all(key.isdigit() for key in inner) or (
            not all(key.isdigit() for key in value) and len(inner) > len(value)
        )
        if by_column:
            return [{"index": row} | {key: x.get(row) for key, x in value.items()} for row in inner]
        return [{"index": key} | x for key, x in value.items()]
    return [{"index": key, "value": x} for key, x in value.items()]
