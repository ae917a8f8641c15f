"""Running a study, a chunk of trials at a time."""

import contextlib
import functools
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gespi_torch.core.arguments import whole
from gespi_torch.core.devices import choose_device
from gespi_torch.core.levels import Levels
from gespi_torch.core.random import choose_seed
from gespi_torch.kernels import scheduling
from gespi_torch.kernels.backends.threads import side_by_side
from gespi_torch.kernels.dispatch import is_out_of_memory
from gespi_torch.studies.base import BuiltInStudy
from gespi_torch.studies.collect import Collector, to_host
from gespi_torch.studies.protocol import Study, Trials
from gespi_torch.studies.results import Key, Results

logger = logging.getLogger("gespi_torch")
Progress = bool | Callable[[int], object] | None


def simulate(
    study: Study,
    trials: int,
    *,
    seed: int | None = None,
    device: str | torch.device = "auto",
    first_trial: int = 0,
    chunk: int | None = None,
    keep_trials: bool = True,
    progress: Progress = None,
) -> Results:
    """Run a Monte Carlo study. What trial t draws depends on the seed and t alone.

    Args:
        seed: By default a fresh one, which is recorded on the results.
        device: "auto", "cpu", "cuda" or "cuda:N".
        first_trial: The number of the first trial, to continue or split a simulation.
        chunk: The trials in flight; by default chosen from free memory. It halves when memory runs out.
        keep_trials: With False, only the summary is kept, and memory does not grow with `trials`.
        progress: Whether to show a bar on standard error (by default, if that is a terminal), or a
            function to call with the size of each finished chunk.

    >>> from gespi_torch import BinomialStudy
    >>> study = BinomialStudy(0.6, 0.55, n=50, n_synthetic=500, alpha=0.05, epsilon=0.02)
    >>> simulate(study, trials=1000, seed=0, device="cpu")["gespi", "reject"].shape
    torch.Size([1000])
    """
    options: dict[str, Any] = {"first_trial": first_trial, "chunk": chunk, "keep_trials": keep_trials}
    return simulate_sweep(study, None, trials, seed=seed, device=device, progress=progress, **options)[0]


def simulate_sweep(
    study: Any,
    sweep: Sequence[Levels] | None,
    trials: int,
    *,
    seed: int | None,
    device: str | torch.device,
    first_trial: int = 0,
    chunk: int | None = None,
    keep_trials: bool = True,
    progress: Progress = None,
) -> list[Results]:
    """`simulate` a built-in study at each of several levels, drawing once; with None, any study as it is."""
    if not callable(getattr(study, "run", None)):
        raise ValueError(f"study must have a method run(trials), which a {type(study).__name__} has not.")
    trials, start = whole("trials", trials, least=1), whole("first_trial", first_trial)
    seed, device, stop = choose_seed(seed), choose_device(device), start + trials
    if stop > 2**62:
        raise ValueError(f"first_trial + trials is {stop:.3g}. Keep it below 2**62.")
    settings = [study] if sweep is None else sweep
    chunk = _default_chunk(study, len(settings), device) if chunk is None else whole("chunk", chunk, least=1)
    collectors = [Collector(trials, keep_trials, len(settings)) for _ in settings]

    with _reporter(progress, trials) as advance, torch.no_grad(), torch.autocast(device.type, enabled=False):
        while start < stop:
            these = Trials(seed, start, min(chunk, stop - start), device)
            try:
                parts = side_by_side(functools.partial(_run, study, sweep), _split(study, these))
            except (MemoryError, RuntimeError) as error:
                if these.count == 1 or not is_out_of_memory(error):
                    raise
                chunk = these.count // 2
                logger.warning("Memory ran out on %s; going on with %d trials at a time.", device, chunk)
                continue
            for part in parts:
                for collector, metrics in zip(collectors, part, strict=True):
                    collector.add(metrics)
            start += these.count
            advance(these.count)

    groups = getattr(study, "groups", None)
    return [
        Results(
            trials=trials,
            seed=seed,
            device=str(device),
            alpha=_level(setting, "alpha"),
            epsilon=_level(setting, "epsilon"),
            groups=None if groups is None else tuple(groups),
            _kept=kept,
            _tallies=tallies,
        )
        for setting, (kept, tallies) in zip(settings, map(Collector.finish, collectors), strict=True)
    ]


def _run(study: Any, sweep: Sequence[Levels] | None, trials: Trials) -> list[dict[Key, Tensor]]:
    outcomes = [study.run(trials)] if sweep is None else study._sweep(trials, sweep)
    return [to_host(metrics, trials) for metrics in outcomes]


def _split(study: Any, chunk: Trials) -> list[Trials]:
    """A piece of the chunk for each worker. A user's own study may not be safe in threads, so it has one."""
    if not _splits(study):
        return [chunk]
    pieces = scheduling.pieces(chunk.device, chunk.count, study.bytes_per_trial)
    return [replace(chunk, first=chunk.first + piece.start, count=len(piece)) for piece in pieces]


def _splits(study: Any) -> bool:
    return getattr(study.run, "__func__", None) is BuiltInStudy.run and study._splits


def _level(setting: Any, name: str) -> float | None:
    value = getattr(setting, name, None)
    return None if value is None else float(value)


def _default_chunk(study: Study, settings: int, device: torch.device) -> int:
    per_trial = max(1, getattr(study, "bytes_per_trial", 2**16)) * (1 + settings // 8)
    return scheduling.chunk_size(device, per_trial, _splits(study))


@contextlib.contextmanager
def _reporter(progress: Progress, total: int) -> Iterator[Callable[[int], object]]:
    if callable(progress):
        yield progress
    elif progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
        from gespi_torch.core.progress import progress_bar

        with progress_bar("Trials", total) as advance:
            yield advance
    else:
        yield lambda _: None
