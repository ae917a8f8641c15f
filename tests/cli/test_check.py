import pytest
import torch

from gespi_torch.kernels.conformal import cpu as counting


def test_every_kernel_is_listed_with_both_speeds(gespi):
    code, out, _ = gespi("check", "--trials", 20)
    assert (code, "DIFFER" in out) == (0, False)
    assert all(name in out for name in ("RiskStudy", "permutation_scan", "bit for bit"))


def test_a_wrong_kernel_is_caught(gespi, monkeypatch):
    right = counting.sum_rows
    monkeypatch.setattr(counting, "sum_rows", lambda *arguments: right(*arguments) + 1)
    code, out, _ = gespi("check", "--trials", 20)
    assert code == 1
    assert [line[:32].strip() for line in out.splitlines() if "DIFFER" in line][0] == "ConformalStudy"  # noqa: RUF015


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_asking_for_a_missing_gpu_is_an_error(gespi):
    code, out, error = gespi("check", "--device", "cuda")
    assert (code, out) == (2, "")
    assert "no CUDA device" in error
