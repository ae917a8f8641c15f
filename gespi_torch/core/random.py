"""Counter-based random numbers: a pure function of (seed, stream, trial, position).

`torch.Generator` streams differ between the CPU and CUDA and between GPU models. These are SplitMix64
(Steele, Lea and Flood 2014) in wrapping int64 arithmetic, the same bits on every device. A *key* is a
64-bit state; position i of a key is the i-th output of SplitMix64 from that state, and is itself a key.
Stored runs rely on these numbers, so they must never change.
"""

import hashlib
import math
import secrets
from typing import Any

import torch
from jaxtyping import Float64, Int64
from torch import Tensor

from gespi_torch.core.arguments import whole

GAMMA = 0x9E3779B97F4A7C15 - 2**64
MULTIPLIERS = (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)


def choose_seed(seed: Any) -> int:
    """The user's seed, or a fresh one that is short enough to type and to survive JSON."""
    return secrets.randbits(48) if seed is None else whole("seed", seed)


def _shift(bits: Tensor, places: int) -> Tensor:
    """A logical right shift; torch's keeps the sign."""
    return (bits >> places).bitwise_and_(2 ** (64 - places) - 1)


def _mix(state: Tensor) -> Tensor:
    state.bitwise_xor_(_shift(state, 30)).mul_(MULTIPLIERS[0])
    state.bitwise_xor_(_shift(state, 27)).mul_(MULTIPLIERS[1])
    return state.bitwise_xor_(_shift(state, 31))


def stream_state(seed: int, stream: str, first: int = 0) -> int:
    """The key whose outputs are the keys of the trials from `first` on."""
    digest = hashlib.blake2b(f"{seed}/{stream}".encode(), digest_size=8).digest()
    state = int.from_bytes(digest, "little") + first * GAMMA
    return (state + 2**63) % 2**64 - 2**63


def stream_keys(seed: int, stream: str, indices: Int64[Tensor, "*batch"]) -> Int64[Tensor, "*batch"]:
    """One key for each trial number in `indices`. Streams of different names are independent."""
    return _mix((indices + 1) * GAMMA + stream_state(seed, stream))


def split(keys: Int64[Tensor, "*batch"], count: int) -> Int64[Tensor, "*batch count"]:
    """The first `count` outputs of each key."""
    return _mix(keys[..., None] + torch.arange(1, count + 1, device=keys.device) * GAMMA)


def to_unit(bits: Int64[Tensor, "*batch"]) -> Float64[Tensor, "*batch"]:
    """Uniform on a grid of 2^52 points strictly between 0 and 1."""
    return _shift(bits, 12).to(torch.float64).add_(0.5).mul_(2.0**-52)


def uniform(keys: Int64[Tensor, "*batch"], count: int) -> Float64[Tensor, "*batch count"]:
    return to_unit(split(keys, count))


def integers(keys: Int64[Tensor, "*batch"], below: Tensor | int, count: int) -> Int64[Tensor, "*batch count"]:
    """Uniform on 0..below-1, where `below` broadcasts against the result."""
    return uniform(keys, count).mul_(below).to(torch.int64)


def batch_keys(seed: int, stream: str, batch: tuple[int, ...], device: torch.device) -> Int64[Tensor, "..."]:
    """A key for each item of a procedure's batch. The items are its trials, numbered row by row."""
    return stream_keys(seed, stream, torch.arange(math.prod(batch), device=device).view(batch))
