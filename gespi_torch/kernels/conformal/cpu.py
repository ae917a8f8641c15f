"""Sums and counts over chosen rows of a table, without gathering the rows."""

import numpy as np
import torch
from torch import Tensor

from gespi_torch.kernels.backends.numba_jit import jit
from gespi_torch.kernels.backends.threads import in_parallel
from gespi_torch.kernels.conformal import reference
from gespi_torch.kernels.conformal.design import Design
from gespi_torch.kernels.conformal.labels import LabelRanks


@jit
def _sum_rows(table: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(rows)):
        total = out[i]
        for row in rows[i]:
            values = table[row]
            for j in range(len(total)):
                total[j] += values[j]


def sum_rows(table: Tensor, rows: Tensor) -> Tensor:
    values, chosen = table.contiguous().numpy(), rows.contiguous().numpy()
    out = np.zeros((len(rows), table.shape[1]), np.int64)
    in_parallel(lambda part: _sum_rows(values, chosen[part], out[part]), len(out))
    return torch.from_numpy(out)


@jit
def _count_in_sets(ranks: np.ndarray, items: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
    """A few items' ranks are laid end to end, and the codes repeated to match, for one long vector loop."""
    methods, classes = codes.shape[1:]
    step = max(1, min(items.shape[2], 4096 // classes))
    laid, repeated = np.empty((step, classes), ranks.dtype), np.empty((methods, step, classes), ranks.dtype)
    flat, limits = laid.reshape(-1), repeated.reshape(methods, -1)
    for trial in range(len(items)):
        for method in range(methods):
            for i in range(step):
                for c in range(classes):
                    repeated[method, i, c] = codes[trial, method, c]
        for group in range(items.shape[1]):
            for start in range(0, items.shape[2], step):
                some = items[trial, group, start : start + step]
                for i in range(len(some)):
                    source, target = ranks[some[i]], laid[i]
                    for c in range(classes):
                        target[c] = source[c]
                for method in range(methods):
                    limit, count = limits[method], np.int32(0)
                    for j in range(len(some) * classes):
                        count = np.int32(count + (flat[j] <= limit[j]))
                    out[trial, method, group] += count


def count_in_sets(ranks: Tensor, items: Tensor, codes: Tensor) -> Tensor:
    table, limits = ranks.contiguous().numpy(), codes.contiguous().numpy()
    out = np.zeros((len(items), codes.shape[1], items.shape[1]), np.int64)

    def count(part: slice) -> None:
        _count_in_sets(table, items[part].contiguous().numpy(), limits[part], out[part])

    in_parallel(count, len(out))
    return torch.from_numpy(out)


def set_sizes(codes: Tensor, places: Tensor, labels: LabelRanks, design: Design) -> Tensor:
    return reference.set_sizes(codes, places, labels, design, sum_rows, count_in_sets)
