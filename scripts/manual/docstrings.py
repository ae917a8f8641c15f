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
            text = _DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            # Griffe gives the wrong type to attributes that share a line, as in "alpha, epsilon: ...".
            # Under this heading it reads such lines well, and the page calls them attributes again.
            obj.docstring.value = text.replace("\nAttributes:\n", "\nArgs: Attributes:\n")

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.name in _NO_PUBLIC_CONSTRUCTOR:
            cls.members.pop("__init__", None)
