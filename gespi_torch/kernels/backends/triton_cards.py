"""What a kernel's tiles depend on in the card that will run it. This file needs no Triton."""

import contextlib
import functools
import re
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

import torch

# The most shared memory that one program may ask for, in KB, from NVIDIA's table of compute capabilities.
_SHARED = {75: 64, 80: 163, 86: 99, 87: 163, 89: 99, 90: 227, 100: 227, 120: 99}


class Card(NamedTuple):
    name: str  # such as "sm_80" or "gfx942"

    @property
    def is_nvidia(self) -> bool:
        return self.name.startswith("sm_")

    @property
    def capability(self) -> int:
        return int(self.name.removeprefix("sm_"))

    @property
    def shared_bytes(self) -> int:
        return 1024 * (_SHARED.get(self.capability, 64) if self.is_nvidia else 64)

    @property
    def multiplies_bytes(self) -> bool:
        """Whether Triton has int8 matrix products for it."""
        return not self.is_nvidia or self.capability >= 80


_imagined: ContextVar[Card] = ContextVar("imagined", default=Card("sm_80"))  # noqa: B039


def named_card(name: str) -> Card:
    if not re.fullmatch(r"sm_\d{2,3}|gfx\d{2,3}[0-9a-f]", name):
        raise ValueError(f"{name!r} is no card's architecture. Give one such as sm_80, sm_90 or gfx942.")
    return Card(name)


def card_of(device: torch.device) -> Card:
    """For the CPU, the card that the interpreter stands in for."""
    return _real_card(device) if device.type == "cuda" else _imagined.get()


@functools.cache
def _real_card(device: torch.device) -> Card:
    properties = torch.cuda.get_device_properties(device)
    if torch.version.hip:
        return Card(properties.gcnArchName.partition(":")[0])
    return Card(f"sm_{properties.major}{properties.minor}")


@contextlib.contextmanager
def imagining(card: Card) -> Iterator[None]:
    token = _imagined.set(card)
    try:
        yield
    finally:
        _imagined.reset(token)
