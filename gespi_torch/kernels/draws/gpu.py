"""The draws in Triton. Each number is made in registers and written once."""

import torch
import triton.language as tl
from torch import Tensor

from gespi_torch.kernels.backends.triton_launch import Kernel, padded, tile_of, tiles
from gespi_torch.kernels.dispatch import OutOfReachError
from gespi_torch.kernels.draws.gpu_random import aim, below, output, traced_sample, unit

_TILE = 1024  # numbers in a program
_SHORT, _LONGEST_TRACED = 128, 1024
_LANES = 128  # decks that a program shuffles side by side
_DECK_BYTES = 2**29


@Kernel
def _numbers(
    keys: tl.tensor,
    key_stride: tl.int64,
    populations: tl.tensor,
    population_stride: tl.int64,
    out: tl.tensor,
    rows: tl.int64,
    count: tl.int64,
    kind: tl.constexpr,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    across = tl.cdiv(count, width)
    row = tile_of(tl.program_id(0) // across, height)[:, None]
    position = tile_of(tl.program_id(0) % across, width)[None, :]
    key = tl.load(keys + row * key_stride, row < rows, 0)
    if kind == "integers":
        numbers = below(key, position, tl.load(populations + row * population_stride, row < rows, 0))
    elif kind == "uniform":
        numbers = unit(output(key, position))
    else:
        numbers = output(key, position)
    tl.store(out + row * count + position, numbers, (row < rows) & (position < count))


def _fill(kind: str, keys: Tensor, populations: Tensor, count: int) -> Tensor:
    out = keys.new_empty((len(keys), count), dtype=torch.float64 if kind == "uniform" else torch.int64)
    width = 4 if count <= 4 else 32 if count < _TILE // 2 else _TILE  # few shapes, so little compiling
    height = _TILE // width
    programs = tiles(len(keys), height) * tiles(count, width)
    inputs = keys, keys.stride(0), populations, populations.stride(0)
    _numbers(programs, *inputs, out, len(keys), count, kind, height, width)
    return out


def split(keys: Tensor, count: int) -> Tensor:
    return _fill("bits", keys, keys, count)


def uniform(keys: Tensor, count: int) -> Tensor:
    return _fill("uniform", keys, keys, count)


def integers(keys: Tensor, populations: Tensor, count: int) -> Tensor:
    return _fill("integers", keys, populations, count)


@Kernel
def _trace(
    keys: tl.tensor,
    key_stride: tl.int64,
    populations: tl.tensor,
    population_stride: tl.int64,
    out: tl.tensor,
    rows: tl.int64,
    count: tl.int32,
    place_type: tl.constexpr,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    row, steps = tile_of(tl.program_id(0), height), tl.arange(0, width)[None, :]
    key = tl.load(keys + row * key_stride, row < rows, 0)
    population = tl.load(populations + row * population_stride, row < rows, 1).to(place_type)
    cards = traced_sample(key, population, count, width)
    tl.store(out + row[:, None] * count + steps, cards, (row < rows)[:, None] & (steps < count))


@Kernel
def _deal(
    keys: tl.tensor,
    key_stride: tl.int64,
    populations: tl.tensor,
    population_stride: tl.int64,
    out: tl.tensor,
    rows: tl.int64,
    count: tl.int32,
    decks: tl.tensor,
    places: tl.int32,
    lanes: tl.constexpr,
) -> None:
    """Each lane steps through a shuffle of its own deck. The decks are interleaved, and used again."""
    deck = decks + tl.program_id(0).to(tl.int64) * places * lanes + tl.arange(0, lanes)
    for tile in range(tl.program_id(0), tl.cdiv(rows, lanes), tl.num_programs(0)):
        row = tile_of(tile, lanes)
        live = row < rows
        key = tl.load(keys + row * key_stride, live, 0)
        population = tl.load(populations + row * population_stride, live, 1).to(tl.int32)
        for start in range(0, places, 32):
            fresh = start + tl.arange(0, 32)[:, None]
            tl.store(deck[None, :] + fresh * lanes, fresh, (fresh < places) & live[None, :])
        for step in range(count):
            aimed = deck + aim(key, step, population) * lanes
            tl.debug_barrier()  # Triton may give a lane's loads and its stores to different threads
            card = tl.load(aimed, live)
            moved = tl.load(deck + step * lanes, live)
            tl.debug_barrier()
            tl.store(aimed, moved, live)
            tl.store(out + row * count + step, card, live)
        tl.debug_barrier()


def sample(keys: Tensor, populations: Tensor, count: int, largest: int | None) -> Tensor:
    rows, places = len(keys), 2**62 if largest is None else max(largest, count)
    out = keys.new_empty((rows, count))
    arguments = keys, keys.stride(0), populations, populations.stride(0), out, rows, count
    # A deck must be worth laying out, and a few very long samples would leave the card idle.
    if _SHORT < count <= 4096 * rows and places <= min(max(2**15, 16 * count), 2**20):
        card_type = torch.int16 if places <= 2**15 else torch.int32
        programs = min(tiles(rows, _LANES), _DECK_BYTES // (places * _LANES * card_type.itemsize))
        _deal(
            programs, *arguments, keys.new_empty(programs * places * _LANES, dtype=card_type), places, _LANES
        )
    elif count <= _LONGEST_TRACED:
        width = padded(count, 16)
        height = 2 * _TILE // width
        _trace(tiles(rows, height), *arguments, tl.int32 if places < 2**30 else tl.int64, height, width)
    else:
        raise OutOfReachError("a long sample is one of few, or comes from a far larger population")
    return out
