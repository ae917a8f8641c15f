"""Makes docstrings that were written for `help()` read well on a page."""

import re
from typing import Any

import griffe

_DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
_SEVERAL_NAMES = re.compile(r"(?<=^    )\w+(?:, \w+)+(?=:)", re.MULTILINE)
# Users get these from a call, and never make one.
_NO_PUBLIC_CONSTRUCTOR = {"Decision", "Intervals", "Plan", "Results", "Run", "Trials"}


def _unbroken(names: re.Match[str]) -> str:
    """In "alpha, epsilon: ...", Griffe would take what follows the space for a type."""
    return names[0].replace(" ", "\N{NO-BREAK SPACE}")


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = _DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = _SEVERAL_NAMES.sub(_unbroken, text)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.name in _NO_PUBLIC_CONSTRUCTOR:
            cls.members.pop("__init__", None)
