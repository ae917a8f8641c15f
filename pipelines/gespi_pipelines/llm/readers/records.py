"""A file of answers as a table whose cells may be lists and objects."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from gespi_pipelines.llm.readers.log import Request
from gespi_torch.files import Source, Table, distinct_names, parse_json, read_table

# How the logs of inspect_ai and lm-evaluation-harness begin, for one that is piped in or renamed.
_LOG_START = re.compile(rb'\s*\{\s*"(version"\s*:\s*\d+,\s*"status|doc_id"\s*:\s*\d+,\s*"doc)"')


def json_values(source: Source) -> dict[int, Any]:
    """A JSON file's values by line. Any other file has none."""
    is_named = source.suffix in (".json", ".jsonl", ".ndjson")
    return parse_json(source) if is_named or _LOG_START.match(source.start) else {}


def open_table(source: Source, values: dict[int, Any], request: Request) -> Table:
    """The general reader would give a column to every key of every object, and a map from each answer
    to its count has thousands. Lists stay whole too: they are a question's samples.
    """
    rows, word = values, "line"
    if len(values) == 1 and isinstance(only := next(iter(values.values())), list):
        rows, word = dict(enumerate(only, 1)), "record"
    is_one_object = len(rows) == 1 and word == "line" and source.suffix == ".json"
    if not rows or is_one_object or not all(isinstance(row, dict) for row in rows.values()):
        return read_table(source, request.reading)
    opened = {"doc", "metric", "metrics"}
    opened |= {name.partition(".")[0] for name in request.named.names() if "." in name}
    if {"doc", "metric"} <= next(iter(rows.values())).keys():
        opened.add("model_response")
    return records_table(source.name, rows, opened, word)


def records_table(name: str, rows: Mapping[int, dict[str, Any]], opened: Collection[str], word: str) -> Table:
    """The objects under the keys `opened` become columns `a.b`."""
    records = [_flat(row, "", opened) for row in rows.values()]
    keys = list(dict.fromkeys(key for record in records for key in record))
    series = (pd.Series([record.get(key) for record in records], list(rows), object) for key in keys)
    frame = pd.DataFrame(dict(zip(distinct_names(keys), series, strict=True)))
    return Table(name, frame, row_word=word)


def _flat(record: dict[str, Any], prefix: str, opened: Collection[str]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and (prefix or key in opened):
            flat |= _flat(value, f"{prefix}{key}.", opened)
        else:
            flat[prefix + key] = value
    return flat
