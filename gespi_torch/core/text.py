"""Users' text on its way out: in a terminal, in a spreadsheet and in a message."""

import difflib
import itertools
import re
import sys
import warnings
from collections.abc import Collection
from typing import Any

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_NUMBER = re.compile(r"[+-](inf|(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)")


def printable(text: str) -> str:
    """Control characters, which a terminal would obey, spelt out. Tabs and line feeds stay."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def spreadsheet_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula, with an apostrophe before it."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula and not _NUMBER.fullmatch(value) else value


def csv_cell(value: Any) -> Any:
    """A value that neither a spreadsheet nor a terminal would obey."""
    return spreadsheet_cell(printable(value)) if isinstance(value, str) else value


def show(*paragraphs: str) -> None:
    """Print, spelling out what the terminal's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print("\n\n".join(paragraphs).encode(encoding, "backslashreplace").decode(encoding))


def warn(message: str) -> None:
    """A warning that points at the user's own line, so that each place where it arises shows it once."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gespi_torch."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def suggestion(word: str, choices: Collection[str]) -> str:
    """The choice that was probably meant, or else some of them."""
    folded = {choice.casefold(): choice for choice in choices}
    if near := difflib.get_close_matches(word.casefold(), folded, n=1):
        return f"Did you mean {folded[near[0]]!r}?"
    more = f" and {len(choices) - 30:,} more" if len(choices) > 30 else ""
    return f"Choose from: {', '.join(itertools.islice(choices, 30))}{more}."
