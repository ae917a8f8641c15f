"""Makes docstrings that were written for `help()` read well on a page."""

import re
from typing import Any

import griffe

_DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
# Users get these from a call, and never make one.
_NO_PUBLIC_CONSTRUCTOR = {"Decision", "Intervals", "Plan", "Results", "Run", "Trials"}


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.name in _NO_PUBLIC_CONSTRUCTOR:
            cls.members.pop("__init__", None)
