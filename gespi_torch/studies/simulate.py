"""Running a study, a chunk of trials at a time."""

import contextlib
import itertools
import logging
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from gespi_torch.core.arguments import whole
from gespi_torch.core.devices import choose_device
from gespi_torch.core.levels import Levels
from gespi_torch.core.random import choose_seed
from gespi_torch.kernels import scheduling
from gespi_torch.kernels.backends.threads import side_by_side
from gespi_torch.kernels.dispatch import is_out_of_memory
from gespi_torch.kernels.tally.copying import downloaded
from gespi_torch.studies.account import about
from gespi_torch.studies.base import BuiltInStudy
from gespi_torch.studies.collect import Chunk, Keeper, Key, Tallier, by_key
from gespi_torch.studies.precision import checked_precision, checkpoints, shortfall
from gespi_torch.studies.protocol import Study, Trials
from gespi_torch.studies.results import Results
from gespi_torch.studies.spans import Piece, Span, cut, joined
from gespi_torch.studies.stopping import until_precise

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
    precision: float | None = None,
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
        precision: Stop at the first of 100, 120, 150, 200, 250, 300, 400, 500, 600, 800, 1,000, 1,200, ...
            trials at which the standard error of every error rate and coverage is at most this. `trials`
            is then the most that may run; if they run out first, a warning says so.

    >>> from gespi_torch import BinomialStudy
    >>> study = BinomialStudy(0.6, 0.55, n=50, n_synthetic=500, alpha=0.05, epsilon=0.02)
    >>> simulate(study, trials=1000, seed=0, device="cpu")["gespi", "reject"].shape
    torch.Size([1000])
    """
    [results] = simulate_sweep(
        study,
        None,
        trials,
        seed=seed,
        device=device,
        first_trial=first_trial,
        chunk=chunk,
        keep_trials=keep_trials,
        progress=progress,
        precision=precision,
    )
    return results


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
    precision: float | None = None,
) -> list[Results]:
    """`simulate` a built-in study at each of several levels, drawing once; with None, any study as it is."""
    trials, first = whole("trials", trials, least=1), whole("first_trial", first_trial)
    precision = None if precision is None else checked_precision(precision)
    counts = [trials] if precision is None else checkpoints(trials)
    spans = list(itertools.pairwise(first + count for count in [0, *counts]))
    blocks = simulate_blocks(
        study, sweep, spans, seed=seed, device=device, chunk=chunk, keep_trials=keep_trials, progress=progress
    )
    with contextlib.closing(blocks):
        points = next(blocks) if precision is None else until_precise(blocks, precision)
    for sentence in dict.fromkeys(filter(None, map(shortfall, points))):
        logger.warning("%s", sentence)
    return points


def simulate_blocks(
    study: Any,
    sweep: Sequence[Levels] | None,
    spans: Sequence[Span],
    *,
    seed: int | None,
    device: str | torch.device,
    chunk: int | None = None,
    keep_trials: bool = True,
    progress: Progress = None,
) -> Generator[list[Results], None, None]:
    """The results of each span of trials as soon as it is whole. A chunk runs on across spans that touch."""
    if not callable(getattr(study, "run", None)):
        raise ValueError(f"study must have a method run(trials), which a {type(study).__name__} has not.")
    if (last := max(stop for _, stop in spans)) > 2**62:
        raise ValueError(f"first_trial + trials is {last:.3g}. Keep it below 2**62.")
    simulation = _Simulation(study, sweep, choose_seed(seed), choose_device(device), keep_trials)
    chunk = simulation.default_chunk() if chunk is None else whole("chunk", chunk, least=1)
    with _reporter(progress, sum(stop - first for first, stop in spans)) as advance:
        chunks = simulation.chunks(spans, chunk)
        pieces = cut(downloaded(chunks, simulation.device) if keep_trials else chunks, spans)
        for span in spans:
            yield simulation.gather(span, pieces, advance)


@dataclass(frozen=True)
class _Simulation:
    study: Any
    sweep: Sequence[Levels] | None
    seed: int
    device: torch.device
    keep_trials: bool

    @property
    def settings(self) -> Sequence[Any]:
        return [self.study] if self.sweep is None else self.sweep

    def default_chunk(self) -> int:
        per_trial = max(1, getattr(self.study, "bytes_per_trial", 2**16))
        per_trial *= 1 + len(self.settings) // 8  # each point of a sweep adds its own metrics
        return scheduling.chunk_size(self.device, per_trial, _splits(self.study))

    def chunks(self, spans: Sequence[Span], size: int) -> Iterator[Piece]:
        layouts = None
        for start, stop in joined(spans):
            while start < stop:
                these = Trials(self.seed, start, min(size, stop - start), self.device)
                try:
                    with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
                        pieces = side_by_side(self._run, _split(self.study, these))
                except (MemoryError, RuntimeError) as error:
                    if these.count == 1 or not is_out_of_memory(error):
                        raise
                    size = these.count // 2
                    logger.warning(
                        "Memory ran out on %s; going on with %d trials at a time.", self.device, size
                    )
                    continue
                layouts = layouts or _layouts(pieces[0])
                if any(_layouts(piece) != layouts for piece in pieces):
                    raise ValueError(
                        "The study's metrics changed between chunks. Keep their names, shapes and types."
                    )
                while pieces:
                    yield pieces.pop(0)
                start += these.count

    def _run(self, trials: Trials) -> Piece:
        outcomes = [self.study.run(trials)] if self.sweep is None else self.study._sweep(trials, self.sweep)
        numbers = range(trials.first, trials.first + trials.count)
        return numbers, [by_key(metrics, trials.count) for metrics in outcomes]

    def gather(self, span: Span, pieces: Iterator[Piece], advance: Callable[[int], object]) -> list[Results]:
        """Take the span's own pieces."""
        first, stop = span
        collectors: list[Keeper | Tallier] = []
        for numbers, points in pieces:
            collectors = collectors or [self._collector(point, first, stop - first) for point in points]
            for collector, point in zip(collectors, points, strict=True):
                collector.add(point)
            advance(len(numbers))
            if numbers.stop == stop:
                break
        return [self._results(*both, stop - first) for both in zip(self.settings, collectors, strict=True)]

    def _collector(self, example: Chunk, first: int, trials: int) -> Keeper | Tallier:
        if self.keep_trials:
            return Keeper(example, first, trials, len(self.settings))
        return Tallier(example, first, trials, len(self.settings), self.device)

    def _results(self, setting: Any, collector: Keeper | Tallier, trials: int) -> Results:
        groups = getattr(self.study, "groups", None)
        return Results(
            trials=trials,
            seed=self.seed,
            device=str(self.device),
            alpha=_level(setting, "alpha"),
            epsilon=_level(setting, "epsilon"),
            groups=None if groups is None else tuple(groups),
            _about=about(self.study, setting),
            _kept=collector.rows if isinstance(collector, Keeper) else {},
            _tallies=collector.finish() if isinstance(collector, Tallier) else {},
        )


def _layouts(piece: Piece) -> list[dict[Key, Any]]:
    _, points = piece
    return [{key: (values.shape[1:], values.dtype) for key, values in point.items()} for point in points]


def _split(study: Any, chunk: Trials) -> list[Trials]:
    """A piece of the chunk for each worker. A user's own study may not be safe in threads, so it has one."""
    if not _splits(study):
        return [chunk]
    pieces = scheduling.pieces(chunk.device, chunk.count, study.bytes_per_trial)
    return [replace(chunk, first=chunk.first + piece.start, count=len(piece)) for piece in pieces]


def _splits(study: Any) -> bool:
    return getattr(study.run, "__func__", None) is BuiltInStudy.run and study._splits


def _level(setting: Any, name: str) -> float | None:
    """A user's study may have an `alpha` that is no level, such as a Dirichlet's."""
    try:
        return float(getattr(setting, name))
    except (AttributeError, TypeError, ValueError, RuntimeError):
        return None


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
