"""What the text of a cell means: a number however it is spelt, a yes or a no, or nothing."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

MISSING = frozenset(["", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "null", "none", "nil", "missing"]) | {
    *("-", "--", "\u2013", "\u2014", ".", "?"),
    *("#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!", "#formula!"),
}
NO_RESULT = "#FORMULA!"
"""Stands for a workbook's formula that was saved without its value."""
BOOLEANS = dict.fromkeys(["1", "true", "t", "yes", "y"], True) | dict.fromkeys(
    ["0", "false", "f", "no", "n"], False
)
_SIGNS = dict.fromkeys(map(ord, "\u2212\u2013\u2010\u2011\uff0d"), "-") | {0x221E: "inf", 0xFF0E: "."}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = (
        rf"(?:\d+|[1-9]\d{{0,2}}(?:[{other}\s'\u2019]\d{{3}})+|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}})"
    )
    number = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{number}|inf|infinity)", re.IGNORECASE)


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_GROUPING = {".": re.compile(r"[,\s'\u2019]"), ",": re.compile(r"[.\s'\u2019]")}
# Before a number: signs, a currency's letters or `tensor(`. After it: a unit, a margin or more of a time.
_QUANTITY = re.compile(
    r"""(?P<before>(?:[^\w\#.,]{1,3}|[-+]?[A-Z]{1,2}\$\s?|(?:USD|EUR|GBP|CHF|JPY|CNY|INR)\s?|[\w.]+\(\[?
        |[^\W\d_]{2,3}\.?\s?(?!0\d)(?=[-\d.,\s]*[.,]\d+$))??)
    [-+\u2212]?(?:\d+(?:[.,\s'\u2019]\d{3})*(?:[.,]\d+)?|[.,]\d+)(?:[eE][-+]?\d+)?
    (?P<after>-|(?![\d._,-]).{0,24})""",
    re.VERBOSE,
)
_NO_QUANTITY = re.compile(
    r"""\d/\d+/\d | [^\W\d][\s/-]*(19|20)\d\d$ | ^(19|20)\d\d[\s/\u5e74QW]+\w*\d  # dates
    | ^(?!0?0:)\d+:\d\d:\d  # a time of day
    | ^\d+(st|nd|rd|th)$
    | \d[\s)-]+\d+[\s-]*\d{4}$  # a telephone number""",
    re.VERBOSE,
)


def as_text(value: Any) -> str:
    """A stored value, "" if it is absent."""
    if isinstance(value, str):  # JSON can hold half a character, which no encoding can write
        return value if value.isascii() else value.encode(errors="backslashreplace").decode()
    absent = value is None or value is pd.NA or (isinstance(value, float) and value != value)
    return "" if absent else as_text(str(value))


def trimmed(text: str) -> str:
    plain = text if text.isascii() else unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return plain.strip()


def key(name: str) -> str:
    """A column's name as it is compared.

    >>> key("  P Value ") == key("p_value") == key("p.value")
    True
    """
    folded = trimmed(name).casefold()
    return re.sub(r"(?<=[^\W\d_])[\s_.-]+|[\s_]+", " ", folded)


def is_missing(text: str) -> bool:
    return trimmed(text).lower() in MISSING


def number(text: str, mark: str) -> float | None:
    """The number that `text` is when the decimal mark is `mark`, if any.

    >>> number("1.234,5", ","), number("1,5", ".")
    (1234.5, None)
    """
    text = trimmed(text)
    if not text.isascii():
        text = text.translate(_SIGNS)
    if not _NUMBERS[mark].fullmatch(text):
        return None
    return float(_GROUPING[mark].sub("", text).replace(",", "."))


def is_number(text: str) -> bool:
    return number(text, ".") is not None or number(text, ",") is not None


def is_value(text: str) -> bool:
    """A number, or a yes or no spelt out. One letter could as well be a column's name."""
    return is_number(text) or trimmed(text).lower() in ("true", "false", "yes", "no")


def unit(text: str) -> str | None:
    """What stands beside a number, if the text is a number with a unit or the like, and not a date.

    >>> [unit(x) for x in ("3,5 %", "$1,200.50", "<0.01", "12 mg/dL", "3.5", "p3", "3 May 2024")]
    ['%', '$', '<', 'mg/dL', None, None, None]
    """
    text = trimmed(text)
    found = _QUANTITY.fullmatch(text)
    if found is None or is_number(text) or _NO_QUANTITY.search(text):
        return None
    return f"{found['before'].strip()} {found['after'].strip()}".strip()


def mostly_with_units(texts: Iterable[str]) -> bool:
    """Units are few and come again. What follows the digits in a code or an address does not."""
    filled = [x for x in texts if not is_missing(x)]
    units = [re.sub(r"[\d.,]+", "0", x) for x in map(unit, filled) if x is not None]
    kinds = len(set(units))
    is_coded = kinds > 1 and all(re.fullmatch(r"\d+[A-Ha-f]", x.strip()) for x in filled)  # as 5a, 7b
    return not is_coded and 2 * len(units) > len(filled) and kinds <= max(2, min(len(units) / 2, 12))


def marks_shown(texts: Iterable[str]) -> dict[str, str]:
    """Each decimal mark that some cell can only be read with, and the first such cell."""
    shown: dict[str, str] = {}
    for text in texts:
        if "," in text or "." in text:
            fits = [mark for mark in ".," if number(text, mark) is not None]
            if len(fits) == 1:
                shown.setdefault(fits[0], text)
    return shown


def label(text: str) -> str:
    """A class's name. A whole number is one class whether it was saved as 3 or as 3.0."""
    text = trimmed(text)
    # 007 stays as it is, and so does 1e5, which could be a code.
    if re.fullmatch(r"[-+\u2212]?(\d{1,15}(\.0+|,00?)|\d\.\d+[eE]\+0?\d)|[+\u2212]\d{1,15}", text):
        value = number(text, "," if "," in text else ".")
        if value is not None and value.is_integer():
            return str(int(value))
    return text
