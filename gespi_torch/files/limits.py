"""How much a file may hold. Each limit is checked before the memory that it guards is allocated."""

FILE_BYTES = 4 << 30
"""A file, standard input, or what either unpacks to."""
JSON_BYTES = WORKBOOK_BYTES = 1 << 30
"""JSON and workbooks become Python objects, which take several times their size."""
LINE_BYTES = 16 << 20
LINES_ABOVE = 10_000
PACKING_RATIO, PACKING_FREE_BYTES = 200, 64 << 20
"""Beyond the free bytes, compressed data may unpack to at most this many times its size."""
COLUMNS = 100_000
CELLS = 500_000_000
OBJECT_CELLS = 50_000_000
"""The cells of a workbook or of JSON, each of which is a Python object."""
CONTAINERS = 20_000_000
"""The lists and objects of JSON."""
NESTING = 64


class LimitError(ValueError):
    """A file is sound, as far as is known, but too large."""


def size(count: int) -> str:
    for unit, shift in (("GiB", 30), ("MiB", 20), ("KiB", 10)):
        if count >= 1 << shift:
            return f"{count / (1 << shift):,.4g} {unit}"
    return f"{count} bytes"


def check_bytes(name: str, count: int, most: int) -> None:
    if count > most:
        raise LimitError(
            f"{name} is larger than the limit of {size(most)}. Is it the right file? Keep less in it."
        )


def check_unpacked(name: str, unpacked: int, packed: int, most: int) -> None:
    if unpacked > most:
        raise LimitError(f"{name} unpacks to more than the limit of {size(most)}. Keep only what is needed.")
    if unpacked > max(PACKING_FREE_BYTES, PACKING_RATIO * packed):
        raise LimitError(
            f"{name} unpacks to over {size(PACKING_FREE_BYTES)} and over {PACKING_RATIO} times its size, "
            "which is the limit. If you trust it, save it without compression."
        )


def check_shape(name: str, rows: int, columns: int, *, objects: bool = False) -> None:
    if columns > COLUMNS:
        raise LimitError(f"{name} has {columns:,} columns; the limit is {COLUMNS:,}. Give one item a row.")
    if rows * columns > (most := OBJECT_CELLS if objects else CELLS):
        raise LimitError(f"{name} holds more than the limit of {most:,} values. Keep only what is needed.")
