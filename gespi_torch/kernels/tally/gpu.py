"""The tally in Triton: a hash table counts a row's values, and tiles of trials add their digits."""

from torch import Tensor

from gespi_torch.kernels.backends.triton_launch import padded, tiles
from gespi_torch.kernels.dispatch import OutOfReachError
from gespi_torch.kernels.tally import gpu_counts, gpu_sums, layout

_MOST_TABLES = 512
_HEIGHT = 8  # rows that a program sums, a warp to each


def _rows_apart(values: Tensor) -> tuple[Tensor, int]:
    if max(values.shape) >= 2**30:
        raise OutOfReachError("there are over 2^30 trials or columns")
    values = values if values.stride(1) == 1 else values.contiguous()
    return values, values.stride(0)


def count_values(
    values: Tensor, lowest: Tensor, counts: Tensor, dropped: Tensor, highest: Tensor, nan: Tensor, first: int
) -> tuple[Tensor, ...]:
    rows, trials = values.shape
    width = layout.width_after(values, counts)
    old = [x.contiguous() for x in (lowest, counts, dropped, highest, nan)]
    new = [x.new_empty((rows, width) if x.ndim == 2 else rows) for x in old]
    programs = min(rows, _MOST_TABLES)
    slots = 2 * padded(width)
    gpu_counts.count_values(
        programs,
        *_rows_apart(values),
        trials,
        first,
        *old,
        counts.shape[1],
        *new,
        width=width,
        rows=rows,
        tables=counts.new_empty((programs, gpu_counts.WORDS.value, slots)),
        slots=slots,
        warps=8,
    )
    return tuple(new)


def sum_powers(values: Tensor, partners: Tensor, others: Tensor, scales: range) -> Tensor:
    rows, trials = values.shape
    sums = partners.new_zeros((rows, len(layout.POWERS), layout.places(scales)))
    gpu_sums.sum_powers(
        tiles(rows, _HEIGHT) * tiles(trials, gpu_sums.SPAN.value),
        *_rows_apart(values),
        *_rows_apart(others),
        partners.contiguous(),
        sums,
        places=sums.shape[2],
        least=scales.start,
        rows=rows,
        trials=trials,
        height=_HEIGHT,
        warps=_HEIGHT,
    )
    return sums
