"""A text file with one class a line, as `gespi generate`, `gespi scores` and `gespi heads` read it."""

import logging
import re
from dataclasses import dataclass

from gespi_torch.files import PathLike, read_text

logger = logging.getLogger("gespi_torch")
_HEADER = re.compile(r"(class|label|category|folder)([ _]?names?)?|classes|labels|names?", re.IGNORECASE)
_QUOTED = re.compile(r'\s*"((?:[^"]|"")*)"\s*')


@dataclass(frozen=True)
class Line:
    place: str  # for messages
    name: str  # or NAME=MEANING, where there is no second column
    meaning: str | None  # what follows a tab


def read_class_list(path: PathLike) -> list[Line]:
    lines = []
    for number, text in enumerate(read_text(path).splitlines(), start=1):
        place = f"{path}, line {number}"
        cells = [_unquoted(cell) for cell in text.split("\t") if cell.strip()]
        if not cells or text.lstrip().startswith("# "):
            continue
        if len(cells) > 2:
            raise ValueError(
                f"{place} has {len(cells)} columns. Give a name, or a name, a tab and its words."
            )
        if str(path).lower().endswith(".csv") and _has_columns(text):
            logger.warning(
                "%s is read as one class, %r. If it has two columns, put = or a tab between them.",
                place,
                text,
            )
        lines.append(Line(place, cells[0], cells[1] if len(cells) == 2 else None))
    if lines and _HEADER.fullmatch(lines[0].name):
        first = lines[0]
        logger.warning("%s: %r is read as a class. If it is a header, remove it.", first.place, first.name)
    return lines


def _unquoted(cell: str) -> str:
    """Spreadsheets put quotes round a cell that holds a comma or a quote."""
    quoted = _QUOTED.fullmatch(cell)
    return quoted[1].replace('""', '"') if quoted else cell.strip()


def _has_columns(line: str) -> bool:
    """Whether a comma or semicolon comes before any = or tab, and outside quotes."""
    return not _QUOTED.fullmatch(line) and bool(re.match(r"[^=\t]*[,;]", line))
