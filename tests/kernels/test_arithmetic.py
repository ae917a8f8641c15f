import math

import numpy as np
import pytest
import torch

from gespi_torch.kernels.arithmetic import exact_product, ordered_sum, square_root


def test_square_roots_are_correctly_rounded(device):
    values = np.random.default_rng(0).random(20_000)
    assert square_root(torch.from_numpy(values).to(device)).tolist() == list(map(math.sqrt, values))


@pytest.mark.parametrize("size", [0, 1, 2, 7, 100])
def test_a_sum_is_the_same_in_any_batch_and_layout(device, size):
    values = torch.from_numpy(np.random.default_rng(0).normal(size=(size, 40))).to(device).T
    sums = ordered_sum(values)
    assert sums.tolist() == [float(ordered_sum(row.cpu().contiguous())) for row in values]
    assert sums.tolist() == pytest.approx([math.fsum(row) for row in values.tolist()], abs=1e-13)


def test_a_product_that_deterministic_mode_refuses_is_summed(monkeypatch):
    def refuse(*_):
        raise RuntimeError("To enable deterministic behavior, set CUBLAS_WORKSPACE_CONFIG=:4096:8")

    left, right = torch.arange(24.0).double().view(2, 3, 4), torch.arange(20.0).double().view(4, 5)
    expected = left @ right
    monkeypatch.setattr(torch.Tensor, "__matmul__", refuse)
    assert torch.equal(exact_product(left, right), expected)
