"""Counting for max-T. A program takes a tile of rows through all of a family's features.

The maxima stay in registers. Sums come from the tensor cores, and the few steps from a sum to a statistic
are float64, as in the reference. A program stops once every feature has reached the family's limit.
"""

import triton
import triton.language as tl
from torch import Tensor

from gespi_torch.kernels.backends.triton_cards import card_of
from gespi_torch.kernels.backends.triton_launch import Kernel, tile_of, tiles
from gespi_torch.kernels.permutation import family
from gespi_torch.kernels.permutation import gpu_limbs as at
from gespi_torch.kernels.permutation.bank import Bank
from gespi_torch.kernels.permutation.gpu_products import segment_length, statistics
from gespi_torch.kernels.permutation.question import Question

_HEIGHT = 32


@triton.jit
def _larger(one: tl.tensor, other: tl.tensor) -> tl.tensor:
    return tl.maximum(one, other)


@triton.jit
def _add(
    counts: tl.tensor,
    floors: tl.tensor,
    live: tl.tensor,
    maxima: tl.tensor,
    counted: tl.tensor,
    limit: tl.tensor,
) -> tl.tensor:
    """Count the maxima that reach each floor. Gives 1 if any count is still below the limit."""
    reaches = counted[None, :] & (maxima >= tl.load(floors, live, 0.0)[:, None])
    found = tl.sum(reaches.to(tl.int32), 1).to(tl.int64)
    total = tl.atomic_add(counts, found, live, sem="relaxed") + found
    return tl.max((live & (total < limit)).to(tl.int32))


@Kernel
def _count_maxima(
    all_limbs: tl.tensor,
    all_terms: tl.tensor,
    counts: tl.tensor,  # like `floors`, in the order of the features' strength when stepping down
    floors: tl.tensor,
    order: tl.tensor,
    limits: tl.tensor,
    features: tl.int32,
    masks: tl.tensor,
    rows: tl.int32,
    length: tl.int32,
    steps: tl.int32,
    kind: tl.constexpr,
    step_down: tl.constexpr,
    limbs: tl.constexpr,
    height: tl.constexpr,
    span: tl.constexpr,
    depth: tl.constexpr,
) -> None:
    segments = tl.cdiv(rows, length)
    trial = (tl.program_id(0) // segments).to(tl.int64)
    start = tl.program_id(0) % segments * length
    stop, limit = tl.minimum(start + length, rows), tl.load(limits + trial)
    is_open = (limit > 0).to(tl.int32)
    while (start < stop) & (is_open > 0):
        row = start + tl.arange(0, span)
        maxima = tl.full((span,), float("-inf"), tl.float64)
        is_open = 0
        for tile in range(tl.cdiv(features, height)):
            feature = tile_of(tile, height)
            live, place = feature < features, trial * features + tl.minimum(feature, features - 1)
            test = trial * features + tl.load(order + place) if step_down else place
            values = statistics(
                all_limbs, all_terms, test, live, masks, row, steps * depth, kind, limbs, depth
            )
            values = tl.where(live[:, None], values, float("-inf"))
            if step_down:
                running = tl.maximum(tl.associative_scan(values, 0, _larger), maxima[None, :])
                is_open |= _add(counts + place, floors + place, live, running, row < rows, limit)
            maxima = tl.maximum(maxima, tl.max(values, 0))
        if not step_down:
            for tile in range(tl.cdiv(features, height)):
                feature = tile_of(tile, height)
                live, place = feature < features, trial * features + feature
                is_open |= _add(counts + place, floors + place, live, maxima[None, :], row < rows, limit)
        start += span


def count_tail(made: at.Limbs, limits: Tensor, bank: Bank, question: Question) -> Tensor:
    """`[trials, features]`, as `limits` is. Each count is exact, or else at least its limit."""
    (trials, features), (limbs, pitch) = limits.shape, made.limbs.shape[2:]
    terms = made.terms.view(trials, features, -1).split(1, -1)
    floors, precision = terms[at.FLOOR.value], family.Precision(terms[at.ERROR.value], terms[at.SPREAD.value])
    if made.kind == "ratio":
        floors = family.ratio_floor(floors, precision, bank)[..., 0]
    else:
        floors = family.weighted_floor(
            floors, terms[at.SLOPE.value], precision, bank, str(question.statistic)
        )[..., 0]
    counts = order = made.counts.view(trials, features)
    if question.step_down:
        order = family.weakest_first(floors).contiguous()
        floors = floors.gather(1, order)
    span = 64 if card_of(limits.device).is_nvidia else 32  # AMD's compiler would spill the wider tile
    length = segment_length(bank.rows, span, trials)
    depth = min(pitch, 64)
    _count_maxima(
        trials * tiles(bank.rows, length),
        made.limbs,
        made.terms,
        counts,
        floors.contiguous(),
        order,
        limits.amax(1),
        features=features,
        masks=made.masks,
        rows=bank.rows,
        length=length,
        steps=pitch // depth,
        kind=made.kind,
        step_down=question.step_down,
        limbs=limbs,
        height=_HEIGHT,
        span=span,
        depth=depth,
        warps=8,
    )
    return family.stepped_down(counts, order) if question.step_down else counts
