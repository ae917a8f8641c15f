r"""The final answer of a response: what its last \boxed{} holds."""

import re

BOX = re.compile(r"\\(?:boxed|fbox)(?![A-Za-z])\s*")
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)  # an escaped brace opens and closes nothing
_BARE = re.compile(r"[^\s$]+")


def last_boxed(response: str) -> str | None:
    r"""The content of the last `\boxed{}` or `\fbox{}`, or None if the response is unfinished.

    It is unfinished if it has no box, if the last box is empty or never closes, or if it stops inside
    `<think>`. An earlier box does not stand in: the model had not settled on it.

    >>> last_boxed(r"Not \boxed{1}, but $\boxed{\frac{1}{2}}$.")
    '\\frac{1}{2}'
    >>> last_boxed(r"Not \boxed{1}, but $\boxed{\frac{1}{") is None
    True
    """
    boxes = list(BOX.finditer(response))
    if not boxes or is_thinking(response):
        return None
    start = boxes[-1].end()
    if not response.startswith("{", start):  # MATH's solutions have "$\boxed 5$"
        bare = _BARE.match(response, start)
        return bare[0] if bare and response.startswith("$", bare.end()) else None
    end = closing_brace(response, start)
    return None if end is None else response[start + 1 : end].strip() or None


def closing_brace(text: str, opening: int) -> int | None:
    """Where the brace at `opening` closes, if it does."""
    depth = 0
    for brace in _BRACE.finditer(text, opening):
        depth += (brace[0] == "{") - (brace[0] == "}")
        if not depth:
            return brace.start()
    return None


def is_thinking(response: str) -> bool:
    return response.rfind("<think>") > response.rfind("</think>")
