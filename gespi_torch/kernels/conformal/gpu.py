"""Judging the thresholds of a conformal study in Triton. Counts stay in registers until they are shares."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from gespi_torch.kernels.backends.triton_launch import Kernel, padded, tile_of, tiles
from gespi_torch.kernels.conformal.design import Design
from gespi_torch.kernels.conformal.gpu_calibrate import calibrate as calibrate
from gespi_torch.kernels.conformal.labels import LabelRanks
from gespi_torch.kernels.conformal.pools import RankedPools
from gespi_torch.kernels.dispatch import OutOfReachError

_TILE = 4096


@triton.jit
def _share(
    of_pool: tl.tensor, of_places: tl.tensor, size: tl.tensor, count: tl.int32, counts_pool: tl.int32
) -> tl.tensor:
    """`Design.share`, where `count` places were counted."""
    part = tl.where(counts_pool != 0, of_pool - of_places, of_places)
    whole = tl.where(counts_pool != 0, size - count, count)
    return part.to(tl.float64) / whole.to(tl.float64)


@Kernel
def _cover(
    codes: tl.tensor,
    places: tl.tensor,
    coverage: tl.tensor,
    thresholds: tl.tensor,
    rows: tl.int64,
    methods: tl.int32,
    groups: tl.int32,
    count: tl.int32,
    counts_pool: tl.int32,
    sizes: tl.tensor,
    real_codes: tl.tensor,
    real_stride: tl.int64,
    covered: tl.tensor,
    candidates: tl.tensor,
    candidate_count: tl.int64,
    height: tl.constexpr,
    depth: tl.constexpr,
    width: tl.constexpr,
) -> None:
    row = tile_of(tl.program_id(0), height)[:, None]
    group, method = row % groups, tl.arange(0, depth)[None, :]
    cell = (row // groups * methods + method) * groups + group
    live = (row < rows) & (method < methods)
    code = tl.load(codes + cell, live, 0).to(tl.int32)
    of_places = tl.zeros((height, depth), tl.int32)
    for start in range(0, count, width):
        slot = start + tl.arange(0, width)[None, :]
        filled = (row < rows) & (slot < count)
        place = tl.load(places + row * count + slot, filled, 0)
        own = tl.load(real_codes + group * real_stride + place, filled, 2**31 - 1).to(tl.int32)
        of_places += tl.sum((own[:, None, :] <= code[:, :, None]).to(tl.int32), 2)
    entry = group * candidate_count + code
    of_pool = tl.load(covered + entry, live, 0)
    tl.store(coverage + cell, _share(of_pool, of_places, tl.load(sizes + group), count, counts_pool), live)
    tl.store(thresholds + cell, tl.load(candidates + entry, live), live)


def cover(codes: Tensor, places: Tensor, pools: RankedPools, design: Design) -> tuple[Tensor, Tensor]:
    if pools.infinite >= 2**30:
        raise OutOfReachError("a pool has over 2^30 scores")
    tables, (trials, methods, groups) = pools.tables.on(codes.device), codes.shape
    coverage = codes.new_empty(codes.shape, dtype=torch.float64)
    thresholds = tables.candidates.new_empty(codes.shape)
    _cover(
        tiles(trials * groups, 32),
        codes.contiguous(),
        places.contiguous(),
        coverage,
        thresholds,
        rows=trials * groups,
        methods=methods,
        groups=groups,
        count=places.shape[-1] * design.counts_places,
        counts_pool=int(design.counts_pool),
        sizes=tables.sizes,
        real_codes=tables.real_codes,
        real_stride=tables.real_codes.stride(0),
        covered=tables.covered,
        candidates=tables.candidates,
        candidate_count=pools.infinite + 1,
        height=32,
        depth=padded(methods, 8),
        width=16,
    )
    return coverage, thresholds


@Kernel
def _set_sizes(
    codes: tl.tensor,
    places: tl.tensor,
    out: tl.tensor,
    trials: tl.int64,
    methods: tl.int32,
    groups: tl.int32,
    classes: tl.int32,
    count: tl.int32,
    counts_pool: tl.int32,
    sizes: tl.tensor,
    items: tl.tensor,
    pool_length: tl.int32,
    ranks: tl.tensor,
    below: tl.tensor,
    candidate_count: tl.int64,
    is_tabled: tl.constexpr,
    height: tl.constexpr,
    depth: tl.constexpr,
    layers: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """A tile is `[trials, groups, methods, labels]`. Neighbouring programs share their groups' ranks."""
    down = tl.cdiv(trials, height)
    trial = tile_of(tl.program_id(0) % down, height)[:, None, None, None]
    group = tile_of(tl.program_id(0) // down, depth)[None, :, None, None]
    method = tl.arange(0, layers)[None, None, :, None]
    live = (trial < trials) & (group < groups)
    is_coded = (trial < trials) & (method < methods)
    row = (trial * methods + method) * groups
    own_items = items + group * pool_length
    own_places = places + (trial * groups + group) * count
    of_places = tl.zeros((height, depth, layers, 1), tl.int64)
    of_pool = tl.zeros((height, depth, layers, 1), tl.int64)
    for start in range(0, classes, width):
        label = start + tl.arange(0, width)[None, None, None, :]
        is_label = label < classes
        code = tl.load(codes + row + label % groups, is_coded & is_label, -1).to(tl.int32)
        found = tl.zeros((height, depth, layers, width), tl.int32)
        for slot in range(count):
            place = tl.load(own_places + slot, live, 0)
            item = tl.load(own_items + place, live, 0)
            found += tl.load(ranks + item * classes + label, live & is_label, 0) <= code
        of_places += tl.sum(found, 3, keep_dims=True)
        if is_tabled:
            entry = below + (label * candidate_count + code) * groups + group
            admitted = tl.load(entry, live & is_coded & (label < groups), 0).to(tl.int64)
            of_pool += tl.sum(admitted, 3, keep_dims=True)
        else:
            found = tl.zeros((height, depth, layers, width), tl.int32)
            for spot in range(pool_length * counts_pool):
                item = tl.load(own_items + spot, group < groups, 0)
                found += tl.load(ranks + item * classes + label, is_label, 0) <= code
            of_pool += tl.sum(found, 3, keep_dims=True)
    size = tl.load(sizes + group, group < groups, 0)
    tl.store(out + row + group, _share(of_pool, of_places, size, count, counts_pool), live & is_coded)


def set_sizes(codes: Tensor, places: Tensor, labels: LabelRanks, design: Design) -> Tensor:
    if max(labels.codes, places.shape[-1]) >= 2**25:
        raise OutOfReachError("a pool or a draw has over 2^25 scores")
    tables, (trials, methods, groups) = labels.tables.on(codes.device), codes.shape
    is_tabled = design.counts_pool and hasattr(tables, "below")
    # Look-ups share a trial's codes among many groups. A direct count shares a group's ranks among trials.
    depth = min(padded(groups), 32) if is_tabled else 1
    layers, width = padded(methods, 8), 16
    height = _TILE // (depth * layers * width)
    out = codes.new_empty(codes.shape, dtype=torch.float64)
    _set_sizes(
        tiles(trials, height) * tiles(groups, depth),
        codes.contiguous(),
        places.contiguous(),
        out,
        trials=trials,
        methods=methods,
        groups=groups,
        classes=labels.classes,
        count=places.shape[-1] * design.counts_places,
        counts_pool=int(design.counts_pool),
        sizes=tables.sizes,
        items=tables.items.contiguous(),
        pool_length=tables.items.shape[1],
        ranks=tables.ranks.contiguous(),
        below=tables.below.contiguous() if is_tabled else tables.ranks,
        candidate_count=labels.codes,
        is_tabled=is_tabled,
        height=height,
        depth=depth,
        layers=layers,
        width=width,
        warps=8,
    )
    return out
