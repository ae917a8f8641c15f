"""One reader for each program that writes evaluation logs, and one for plain tables.

A reader has `recognises`, which looks for its program's own marks, and `read`, which gives a `Log`.
"""

from gespi_pipelines.llm.readers import harness, inspect_ai, lighteval, plain, qwen
from gespi_pipelines.llm.readers.log import Log, Request
from gespi_pipelines.llm.readers.records import json_values, open_table
from gespi_torch.files import Source


def read_log(path: str, request: Request) -> Log:
    source = Source(path, encoding=request.reading.encoding)
    values = json_values(source)
    if inspect_ai.recognises(source, values):
        return inspect_ai.read(source, values, request)
    table = open_table(source, values, request)
    for reader in (harness, lighteval, qwen):
        if reader.recognises(table):
            return reader.read(table, request)
    return plain.read(table, request)
