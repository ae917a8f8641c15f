"""Selection by torch's own sort and topk."""

import functools

import numpy as np
import torch
from torch import Tensor


def smallest(values: Tensor, count: int) -> Tensor:
    if count == values.shape[-1]:
        return values.sort(dim=-1).values
    return values.topk(count, largest=False).values


def kth_of_sorted(first: Tensor, second: Tensor, rank: int) -> Tensor:
    """The `rank`-th smallest (from 1) of two sorted samples together, without merging them.

    Taking i values from `first` and rank - i from `second` needs the larger of their last ones as a
    threshold, and the best i gives the answer.
    """
    fewest, most = max(1, rank - second.shape[-1]), min(rank - 1, first.shape[-1])
    options = [x[..., rank - 1] for x in (first, second) if x.shape[-1] >= rank]
    if fewest <= most:
        from_second = second[..., rank - most - 1 : rank - fewest].flip(-1)
        options.append(torch.maximum(first[..., fewest - 1 : most], from_second).min(-1).values)
    batch = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    return functools.reduce(torch.minimum, options).expand(batch)


def kth_smallest(first: Tensor, second: Tensor, rank: int) -> Tensor:
    """Only the shorter tail of each sample can hold the answer. Any leading axes broadcast."""
    batch = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    from_top = first.shape[-1] + second.shape[-1] + 1 - rank
    if from_top < rank:
        found = -kth_of_sorted(-_tail(first, from_top, True), -_tail(second, from_top, True), from_top)
    else:
        found = kth_of_sorted(_tail(first, rank, False), _tail(second, rank, False), rank)
    return found.expand(batch)


def _tail(sample: Tensor, count: int, largest: bool) -> Tensor:
    if sample.ndim == 2 and not sample.stride(0):  # one sample that the batch shares is cut down once
        sample = sample[:1]
    return sample.topk(min(count, sample.shape[-1]), largest=largest).values
