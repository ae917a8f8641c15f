"""`Bank.shuffle` in one launch, for small groups."""

import triton.language as tl
from torch import Tensor

from gespi_torch.kernels.backends.triton_launch import Kernel, padded, tile_of, tiles
from gespi_torch.kernels.draws.gpu_random import output, traced_sample
from gespi_torch.kernels.permutation.bank import Bank

_LONGEST, _TILE = 256, 2048


@Kernel
def _shuffle(
    keys: tl.tensor,
    row_keys: tl.tensor,
    first: tl.tensor,
    second: tl.tensor,
    trials: tl.int64,
    n: tl.int32,
    m: tl.int32,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """Neighbouring programs take the first and the second group."""
    trial, group = tile_of(tl.program_id(0) // 2, height), tl.program_id(0) % 2
    key = tl.load(keys + trial, trial < trials, 0)
    tl.store(row_keys + trial, output(key, 0), (trial < trials) & (group == 0))
    size, slot = tl.where(group == 0, n, m), tl.arange(0, width)[None, :]
    order = traced_sample(output(key, 1 + group), tl.zeros((height,), tl.int32) + size, size, width)
    place, filled = trial[:, None] * size + slot, (trial < trials)[:, None] & (slot < size)
    tl.store(first + place, order, filled & (group == 0))
    tl.store(second + place, order, filled & (group == 1))


def shuffle(keys: Tensor, bank: Bank) -> tuple[Tensor, Tensor, Tensor]:
    if type(bank) is not Bank or max(bank.sizes) > _LONGEST:  # strata have a shuffle of their own
        return bank.shuffle(keys)
    n, m = bank.sizes[0], 0 if bank.paired else bank.sizes[1]
    row_keys, first, second = (keys.new_empty(len(keys), *shape) for shape in ((), (n,), (m,)))
    width = padded(max(n, m), 16)
    height = _TILE // width
    _shuffle(
        2 * tiles(len(keys), height),
        keys.contiguous(),
        row_keys,
        first,
        second,
        len(keys),
        n,
        m,
        height,
        width,
    )
    return row_keys, first, first if bank.paired else second
