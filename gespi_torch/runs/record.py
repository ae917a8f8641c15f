"""run.json: what a run folder holds."""

import hashlib
import itertools
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, Self

import pydantic
from pydantic import BaseModel, Field, NonNegativeInt, PositiveFloat, PositiveInt

from gespi_torch.files.account import Account
from gespi_torch.runs import limits
from gespi_torch.runs.layout import Block, Part
from gespi_torch.runs.points import combinations, describe
from gespi_torch.runs.probe import is_same
from gespi_torch.runs.settings import KINDS, RunSettings
from gespi_torch.studies.precision import checkpoints

NAME = "run.json"
VERSION = 2
SOURCE = "source"  # among the inputs, the files of the user's own study
NO_EFFECT = ("title", "allow_different_provenance")
_UNKNOWN_TO_VERSION_1 = [("step_down", False)]  # left out, so that such a run has the id that it had


class Kernels(BaseModel):
    """Over all the run's workers: their settings, and the forms that each operation ran in."""

    chosen: list[str] = Field(default_factory=list)
    used: dict[str, list[str]] = Field(default_factory=dict)

    def joined(self, chosen: str, used: Mapping[str, set[str]]) -> "Kernels":
        operations = sorted({*self.used, *used})
        forms = {name: sorted({*self.used.get(name, ()), *used.get(name, ())}) for name in operations}
        return Kernels(chosen=sorted({*self.chosen, chosen}), used=forms)


class Record(BaseModel):
    format: Literal["gespi-run"] = "gespi-run"
    version: int = VERSION
    id: str = ""
    study_file: str  # from the run folder
    trials: PositiveInt
    precision: PositiveFloat | None = None
    seed: NonNegativeInt
    shards: PositiveInt
    settings: dict[str, Any]
    sweep: dict[str, list[Any]]
    inputs: dict[str, list[dict[str, Any]]]
    accounts: dict[str, list[dict[str, Any]]] = Field(default_factory=dict, alias="read")  # of each input
    parts: list[Part]
    signatures: list[dict[str, float]] = Field(default_factory=list)  # of the user's own study, at each point
    device: str
    kernels: Kernels = Field(default_factory=Kernels)
    versions: dict[str, str]

    @classmethod
    def read(cls, folder: Path) -> Self:
        path = folder / NAME
        if not path.exists():
            raise ValueError(f"{folder} is no run folder: it has no {NAME}. Give the --out of gespi run.")
        mend = "Remove it and repeat the gespi run command, which reuses the blocks, or use another folder."
        damaged = ValueError(f"{path} is damaged, or is not the record of a run. {mend}")
        try:
            stored = json.loads(path.read_bytes())
            is_newer = stored["version"] > VERSION
        except (ValueError, TypeError, KeyError, RecursionError):
            raise damaged from None
        if is_newer:
            raise ValueError(
                f"{path} has format version {stored['version']}, and this release reads up to {VERSION}. "
                "Upgrade gespi-torch, or use another folder."
            )
        try:
            record = cls.model_validate(stored)
        except pydantic.ValidationError:
            raise damaged from None
        if record.id != record.fingerprint() or record.block_count() > limits.BLOCKS:
            raise damaged
        return record

    def text(self) -> str:
        return json.dumps(self.model_dump(by_alias=True), indent=2, allow_nan=False) + "\n"

    def points(self) -> list[dict[str, Any]]:
        return combinations(self.sweep)

    def what_was_read(self, role: str | None = None) -> list[str]:
        """A sentence on each file of one role, or of all."""
        roles = self.accounts if role is None else [role]
        accounts = (Account.from_dict(fields) for name in roles for fields in self.accounts[name])
        return list(dict.fromkeys(map(str, accounts)))

    def checkpoints(self) -> list[int]:
        """The numbers of trials at which a point may end."""
        return [self.trials] if self.precision is None else checkpoints(self.trials)

    def blocks(self) -> Iterator[Block]:
        """All that the run may need, part by part."""
        checkpoints = self.checkpoints()
        for number, part in enumerate(self.parts):
            edges = itertools.chain([0], part.stops(self.trials, checkpoints))
            for first, stop in itertools.pairwise(edges):
                yield Block(number, first, stop)

    def block_count(self) -> int:
        checkpoints = self.checkpoints()
        return sum(part.count(self.trials, checkpoints) for part in self.parts)

    def _decisive(self) -> dict[str, Any]:
        """What decides the outcome of each trial. An input counts by its contents, wherever it lies."""
        ignored = {*NO_EFFECT, *self.inputs}
        settings = {key: value for key, value in self.settings.items() if key not in ignored}
        return settings | {"seed": self.seed, "sweep": [list(item) for item in self.sweep.items()]}

    def _contents(self, role: str) -> list[str | None]:
        return [file.get("content") for file in self.inputs.get(role, [])]

    def fingerprint(self) -> str:
        """Every block carries this, so that one from another run is never merged."""
        contents = {role: self._contents(role) for role in self.inputs}
        parts = [part.model_dump(exclude_defaults=True) for part in self.parts]
        settings = {key: x for key, x in self._decisive().items() if (key, x) not in _UNKNOWN_TO_VERSION_1}
        facts = [settings, contents, parts]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()

    def differences(self, asked: Self) -> list[str]:
        """In words, how the run that is asked for differs from this one."""
        old, new = self.settings["kind"], asked.settings["kind"]
        if old != new:
            return [f"kind is {old!r} there and {new!r} here"]
        found = [*self._changed_settings(asked), *self._changed_inputs(asked)]
        return found or self._changed_trials(asked)

    def _compared(self) -> dict[str, Any]:
        """`_decisive`, with the options of the user's own study one by one."""
        settings = self._decisive()
        options = settings.pop("options", {})
        return settings | {f"options.{key}": value for key, value in options.items()}

    def _changed_settings(self, asked: Self) -> Iterator[str]:
        old, new = self._compared(), asked._compared()
        fields = RunSettings.model_fields | KINDS[new["kind"]].model_fields
        dropped_options = [key for key in old if key.startswith("options.") and key not in new]
        for key in [*new, *dropped_options]:
            # A key that a later release added was, in effect, at its default.
            has_default = key in fields and not fields[key].is_required()
            before = old.get(key, fields[key].default if has_default else None)
            is_swept = key not in old and key.removeprefix("options.") in self.sweep
            if before != new.get(key) and not is_swept:
                yield f"{key} is {_shown(key, before)} there and {_shown(key, new.get(key))} here"

    def _changed_inputs(self, asked: Self) -> Iterator[str]:
        for role, files in asked.inputs.items():
            for before, now in zip(self.inputs.get(role, []), files, strict=False):
                if before["content"] == now["content"]:
                    continue
                if role == SOURCE:
                    yield f"the study's source has changed, in {now['path']}"
                    break
                yield f"the {role} input {now['path']} differs from the {before['path']} it read"

    def _changed_trials(self, asked: Self) -> list[str]:
        for point, before, now in zip(self.points(), self.signatures, asked.signatures, strict=False):
            if not is_same(before, now):
                where = f" at {describe(point)}" if point else ""
                return [
                    f"the study's first trials come out differently{where}, so a file or a library that it "
                    "uses has changed, or it draws without a fixed seed when it is imported"
                ]
        return []


def _shown(key: str, value: Any) -> str:
    if key == "sweep":
        return ", ".join(f"{name} = {values}" for name, values in value) or "absent"
    return "not set" if value is None else f"{json.dumps(value, ensure_ascii=False):.200}"
