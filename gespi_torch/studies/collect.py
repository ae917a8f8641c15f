"""Gathering the chunks of a simulation, and holding a study to its protocol."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gespi_torch.core.devices import free_memory
from gespi_torch.kernels.backends.threads import side_by_side
from gespi_torch.studies.protocol import Trials
from gespi_torch.studies.results import Key
from gespi_torch.studies.tally import Tally

_PENDING_BYTES = 2**24  # small chunks wait until there are this many, since each merge reads the whole tally


def to_host(metrics: Any, trials: Trials) -> dict[Key, Tensor]:
    """A chunk's metrics on the CPU, by (method, metric)."""
    if not (
        metrics and isinstance(metrics, Mapping) and all(isinstance(x, Mapping) for x in metrics.values())
    ):
        raise ValueError("A study's run() must return {metric: {method: tensor}}.")
    chunk = {}
    for metric, methods in metrics.items():
        for method, values in methods.items():
            name = f"The study's {metric!r} for {method!r}"
            if not isinstance(values, Tensor) or values.shape[:1] != (trials.count,) or not values.numel():
                found = (
                    f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
                )
                raise ValueError(
                    f"{name} must be a tensor with a row for each of {trials.count} trials, not {found}."
                )
            values = chunk[method, metric] = values.detach().cpu()
            if values.is_floating_point() and values.sum().isnan() and values.isnan().any():
                trial = trials.first + int(values.isnan().nonzero()[0, 0])
                raise ValueError(f"{name} is NaN in trial {trial}. Give every trial a value.")
    return chunk


class Collector:
    """Keeps every trial, or only tallies. `sharers` such collectors must fit in memory together."""

    def __init__(self, trials: int, keep_trials: bool, sharers: int) -> None:
        self.trials, self.keep_trials, self.sharers = trials, keep_trials, sharers
        self.rows: dict[Key, Tensor] = {}
        self.tallies: dict[Key, Tally] = {}
        self.filled = 0

    def add(self, chunk: dict[Key, Tensor]) -> None:
        if not self.rows:
            self._allocate(chunk)
        layouts = [{key: (x.shape[1:], x.dtype) for key, x in part.items()} for part in (self.rows, chunk)]
        if layouts[0] != layouts[1]:
            raise ValueError(
                "The study's metrics changed between chunks. Keep their names, shapes and types."
            )
        done, count, room = 0, len(next(iter(chunk.values()))), len(next(iter(self.rows.values())))
        while done < count:
            step = min(count - done, room - self.filled)
            for key, values in chunk.items():
                self.rows[key][self.filled : self.filled + step] = values[done : done + step]
            done, self.filled = done + step, self.filled + step
            if self.filled == room and not self.keep_trials:
                self._fold()

    def finish(self) -> tuple[dict[Key, Tensor], dict[Key, Tally]]:
        if self.keep_trials:
            return self.rows, {}
        if self.filled:
            self._fold()
        return {}, self.tallies

    def _allocate(self, chunk: dict[Key, Tensor]) -> None:
        row_bytes = sum(values[0].nbytes for values in chunk.values()) * self.sharers
        room = (
            self.trials
            if self.keep_trials
            else min(self.trials, 2**16, max(256, _PENDING_BYTES // row_bytes))
        )
        if self.keep_trials and room * row_bytes > (free := free_memory(torch.device("cpu"))):
            raise ValueError(
                f"Keeping {room:,} trials needs {room * row_bytes / 1e9:,.1f} GB, "
                f"and {free / 1e9:.1f} GB is free. Set keep_trials=False: the summary is the same."
            )
        self.rows = {key: values.new_empty((room, *values.shape[1:])) for key, values in chunk.items()}

    def _fold(self) -> None:
        def folded(key: Key) -> Tally:
            tally = Tally.of(self.rows[key][: self.filled])
            return self.tallies[key].merge(tally) if key in self.tallies else tally

        self.tallies = dict(zip(self.rows, side_by_side(folded, list(self.rows)), strict=True))
        self.filled = 0
