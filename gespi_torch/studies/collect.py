"""Gathering the chunks of a simulation, and holding a study to its protocol."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

import torch
from torch import Tensor

from gespi_torch.core.devices import free_memory
from gespi_torch.kernels.tally.copying import copy_each, empty_on_host, first_nan
from gespi_torch.kernels.tally.layout import NO_TRIAL
from gespi_torch.kernels.tally.running import Plan, Running
from gespi_torch.studies.tally import Tally

Key = tuple[str, str]
Chunk = dict[Key, Tensor]
Shapes = dict[Key, tuple[int, ...]]
_ROWS_TOGETHER = 1024  # metrics share a running tally, and so its launches, up to this many columns


def by_key(metrics: Any, count: int) -> Chunk:
    """What a study gave for `count` trials, by (method, metric). No value is looked at."""
    is_nested = isinstance(metrics, Mapping) and all(isinstance(x, Mapping) for x in metrics.values())
    if not (is_nested and any(metrics.values())):
        raise ValueError("A study's run() must return {metric: {method: tensor}}.")
    chunk = {}
    for metric, methods in metrics.items():
        for method, values in methods.items():
            is_tensor = isinstance(values, Tensor)
            if not is_tensor or values.shape[:1] != (count,) or not values.numel():
                found = f"shape {tuple(values.shape)}" if is_tensor else type(values).__name__
                raise ValueError(
                    f"The study's {metric!r} for {method!r} must be a tensor with a row for each of "
                    f"{count} trials, not {found}."
                )
            chunk[method, metric] = values.detach()
    return chunk


def partners_of(shapes: Shapes) -> dict[Key, Key]:
    """Each method is paired with GESPI, or else its metric's last; with itself if their shapes differ."""
    last = {key[1]: key for key in shapes}
    partners = {}
    for key, shape in shapes.items():
        partner = ("gespi", key[1]) if ("gespi", key[1]) in shapes else last[key[1]]
        partners[key] = partner if shapes[partner] == shape else key
    return partners


def _refuse_nan(trial: int, key: Key) -> NoReturn:
    method, metric = key
    raise ValueError(
        f"The study's {metric!r} for {method!r} is NaN in trial {trial}. Give every trial a value."
    )


def _count(chunk: Chunk) -> int:
    return len(next(iter(chunk.values())))


class Keeper:
    """Keeps `trials` trials from `first` on. `sharers` such keepers must fit in memory together."""

    def __init__(self, example: Chunk, first: int, trials: int, sharers: int) -> None:
        needed = trials * sharers * sum(values[0].nbytes for values in example.values())
        if needed > 2**24 and needed > (free := free_memory(torch.device("cpu"))):
            raise ValueError(
                f"Keeping {trials:,} trials needs {needed / 1e9:,.1f} GB, "
                f"and {free / 1e9:.1f} GB is free. Set keep_trials=False: the summary is the same."
            )
        self.rows = {key: empty_on_host((trials, *x.shape[1:]), x.dtype) for key, x in example.items()}
        self._first, self._filled = first, 0

    def add(self, chunk: Chunk) -> None:
        start, self._filled = self._filled, self._filled + _count(chunk)
        targets = {key: self.rows[key][start : self._filled] for key in chunk}
        copy_each(list(targets.values()), list(chunk.values()))
        nans = {key: row for key, rows in targets.items() if (row := first_nan(rows)) is not None}
        if nans:
            key = min(nans, key=nans.__getitem__)
            _refuse_nan(self._first + start + nans[key], key)


class Tallier:
    """Tallies `trials` trials from `first` on, on the device. `sharers` such must fit in memory together."""

    def __init__(self, example: Chunk, first: int, trials: int, sharers: int, device: torch.device) -> None:
        self._shapes = {key: tuple(values.shape[1:]) for key, values in example.items()}
        self._plan = Plan.of(device, sharers * sum(map(math.prod, self._shapes.values())))
        self._next, self._stop = first, first + trials
        self._batches: list[_Batch] = []
        self._held = 0
        self._tallies: dict[Key, Tally] = {}

    def add(self, chunk: Chunk) -> None:
        if not self._batches:
            trials = self._stop - self._next
            self._batches = [_Batch(x, self._next, trials, self._plan) for x in _together(self._shapes)]
        for batch in self._batches:
            batch.add(chunk)
        self._next += _count(chunk)
        self._held += _count(chunk)
        if self._held >= self._plan.most:
            self._move_to_host()
        elif not self._plan.is_blind and any(batch.first_nan() for batch in self._batches):
            self._move_to_host()  # which names the first

    def finish(self) -> dict[Key, Tally]:
        self._move_to_host()
        return {key: self._tallies[key] for key in self._shapes}

    def fold(self) -> None:
        """Count the trials that wait, on the device."""
        for batch in self._batches:
            batch.running.fold()

    def _move_to_host(self) -> None:
        self.fold()
        if nans := [nan for batch in self._batches if (nan := batch.first_nan())]:
            _refuse_nan(*min(nans, key=lambda nan: nan[0]))
        while self._batches:
            for key, tally in self._batches.pop().tallies(self._held).items():
                self._tallies[key] = self._tallies[key].merge(tally) if key in self._tallies else tally
        self._held = 0


def tallies_of(rows: Chunk) -> dict[Key, Tally]:
    """Of kept trials."""
    tallier = Tallier(rows, 0, _count(rows), 1, torch.device("cpu"))
    tallier.add(rows)
    return tallier.finish()


def _by_metric(keys: Iterable[Key]) -> list[list[Key]]:
    metrics: dict[str, list[Key]] = {}
    for key in keys:
        metrics.setdefault(key[1], []).append(key)
    return list(metrics.values())


def _together(shapes: Shapes) -> list[Shapes]:
    batches: list[Shapes] = [{}]
    for keys in _by_metric(shapes):
        metric = {key: shapes[key] for key in keys}
        if batches[-1] and sum(map(math.prod, (batches[-1] | metric).values())) > _ROWS_TOGETHER:
            batches.append({})
        batches[-1] |= metric
    return batches


class _Batch:
    """Whole metrics in one running tally, where each has a row for each of its methods and groups."""

    def __init__(self, shapes: Shapes, first: int, trials: int, plan: Plan) -> None:
        self._shapes, self._metrics = shapes, _by_metric(shapes)
        self._rows: dict[Key, range] = {}
        start = 0
        for key, shape in shapes.items():
            self._rows[key] = range(start, start + math.prod(shape))
            start += math.prod(shape)
        partners = [row for partner in partners_of(shapes).values() for row in self._rows[partner]]
        self.running = Running(partners, first, trials, plan)

    def add(self, chunk: Chunk) -> None:
        self.running.add([[chunk[key] for key in keys] for keys in self._metrics])

    def first_nan(self) -> tuple[int, Key] | None:
        trials = self.running.first_nans()
        row = int(trials.argmin())
        if trials[row] == NO_TRIAL:
            return None
        return int(trials[row]), next(key for key, rows in self._rows.items() if row in rows)

    def tallies(self, trials: int) -> dict[Key, Tally]:
        counted = self.running.to_host()
        return {key: Tally.of(counted, self._rows[key].start, x, trials) for key, x in self._shapes.items()}
