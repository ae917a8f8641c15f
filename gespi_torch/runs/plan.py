"""From a study file to the record of its run. Everything is checked here, before anything is written."""

import contextlib
import functools
import importlib.metadata
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

import gespi_torch
from gespi_torch.core.devices import free_memory
from gespi_torch.core.levels import Levels
from gespi_torch.core.random import choose_seed
from gespi_torch.kernels.dispatch import chosen_kernels, is_out_of_memory
from gespi_torch.runs import kinds, limits
from gespi_torch.runs.inputs import Inputs
from gespi_torch.runs.layout import Part
from gespi_torch.runs.own_source import Location
from gespi_torch.runs.own_study import OwnCode
from gespi_torch.runs.points import combinations, describe, sharing_draws, widest
from gespi_torch.runs.probe import Signature, probe
from gespi_torch.runs.record import SOURCE, Record
from gespi_torch.runs.study_file import StudyFile
from gespi_torch.studies.results import Results
from gespi_torch.studies.simulate import simulate_sweep

_BLOCK_MICROSECONDS = 5e6
_DEFAULT_BLOCK_BYTES = 2**28
_LIBRARIES = ("torch", "numpy", "safetensors")


class Plan:
    """A study file's parts, each a study with the levels at which it is judged."""

    def __init__(self, file: StudyFile) -> None:
        chosen_kernels()  # a bad GESPI_KERNELS is no fault of the study's
        self.file = file
        self.inputs = Inputs(file.path.parent, file.run.kind)
        self.build = functools.lru_cache(maxsize=1)(self._build)  # one study in memory at a time
        self.kept_bytes = 0
        self._rows = 0
        self._swept = combinations(file.sweep)
        self._source: list[dict[str, str]] = []
        self._signatures: list[Signature] = []
        self._own: OwnCode | None = None
        if file.run.kind == "python":
            self._own = self._import()
            self._shared = [[point] for point in range(len(file.points))]
        else:
            self._levels = [self._levels_at(point) for point in range(len(file.points))]
            self._shared = sharing_draws(self._swept)
        self.parts = [self._part(part) for part in range(len(self._shared))]

    def levels(self, part: int) -> list[Levels] | None:
        """Those of each point of a part. The user's own study is run as it is."""
        return None if self._own else [self._levels[point] for point in self._shared[part]]

    @contextlib.contextmanager
    def at(self, point: int | None) -> Iterator[None]:
        """Say of an error in which file and at which point of the sweep it arose."""
        swept = {} if point is None else self._swept[point]
        place = f"{self.file.path}, at {describe(swept)}" if swept else str(self.file.path)
        try:
            yield
        except ValueError as error:
            message = str(error) if self.file.run.kind == "python" else _as_in_toml(str(error))
            raise ValueError(f"{place}: {message}") from None
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            raise ValueError(f"{place}: memory ran out. Lower the study's sizes, or give it more.") from None

    def _import(self) -> OwnCode:
        with self.at(None):
            location = Location.of(self.file.points[0].study, self.file.path.parent)
            self._source = location.hashes()
            return OwnCode(location)

    def _levels_at(self, number: int) -> Levels:
        point = self.file.points[number]
        with self.at(number):
            return Levels.of(point.alpha, point.epsilon, point.guardrails)

    def _build(self, part: int) -> kinds.Priced:
        if self._own:
            study = self._own.build(self.file.points[part].options)
            return kinds.Priced(study, draw=kinds.UNKNOWN_PRICE, judge=0)
        point = self.file.points[widest(self._shared[part], self._levels)]
        return kinds.build(point, self.inputs, any_provenance=self.file.run.allow_different_provenance)

    def _part(self, part: int) -> Part:
        points = self._shared[part]
        with self.at(points[0]):
            if self._own:
                options = self.file.points[part].options
                self._signatures.append(probe(functools.partial(self._own.build, options)))
            kept = self._count(self._one_trial(part), len(points))
            if self.file.run.block_size is not None:
                return self._with_block_size(points, self.file.run.block_size, kept)
        priced = self.build(part)
        price = priced.draw + priced.judge * len(points)
        most = min(_BLOCK_MICROSECONDS / price, _DEFAULT_BLOCK_BYTES / max(1, kept))
        return Part.up_to(points, most, growing=self._own is not None)

    def _one_trial(self, part: int) -> Results:
        study = self.build(part).study
        need = getattr(study, "bytes_per_trial", 0)
        free = free_memory(torch.device("cpu"))
        if need > free:
            raise ValueError(
                f"One trial needs about {need / 1e9:,.1f} GB, and {free / 1e9:.1f} GB is free. "
                "Lower n, n_synthetic or the study's other sizes."
            )
        levels = self.levels(part)
        return simulate_sweep(study, levels and levels[:1], 1, seed=0, device="cpu", progress=False)[0]

    def _count(self, trial: Results, points: int) -> int:
        """Add a part to the run's rows and kept bytes. Returns the bytes that it keeps of each trial."""
        run = self.file.run
        values = [trial[key] for key in trial]
        self._rows += points * sum(value.numel() for value in values)
        if self._rows > limits.ROWS:
            raise ValueError(f"The summary would have over {limits.ROWS:,} rows, the limit. Split the study.")
        kept = points * sum(value.nbytes for value in values) if run.keep_trials else 0
        self.kept_bytes += kept * run.trials
        if self.kept_bytes > limits.KEPT_BYTES:
            raise ValueError(
                f"The kept trials would take over {limits.KEPT_BYTES >> 30} GiB, the limit. "
                "Set keep_trials = false: the summary is the same."
            )
        return kept

    def _with_block_size(self, points: list[int], size: int, kept: int) -> Part:
        if kept * min(size, self.file.run.trials) > limits.BLOCK_BYTES:
            raise ValueError(
                f"A block of kept trials would take over {limits.BLOCK_BYTES >> 30} GiB, the limit. "
                f"Lower block_size to {max(1, limits.BLOCK_BYTES // kept):,} or less."
            )
        return Part(points=points, block_size=size, early_stops=[])

    def record(self, folder: Path, shards: int, device: str) -> Record:
        """The record of a new run in `folder`."""
        run = self.file.run
        inputs = {role: list(files.values()) for role, files in self.inputs.hashes.items()}
        read = {role: [x.to_dict() for x in found.values()] for role, found in self.inputs.accounts.items()}
        record = Record(
            study_file=_path_from(folder, self.file.path),
            trials=run.trials,
            precision=run.precision,
            seed=choose_seed(run.seed),
            shards=shards,
            settings={"kind": run.kind} | self._settings() | run.shown(),
            sweep=self.file.sweep,
            inputs={SOURCE: self._source} if self._own else inputs,
            read=read,
            parts=self.parts,
            signatures=self._signatures,
            device=device,
            versions=_versions(),
        )
        if record.block_count() > limits.BLOCKS:
            raise ValueError(
                f"{self.file.path}: the run would have {record.block_count():,} blocks, and the limit is "
                f"{limits.BLOCKS:,}. Lower trials, or raise block_size."
            )
        return record

    def _settings(self) -> dict[str, Any]:
        """The unswept settings, with each input as briefly as a study file can give it."""
        settings = self.file.unswept()
        for role in self.inputs.hashes.keys() & settings.keys():
            source = {key: value for key, value in settings[role].items() if value is not None}
            settings[role] = source if len(source) > 1 else source["path"]
        return settings


def _as_in_toml(message: str) -> str:
    """The studies' advice is written for Python, as in replace=True."""
    return re.sub(r"=(True|False)\b", lambda match: f" = {match[1].lower()}", message)


def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"gespi-torch": gespi_torch.__version__, "python": platform.python_version(), **libraries}


def _path_from(folder: Path, path: Path) -> str:
    """Relative, so that it still holds when a project is moved or mounted elsewhere."""
    path = path.parent.resolve() / path.name  # the inputs' paths count from a link, not from its target
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:  # on another Windows drive
        return path.as_posix()
