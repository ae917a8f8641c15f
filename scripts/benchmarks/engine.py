"""Each workload beside its peers. One that is not installed is left out."""

import functools
import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks import peers
from benchmarks.measure import duration, race, table
from benchmarks.workloads import (
    Conformal,
    ImageNet,
    NullDecisions,
    Permutation,
    Risk,
    Scan,
    Thresholds,
    Workload,
)


class _Peer(NamedTuple):
    package: str
    function: Callable[..., np.ndarray]
    units: int | None = None  # if it is too slow to do them all


class _Side:
    """Remembers its last answer, and how many threads it kept busy on average."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self.work = work

    def __call__(self) -> None:
        wall, cpu = time.perf_counter(), time.process_time()
        self.answer = self.work()
        self.threads = (time.process_time() - cpu) / (time.perf_counter() - wall)


def _limits(device: str) -> tuple[float, float]:
    """Bytes read a second, and float32 operations a second in a matrix product."""
    block, square = torch.ones(2**27, device=device), torch.ones(2048, 2048, device=device)
    reading, multiplying = race(block.sum, lambda: square @ square, rounds=5)
    return block.nbytes / reading, 2 * 2048**3 / multiplying


def _races(device: str) -> Iterator[tuple[str, Workload, list[_Peer]]]:
    libraries = [
        _Peer("TorchCP", peers.torchcp_thresholds, 5000),
        _Peer("MAPIE", peers.mapie_thresholds, 5000),
    ]
    yield "Thresholds", Thresholds(device), [_Peer("NumPy", peers.numpy_thresholds), *libraries]
    yield "Conformal study", Conformal(device), [_Peer("NumPy", peers.numpy_conformal, 150)]
    yield "ImageNet study", ImageNet(device), [_Peer("NumPy", peers.numpy_conformal, 6)]
    yield "Risk study", Risk(device), [_Peer("NumPy", peers.numpy_risk, 500)]

    scipy, widestats = (
        _Peer("SciPy", peers.scipy_permutation, 32),
        _Peer("widestats", peers.widestats_permutation),
    )
    both: dict[str, Any] = {"alternative": "two-sided"}
    yield "Permutation test", Permutation(device), [scipy]
    yield "Permutation test, unequal groups", Permutation(device, unequal=True), [scipy]
    yield "Permutation test, two-sided", Permutation(device, **both), [widestats, scipy]
    yield "Scan", Scan(device), [_Peer("torch", peers.torch_scan)]
    yield "Scan, unequal groups", Scan(device, 384, unequal=True), [_Peer("torch", peers.torch_scan)]
    yield "Scan, two-sided", Scan(device, **both), [widestats]
    yield "Scan, two-sided, pairs", Scan(device, paired=True, **both), [_Peer("MNE", peers.mne_scan)]

    tests = Permutation(device, 32)
    one_test = scipy._replace(function=lambda _, count: peers.scipy_permutation(tests, count))
    yield "Null study, five methods", NullDecisions(device, 30_000, methods=None), [one_test]
    yield "Null study, GESPI's decisions", NullDecisions(device), [one_test]


def _rows(name: str, work: Workload, rivals: list[_Peer]) -> Iterator[list[str]]:
    counts = [peer.units or work.trials for peer in rivals]
    ours = _Side(work.run)
    theirs = [
        _Side(functools.partial(x.function, work, count)) for x, count in zip(rivals, counts, strict=True)
    ]
    seconds, *peer_seconds = np.divide(race(ours, *theirs), [work.trials, *counts])
    for peer, side, slower in zip(rivals, theirs, peer_seconds, strict=True):
        if not work.agrees(ours.answer, side.answer):
            raise SystemExit(f"{name}: the answers differ from {peer.package}'s.")
        times = f"{duration(seconds)} ({ours.threads:.1f})", f"{duration(slower)} ({side.threads:.1f})"
        ratio = f"{slower / seconds:,.{int(slower < 20 * seconds)}f}x"
        yield [name, times[0], peer.package, times[1], ratio]


def _all_rows(device: str) -> Iterator[list[str]]:
    for name, work, rivals in _races(device):
        installed = [peer for peer in rivals if importlib.util.find_spec(peer.package.lower())]
        yield from _rows(name, work, installed) if installed else ()
        yield from ([name, "", f"{x.package} is not installed", "", ""] for x in rivals if x not in installed)


def main(device: str) -> None:
    bandwidth, operations = _limits(device)
    print(f"\nThe machine reads {bandwidth / 1e9:.1f} GB/s, and does {operations / 1e9:,.0f} GFLOP/s.")
    header = ["Workload", "Time a unit (threads)", "Peer", "Its time (threads)", "Ratio"]
    table("The engine beside its peers", header, _all_rows(device))
