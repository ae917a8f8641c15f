"""A tally that stays on its device while the trials go by."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gespi_torch.core.devices import free_memory
from gespi_torch.kernels.dispatch import form_for
from gespi_torch.kernels.tally import count_values, scales_of, sum_powers
from gespi_torch.kernels.tally.copying import copy_each
from gespi_torch.kernels.tally.layout import LIMIT, POWERS, SCALES, Bins, places
from gespi_torch.kernels.tally.sums import PowerSums, places_in_use

_ROW_BYTES = 8 * (2 * LIMIT + len(POWERS) * places(SCALES))  # of a full tally
_MOST_TRIALS = 2**32  # far fewer than would overflow a digit that is never carried


class Plan(NamedTuple):
    """How tallies are kept on a device."""

    device: torch.device
    room: int  # trials that wait to be folded in together, since each fold reads the whole tally
    most: int  # trials after which the tally must move to the host
    is_blind: bool  # whether a look at a value would make the device wait

    @classmethod
    def of(cls, device: torch.device, rows: int) -> "Plan":
        """For this many rows in all the tallies that must fit in memory together."""
        if form_for(device) != "gpu" and device.type == "cpu":
            return cls(device, min(max(256, 2**21 // rows), 2**16), _MOST_TRIALS, is_blind=False)
        free = free_memory(device)
        waiting_bytes = min(free // 32, 2**29)  # the reference's sort needs about ten times as much
        room = min(max(256, waiting_bytes // (8 * rows)), 2**22)
        fits = rows * _ROW_BYTES <= free // 4
        return cls(device, room, _MOST_TRIALS if fits else room, is_blind=True)


@dataclass(frozen=True)
class Counted:
    """A tally on the host. Row r has the bins from `edges[r]` up to `edges[r + 1]`."""

    edges: np.ndarray
    lowest: np.ndarray
    counts: np.ndarray
    dropped: np.ndarray
    highest: np.ndarray
    sums: PowerSums


class Running:
    """The tally of up to `trials` trials from `first` on. Row r is paired with row `partners[r]`."""

    def __init__(self, partners: Sequence[int], first: int, trials: int, plan: Plan) -> None:
        self._plan, self._next = plan, first
        self._partners = torch.tensor(partners, device="cpu").to(plan.device, non_blocking=True)
        shape = len(partners), min(trials, plan.room)
        self._waiting = torch.empty(shape, dtype=torch.float64, device=plan.device)
        self._filled = 0
        self._bins = Bins.empty(len(partners), plan.device)
        self._digits: Tensor | None = None  # on the device, over all scales
        self._sums: PowerSums | None = None

    def add(self, metrics: Sequence[Sequence[Tensor]]) -> None:
        """Take the next trials: for each metric, its methods' `[trials, ...]`, whose columns are the rows."""
        blocks = [block for methods in metrics for block in _side_by_side(methods)]
        count, room = blocks[0].shape[-1], self._waiting.shape[1]
        sizes = [block.shape[0] * block.shape[1] for block in blocks]
        for start in range(0, count, room):
            step = min(room, count - start)
            if self._filled + step > room:
                self.fold()
            parts = self._waiting[:, self._filled : self._filled + step].split(sizes)
            targets = [part.unflatten(0, block.shape[:2]) for part, block in zip(parts, blocks, strict=True)]
            copy_each(targets, [block[..., start : start + step] for block in blocks])
            self._filled += step

    def fold(self) -> None:
        """Count the trials that wait. If that fails, the tally is as it was."""
        if not self._filled:
            return
        values = self._waiting[:, : self._filled]
        bins = count_values(values, self._bins, self._next)
        if self._plan.is_blind:
            digits = sum_powers(values, self._partners, SCALES)
            self._digits = digits if self._digits is None else digits.add_(self._digits)
        else:
            scales = scales_of(values)
            sums = PowerSums.of(sum_powers(values, self._partners, scales).numpy(), scales.start)
            self._sums = sums if self._sums is None else self._sums + sums
        self._bins, self._next, self._filled = bins, self._next + self._filled, 0

    def first_nans(self) -> np.ndarray:
        """For each row, the first trial folded in that was NaN, or NO_TRIAL. This waits for the device."""
        return self._bins.first_nan.cpu().numpy()

    def to_host(self) -> Counted:
        """All that was folded in. Only the bins and digits in use are copied."""
        bins, sums = self._bins, self._sums
        if self._digits is not None:
            sums = _sums_on_host(self._digits)
        assert sums is not None
        is_used = bins.counts > 0
        sizes = is_used.sum(1).cpu().numpy()
        return Counted(
            edges=np.append(0, sizes.cumsum()),
            lowest=bins.lowest[is_used].cpu().numpy(),
            counts=bins.counts[is_used].cpu().numpy(),
            dropped=bins.dropped.cpu().numpy(),
            highest=bins.highest.cpu().numpy(),
            sums=sums,
        )


def _sums_on_host(digits: Tensor) -> PowerSums:
    starts, widths = places_in_use(digits.any(0).cpu().numpy())
    width = int(widths.max(initial=1))
    starts = starts.clip(max=digits.shape[2] - width)
    taken = torch.stack([digits[:, index, start : start + width] for index, start in enumerate(starts)], 1)
    return PowerSums.at(taken.cpu().numpy(), starts)


def _side_by_side(methods: Sequence[Tensor]) -> list[Tensor]:
    """The methods as few tensors `[methods, groups, trials]`, since each costs a launch to copy."""
    tables = [values.reshape(len(values), -1).T for values in methods]
    first = tables[0]
    if len(tables) == 1 or len({(x.shape, x.dtype, x.device) for x in tables}) > 1:
        return [table[None] for table in tables]
    steps = {after.storage_offset() - before.storage_offset() for before, after in itertools.pairwise(tables)}
    is_one_tensor = len({(id(x.untyped_storage()), x.stride()) for x in tables}) == 1
    if is_one_tensor and len(steps) == 1 and min(steps) >= 0:
        return [first.as_strided((len(tables), *first.shape), (min(steps), *first.stride()))]
    return [torch.stack([table.T for table in tables]).mT]
