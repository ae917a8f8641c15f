"""A tile of statistics with the reference's bits, from limbs and masks on the tensor cores."""

import triton
import triton.language as tl

from gespi_torch.kernels.backends.triton_launch import tiles
from gespi_torch.kernels.permutation.gpu_limbs import OFFSET, SLOPE, TERMS, variance

_PROGRAMS = 2048  # enough to fill any card


@triton.jit
def _sums(
    own: tl.tensor,
    wanted: tl.tensor,
    masks: tl.tensor,
    pitch: tl.int32,
    limbs: tl.constexpr,
    depth: tl.constexpr,
) -> tl.tensor:
    """`own` points at each test's limbs, and `masks` at each row. The sums fit float64 without rounding."""
    total = tl.zeros((own.shape[0], masks.shape[0]), tl.int64)
    for from_top in range(limbs):
        limb = own + (limbs - 1 - from_top) * pitch
        sums = tl.zeros(total.shape, tl.int32)
        for start in range(0, pitch, depth):
            position = start + tl.arange(0, depth)
            left = tl.load(limb[:, None] + position[None, :], wanted[:, None], 0)
            sums = tl.dot(left, tl.load(masks[None, :] + position[:, None]), sums, out_dtype=tl.int32)
        total = (total << 8) + sums
    return total.to(tl.float64) * 2.0 ** (2 - 8 * limbs)


@triton.jit
def statistics(
    all_limbs: tl.tensor,
    all_terms: tl.tensor,
    test: tl.tensor,
    wanted: tl.tensor,
    masks: tl.tensor,
    row: tl.tensor,
    pitch: tl.int32,
    kind: tl.constexpr,
    limbs: tl.constexpr,
    depth: tl.constexpr,
) -> tl.tensor:
    """`[tests, rows]`. Every test must exist; the limbs of one that is not wanted are not read."""
    own = all_limbs + test * (2 * limbs if kind == "ratio" else limbs) * pitch
    terms = all_terms + test[:, None] * TERMS
    s = _sums(own, wanted, masks + row * pitch, pitch, limbs, depth)
    found = s
    if kind != "sum":
        found = s * tl.load(terms + SLOPE) - tl.load(terms + OFFSET)
    if kind == "ratio":
        q = _sums(own + limbs * pitch, wanted, masks + row * pitch, pitch, limbs, depth)
        found = tl.abs(found) * found / variance(s, q, terms)
    return found


def segment_length(rows: int, step: int, programs: int) -> int:
    """The rows that one program goes through: all, unless there would be too few programs."""
    return step * tiles(tiles(rows, step), tiles(_PROGRAMS, programs))
