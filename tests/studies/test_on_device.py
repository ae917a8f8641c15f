"""What a simulation asks of a GPU, seen without one."""

import contextlib
from unittest import mock

import pytest
import torch

import gespi_torch as gt
from gespi_torch.kernels.tally import running
from gespi_torch.kernels.tally.copying import downloaded
from gespi_torch.studies.collect import Tallier
from tests import test_cuda_path
from tests.report.made_up import Given, uniform
from tests.test_cuda_path import CUDA, empty, fake_cuda


@test_cuda_path.pytestmark
def test_chunks_are_tallied_with_no_copy_to_the_host_and_no_wait(monkeypatch):
    monkeypatch.setattr(running, "free_memory", lambda device: 2**25)
    monkeypatch.setattr(running, "_ROW_BYTES", 1)
    with fake_cuda():
        chunk = {(method, "x"): empty(300, 100, dtype=torch.float32) for method in ("pooled", "gespi")}
        chunk["gespi", "reject"] = empty(300, dtype=torch.bool)
        tallier = Tallier(chunk, 0, 10**6, 1, CUDA)
        for _ in range(5):
            tallier.add(chunk)
    assert tallier._batches[0].running._next == 1200


@pytest.mark.usefixtures("triton")
@pytest.mark.parametrize("free", [2**34, 2**10], ids=["stays", "too large to stay"])
def test_the_gpus_tally_stores_what_the_cpus_does(monkeypatch, free):
    monkeypatch.setattr(running, "free_memory", lambda device: free)
    values = (uniform(300, 3) * 50).floor() / 7
    study = Given({"x": {"a": values[:, 0], "gespi": values[:, 1].float()}, "y": {"a": values[:, 2] > 1}})
    expected = gt.simulate(study, 300, seed=0, device="cpu", keep_trials=False)._to_arrays()
    with gt.use_kernels("gpu"):
        found = gt.simulate(study, 300, seed=0, device="cpu", keep_trials=False, chunk=130)._to_arrays()
    assert {name: (x.dtype, x.tolist()) for name, x in found.items()} == {
        name: (x.dtype, x.tolist()) for name, x in expected.items()
    }


def test_a_kept_chunk_is_waited_for_only_once_the_next_is_launched(monkeypatch):
    """Streams and events do not exist without a driver, so one object stands for them."""
    steps = []
    stream = mock.Mock(spec=torch.cuda.Stream)
    stream.record_event.side_effect = lambda: steps.append("copy") or stream
    stream.synchronize.side_effect = lambda: steps.append("wait")
    monkeypatch.setattr(torch.cuda, "Stream", lambda device: stream)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: stream)
    monkeypatch.setattr(torch.cuda, "stream", contextlib.nullcontext)

    def chunks():
        reused = torch.zeros(1)
        for number in range(3):
            steps.append("launch")
            yield number, [{"x": reused.fill_(number)}]

    found = [(number, table["x"].item()) for number, (table,) in downloaded(chunks(), CUDA)]
    assert found == [(0, 0), (1, 1), (2, 2)]
    assert " ".join(steps) == "launch copy launch copy wait launch copy wait wait"
