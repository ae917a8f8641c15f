"""Drawing and calibrating a group of a trial, all in registers.

The synthetic draw is the anchor of `OrderStatistics` and the tail beyond it. Nothing is sorted: the score
at a rank has the smallest code that so many of the drawn codes do not exceed, and bisection finds that.
"""

import functools

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from gespi_torch.kernels.backends.triton_launch import Kernel, padded, tile_of, tiles
from gespi_torch.kernels.conformal.design import Design, Rank, Window
from gespi_torch.kernels.conformal.pools import RankedPools
from gespi_torch.kernels.dispatch import OutOfReachError
from gespi_torch.kernels.draws.gpu_random import below, output, traced_sample, unit

_TILE, _LONGEST = 2048, 256
_NO_CODE = tl.constexpr(2**31 - 1)


@triton.jit
def _invert(cdfs: tl.tensor, length: tl.int32, steps: tl.int32, u: tl.tensor) -> tl.tensor:
    """How many of each row's entries lie below its u. The last entry is 1."""
    found = tl.zeros(u.shape, tl.int32)
    for step in range(steps):
        ahead = tl.minimum(found + (1 << (steps - 1 - step)), length)
        found = tl.where(tl.load(cdfs + ahead - 1) < u, ahead, found)
    return found


@Kernel
def _calibrate(
    real_keys: tl.tensor,
    synthetic_keys: tl.tensor,
    found: tl.tensor,
    places: tl.tensor,
    rows: tl.int64,
    groups: tl.int32,
    ranks: tl.tensor,  # for each: the real and the synthetic codes that take part, and the rank among them
    rank_count: tl.int32,
    infinite: tl.int32,
    code_bits: tl.int32,
    real_codes: tl.tensor,
    real_stride: tl.int64,
    real_sizes: tl.tensor,
    n: tl.int32,
    drawn: tl.int32,
    judged: tl.int32,  # the last so many of those drawn
    synthetic_codes: tl.tensor,
    synthetic_stride: tl.int64,
    synthetic_sizes: tl.tensor,
    cdfs: tl.tensor,
    cdf_length: tl.int32,
    cdf_bits: tl.int32,
    anchor_rank: tl.int32,
    tail: tl.int32,
    mirrored: tl.int32,
    replace: tl.constexpr,
    height: tl.constexpr,
    real_width: tl.constexpr,
    tail_width: tl.constexpr,
) -> None:
    row = tl.minimum(tile_of(tl.program_id(0), height), rows - 1)  # spare lanes repeat the last row
    live = tile_of(tl.program_id(0), height) < rows
    trial, group = row // groups, row % groups

    slot = tl.arange(0, real_width)[None, :]
    key = output(tl.load(real_keys + trial), group)
    size = tl.load(real_sizes + group).to(tl.int32)
    cards = (
        below(key[:, None], slot, size[:, None]) if replace else traced_sample(key, size, drawn, real_width)
    )
    kept = slot - (drawn - judged)
    tl.store(places + row[:, None] * judged + kept, cards, live[:, None] & (kept >= 0) & (slot < drawn))
    real = tl.load(real_codes + group[:, None] * real_stride + cards, slot < n, _NO_CODE).to(tl.int32)

    step = tl.arange(0, tail_width)[None, :]
    key = output(tl.load(synthetic_keys + trial), group)
    size = tl.load(synthetic_sizes + group).to(tl.int32)
    anchor = anchor_rank - 1 + _invert(cdfs + group * cdf_length, cdf_length, cdf_bits, unit(output(key, 0)))
    beyond = traced_sample(output(key, 1), size - anchor - 1, tail, tail_width)
    spots = anchor[:, None] + tl.where(step < tail, beyond + 1, 0)
    spots = tl.where(mirrored != 0, size[:, None] - 1 - spots, spots)
    spots = synthetic_codes + group[:, None] * synthetic_stride + spots
    synthetic = tl.load(spots, step <= tail, _NO_CODE).to(tl.int32)

    for i in range(rank_count):
        has_real, has_synthetic = tl.load(ranks + 3 * i), tl.load(ranks + 3 * i + 1)
        rank = tl.load(ranks + 3 * i + 2)
        code = tl.zeros((height,), tl.int32)
        for bit in range(code_bits):
            ahead = code + (1 << (code_bits - 1 - bit))
            count = has_real * tl.sum((real < ahead[:, None]).to(tl.int32), 1)
            count += has_synthetic * tl.sum((synthetic < ahead[:, None]).to(tl.int32), 1)
            code = tl.where(count < rank, ahead, code)
        tl.store(found + (trial * rank_count + i) * groups + group, tl.minimum(code, infinite), live)


@functools.lru_cache(maxsize=256)
def _rank_table(ranks: tuple[Rank, ...], skipped: int, device: torch.device) -> Tensor:
    """`skipped` synthetic scores lie below all that the kernel draws."""
    rows = [(data != "synthetic", data != "real", rank - skipped * (data != "real")) for data, rank in ranks]
    return torch.from_numpy(np.array(rows, np.int32)).to(device)


def calibrate(
    real_keys: Tensor,
    synthetic_keys: Tensor,
    pools: RankedPools,
    design: Design,
    window: Window,
    ranks: tuple[Rank, ...],
) -> tuple[Tensor, Tensor]:
    device, trials, drawn = real_keys.device, len(real_keys), design.n + design.n_test
    tables = pools.tables.on(device)
    if window.first > window.last:  # no synthetic score can matter: a tail of -1 leaves out the anchor too
        cdfs = real_keys.new_ones((pools.groups, 1), dtype=torch.float64)
        anchor_rank, tail, mirrored = 1, -1, False
    elif design.replace:
        raise OutOfReachError("synthetic scores drawn with replacement have no short tail")
    else:
        law = pools.order_statistics(design.n_synthetic, window, device)
        cdfs, anchor_rank, tail, mirrored = law.cdf, law.rank, law.tail, law.mirrored
    if max(drawn, tail + 1) > _LONGEST or pools.infinite >= 2**30:
        raise OutOfReachError(f"a real draw or a synthetic tail has over {_LONGEST} items")
    real_width, tail_width = padded(drawn, 16), padded(tail + 1, 16)
    height = _TILE // padded(real_width + tail_width // 2, tail_width)
    found = real_keys.new_empty((trials, len(ranks), pools.groups))
    places = real_keys.new_empty((trials, pools.groups, design.n_test or design.n))
    _calibrate(
        tiles(trials * pools.groups, height),
        real_keys.contiguous(),
        synthetic_keys.contiguous(),
        found,
        places,
        rows=trials * pools.groups,
        groups=pools.groups,
        ranks=_rank_table(ranks, 0 if mirrored else window.first - 1, device),
        rank_count=len(ranks),
        infinite=pools.infinite,
        code_bits=pools.infinite.bit_length(),
        real_codes=tables.real_codes,
        real_stride=tables.real_codes.stride(0),
        real_sizes=tables.sizes,
        n=design.n,
        drawn=drawn,
        judged=places.shape[-1],
        synthetic_codes=tables.synthetic_codes,
        synthetic_stride=tables.synthetic_codes.stride(0),
        synthetic_sizes=tables.synthetic_sizes,
        cdfs=cdfs,
        cdf_length=cdfs.shape[1],
        cdf_bits=cdfs.shape[1].bit_length(),
        anchor_rank=anchor_rank,
        tail=tail,
        mirrored=int(mirrored),
        replace=design.replace,
        height=height,
        real_width=real_width,
        tail_width=tail_width,
    )
    return found, places
