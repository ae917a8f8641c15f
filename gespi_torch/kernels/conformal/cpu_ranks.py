"""The ranks of many scores, by binary searches that go in step so that none waits for memory.

Most labels of an item are far-fetched, and score above all their finite candidates. Those need no search.
"""

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels.backends.numba_kernel import kernel
from gespi_torch.kernels.backends.numba_lanes import smaller, where
from gespi_torch.kernels.backends.threads import in_parallel

_ITEMS, _LABELS = 512, 32  # of a tile, whose scores and candidates stay in the cache


@kernel
def _rank(
    scores: np.ndarray,
    candidates: np.ndarray,
    finite: np.ndarray,
    values: np.ndarray,
    searches: np.ndarray,
    out: np.ndarray,
) -> None:
    """`finite` counts each row's candidates below inf. `searches` holds items, and their ranks so far."""
    items, classes = scores.shape
    for first_label in range(0, classes, _LABELS):
        for first_item in range(0, items, _ITEMS):
            for label in range(first_label, smaller(first_label + _LABELS, classes)):
                row, column = label if len(candidates) > 1 else 0, label
                size, count = finite[row], 0
                top = candidates[row, size - 1]
                for item in range(first_item, smaller(first_item + _ITEMS, items)):
                    score = scores[item, column]
                    out[item, column] = finite[row]
                    values[count], searches[0, count] = score, item
                    count += score <= top
                for i in range(count):
                    searches[1, i] = 0
                while size > 1:
                    half = size >> 1
                    for i in range(count):
                        is_above = candidates[row, searches[1, i] + half - 1] < values[i]
                        searches[1, i] += where(is_above, half, 0)
                    size -= half
                for i in range(count):
                    out[searches[0, i], column] = searches[1, i]


def rank_labels(scores: Tensor, candidates: Tensor, dtype: torch.dtype) -> Tensor:
    table = candidates.numpy()
    finite = (table < np.inf).sum(1)
    out = np.empty(scores.shape, f"i{dtype.itemsize}")

    def rank(part: slice) -> None:
        values, searches = np.empty(_ITEMS, table.dtype), np.empty((2, _ITEMS), np.int64)
        _rank(np.ascontiguousarray(scores.numpy()[part]), table, finite, values, searches, out[part])

    in_parallel(rank, len(out), most=8 * _ITEMS)
    return torch.from_numpy(out)
