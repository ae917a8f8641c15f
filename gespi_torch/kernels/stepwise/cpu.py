"""The CPU form of `Steps.adjusted` for many small families.

Sorting a short row is all mispredicted branches. Comparing every pair has none, and with a tile of
families laid side by side each comparison is one vector instruction for several of them.
"""

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels.backends.numba_jit import inner, jit
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.dispatch import OutOfReachError

_LANES = 64
_LARGEST = 128  # the work grows with the square of a family's size


@inner
def _rank(tile: np.ndarray, ranks: np.ndarray) -> None:
    """Each value's place in its column; ties keep their order."""
    for j in range(len(tile)):
        for lane in range(tile.shape[1]):
            ranks[j, lane] = 0
        for i in range(j):
            for lane in range(tile.shape[1]):
                before = np.uint64(tile[i, lane] <= tile[j, lane])
                ranks[j, lane] += before
                ranks[i, lane] += np.uint64(1) - before


@jit
def _scale(
    ordered: np.ndarray, weights: np.ndarray, thresholds: np.ndarray, edges: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(ordered)):
        weight = weights[i]
        for lane in range(out.shape[1]):
            out[i, lane] = min(ordered[i, lane] * weight, 1.0)
        for level in range(len(edges)):
            threshold, within, beyond = thresholds[level, i], edges[level, 0], edges[level, 1]
            for lane in range(out.shape[1]):
                x = out[i, lane]
                out[i, lane] = min(x, within) if ordered[i, lane] <= threshold else max(x, beyond)


@inner
def _make_monotone(scaled: np.ndarray, upward: bool) -> None:
    for step in range(1, len(scaled)):
        if upward:
            this, last = scaled[-step - 1], scaled[-step]
            for lane in range(len(this)):
                this[lane] = min(this[lane], last[lane])
        else:
            this, last = scaled[step], scaled[step - 1]
            for lane in range(len(this)):
                this[lane] = max(this[lane], last[lane])


@jit
def _adjust(
    p: np.ndarray,
    weights: np.ndarray,
    thresholds: np.ndarray,
    edges: np.ndarray,
    upward: bool,
    out: np.ndarray,
) -> None:
    size = p.shape[1]
    tile, ordered = np.zeros((size, _LANES)), np.empty((size, _LANES))
    ranks = np.empty((size, _LANES), np.uint64)
    for start in range(0, len(p), _LANES):
        rows, results = p[start : start + _LANES], out[start : start + _LANES]
        for lane in range(len(rows)):
            for j in range(size):
                tile[j, lane] = rows[lane, j]
        _rank(tile, ranks)
        for j in range(size):
            for lane in range(_LANES):
                ordered[ranks[j, lane], lane] = tile[j, lane]
        _scale(ordered, weights, thresholds, edges, tile)
        _make_monotone(tile, upward)
        for lane in range(len(rows)):
            for j in range(size):
                results[lane, j] = tile[ranks[j, lane], lane]


def adjust(
    p: Tensor, weights: Tensor, thresholds: Tensor, edges: list[tuple[float, float]], upward: bool
) -> Tensor:
    if p.shape[1] > _LARGEST:
        raise OutOfReachError(f"a family has over {_LARGEST} p-values")
    rows = p.double().contiguous().numpy()
    tables, out = (weights.numpy(), thresholds.double().numpy(), np.array(edges)), np.empty(rows.shape)

    if tables[0][0] == tables[0][-1]:  # every step is the same, as in Bonferroni's test: one quick pass
        _scale(rows.reshape(1, -1), *tables, out.reshape(1, -1))
    else:
        in_parallel(lambda part: _adjust(rows[part], *tables, upward, out[part]), len(out))
    return torch.from_numpy(out)
