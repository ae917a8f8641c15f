"""Selection by folding, which only large batches reach, against a sort."""

import numpy as np
import pytest
import torch

import gespi_torch as gt
from gespi_torch.kernels.selection import cpu, kth_smallest


def awkward(size, dtype):
    rng, kind = np.random.default_rng(size), np.finfo(dtype)
    normal, steps = rng.normal(size=size), np.arange(size)
    ends = [-np.inf, kind.min, -kind.smallest_subnormal, -0.0, 0.0, kind.smallest_subnormal, kind.max, np.inf]
    rows = [normal, np.sort(normal), -np.sort(normal), np.exp(20 * normal), normal.round(), np.ones(size)]
    rows += [
        rng.choice(ends, size),
        np.full(size, np.inf),
        np.full(size, -np.inf),
        normal * (steps % 16 == 3),
    ]
    return np.array(rows, dtype)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("size", "cut"), [(1, 1), (16, 0), (33, 33), (128, 7), (1015, 15)])
def test_every_rank_equals_a_sort(dtype, size, cut, monkeypatch):
    monkeypatch.setattr(cpu, "_folding_pays", lambda *_: True)
    rows = torch.from_numpy(awkward(size, dtype))
    with gt.use_kernels("cpu"):
        found = [kth_smallest(rows[:, :cut], rows[:, cut:], rank) for rank in range(1, size + 1)]
    assert torch.equal(torch.stack(found, 1), rows.sort().values)


def test_a_large_batch_is_checked_to_its_end():
    scores = torch.zeros(1049, 1001)
    scores[0, 0], scores[-1, -2] = np.inf, -np.inf
    assert gt.conformal_threshold([0.0], scores, alpha=0.05, epsilon=0).pooled.eq(0).all()
    scores[0, 0], scores[-1, -1] = 0, np.nan
    with pytest.raises(ValueError, match=r"synthetic has NaN at position \(1048, 1000\)"):
        gt.conformal_threshold([0.0], scores, alpha=0.05, epsilon=0)
