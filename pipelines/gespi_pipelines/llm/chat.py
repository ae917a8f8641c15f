"""Chat messages, as OpenAI's and Anthropic's interfaces, chat templates and ShareGPT write them.

A chat is one sample, and its response is the last turn if that is the model's.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

LISTS = (list, tuple, np.ndarray)
CUT_SHORT = ("length", "max_tokens", "model_length")
_ASKERS = ("user", "human")
_NOT_THE_MODEL = (*_ASKERS, "system", "developer", "tool", "function", "ipython", "observation")


def is_chat(cell: Any) -> bool:
    """Messages that are all the model's are no chat, but its several samples."""
    roles = set(map(_role, cell)) if _all_objects(cell) else {""}
    return "" not in roles and (len(roles) > 1 or roles <= set(_NOT_THE_MODEL))


def is_parts(cell: Any) -> bool:
    """One message's content in parts: text, reasoning, images and calls of tools."""
    return _all_objects(cell) and all(x.get("type") and not _role(x) for x in cell)


def reply(chat: Sequence[Mapping[str, Any]]) -> Mapping[str, Any] | None:
    """The model's last word, or None if the chat ends before it."""
    return None if _role(chat[-1]) in _NOT_THE_MODEL else chat[-1]


def question(chat: Sequence[Mapping[str, Any]]) -> str:
    """All that the user said."""
    return "\n".join(text(content(x)) for x in chat if _role(x) in _ASKERS)


def content(message: Mapping[str, Any]) -> Any:
    """What an object holds: a text, parts, a message, a chat or choices. One that was cut short has none."""
    keys = ["text", "content", "message", "messages", "choices"]
    keys += ["value", "parts"] if _role(message) else []
    held = [message[key] for key in keys if key in message]
    if not held and not _role(message):
        raise TypeError(f"{message!r:.60}")
    if any(str(message.get(key)).lower() in CUT_SHORT for key in ("finish_reason", "stop_reason")):
        return None
    return next((x for x in held if x is not None), None)


def text(held: Any) -> str:
    """A message's content as one text, without its reasoning."""
    if not isinstance(held, LISTS):
        return "" if held is None else str(held)
    parts = (x.get("text") if isinstance(x, dict) else x for x in held)
    return "\n".join(x for x in parts if isinstance(x, str))


def is_message(cell: Mapping[str, Any]) -> bool:
    return bool(_role(cell))


def _role(message: Mapping[str, Any]) -> str:
    return str(message.get("role") or message.get("from") or "").strip().lower()


def _all_objects(cell: Any) -> bool:
    return isinstance(cell, LISTS) and len(cell) > 0 and all(isinstance(x, dict) for x in cell)
