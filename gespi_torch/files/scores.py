"""The score file: what pipelines write, and studies and commands read."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from gespi_torch.core.tensors import as_floats, as_labels, as_tensor
from gespi_torch.files.atomic import PathLike, write_atomically

FORMAT, VERSION = "gespi-scores", 1
_TEXT_FIELDS = ("ids", "classes", "provenance", "details")


@dataclass(frozen=True, eq=False)
class ScoreFile:
    """Scores with the record of where they came from. Arrays and lists are turned into CPU tensors.

    Attributes:
        scores: `[items, ...]`: a score an item, a class, a lambda or a head.
        labels: `[items]`, class numbers from 0.
        ids: A name for each item; by default its row number.
        classes: A name for each class number.
        provenance: What must agree for two files to be comparable: model, weights, preprocessing, prompts.
        details: Any other JSON values. They are never compared.
        extras: Further tensors by name, such as `lambdas` and `costs` beside loss curves.
    """

    scores: Tensor
    labels: Tensor | None = None
    ids: Sequence[str] = ()
    classes: Sequence[str] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    extras: Mapping[str, Tensor] = field(default_factory=dict)

    def __post_init__(self) -> None:
        scores = as_floats("scores", self.scores)
        ids = tuple(map(str, self.ids if len(self.ids) else range(len(scores))))
        classes = tuple(map(str, self.classes))
        if len(ids) != len(scores):
            raise ValueError(f"There are {len(ids)} ids for {len(scores)} items. Give one an item.")
        if {"scores", "labels"} & set(self.extras):
            raise ValueError("extras cannot be named 'scores' or 'labels'.")
        extras = {name: as_tensor(name, value) for name, value in self.extras.items()}
        checked = {"scores": scores, "ids": ids, "classes": classes, "extras": extras}
        checked |= {name: _as_stored(getattr(self, name)) for name in ("provenance", "details")}
        if self.labels is not None:
            checked["labels"] = as_labels("labels", self.labels, len(scores), len(classes) or None)
        vars(self).update(checked)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ScoreFile):
            return NotImplemented
        mine, theirs = self._tensors(), other._tensors()
        same_text = all(getattr(self, name) == getattr(other, name) for name in _TEXT_FIELDS)
        return same_text and mine.keys() == theirs.keys() and all(mine[x].equal(theirs[x]) for x in mine)

    def __hash__(self) -> int:
        return hash((self.ids, self.classes))

    def _tensors(self) -> dict[str, Tensor]:
        labels = {} if self.labels is None else {"labels": self.labels}
        return {"scores": self.scores, **self.extras, **labels}


def _as_stored(record: Mapping[str, Any]) -> Mapping[str, Any]:
    """A record as loading will give it back: with lists for tuples, and text for keys."""
    try:
        return json.loads(json.dumps(dict(record)))
    except (TypeError, ValueError):  # it may serve in memory, and saving it says what is wrong
        return record


def save_scores(path: PathLike, file: ScoreFile) -> None:
    """Write a score file (safetensors), atomically."""
    tensors = file._tensors()
    metadata = {name: json.dumps(getattr(file, name), allow_nan=False) for name in _TEXT_FIELDS}
    # Copies, since safetensors refuses tensors that share memory or have strides.
    packed = {name: x.clone(memory_format=torch.contiguous_format) for name, x in tensors.items()}
    try:
        content = safetensors.torch.save(packed, metadata | {"format": FORMAT, "version": str(VERSION)})
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{path} cannot be written ({error}). Shorten the ids, or split the items."
        ) from None
    write_atomically(path, content)


def load_scores(path: PathLike) -> ScoreFile:
    """Read a score file."""
    with Path(path).open("rb"):  # for the system's own error, which names the file
        pass
    try:
        with safetensors.safe_open(path, "pt", device="cpu") as stored:
            metadata = stored.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError("it is safetensors, but not a score file. Write it with save_scores.")
            if int(metadata["version"]) > VERSION:
                raise ValueError(
                    f"its format version is {metadata['version']}. Upgrade gespi-torch to read it."
                )
            tensors = {name: stored.get_tensor(name).clone() for name in stored.keys()}  # noqa: SIM118
        text = {name: json.loads(metadata[name]) for name in _TEXT_FIELDS}
        return ScoreFile(tensors.pop("scores"), tensors.pop("labels", None), extras=tensors, **text)
    except (safetensors.SafetensorError, KeyError, TypeError, RecursionError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged, or is not a score file ({error}). Make it again.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def require_same_provenance(real: ScoreFile, synthetic: ScoreFile, *, flag: str) -> None:
    """Refuse scores that were made differently. `flag` is how the caller's user can allow them."""
    refuse_different_provenance({"real": real.provenance, "synthetic": synthetic.provenance}, flag=flag)


def refuse_different_provenance(made: Mapping[str, Mapping[str, Any]], *, flag: str) -> None:
    """The same for any two records of provenance, by what messages should call them."""
    (one, first), (other, second) = json.loads(json.dumps(made)).items()
    differences = [
        f"{key} is {first.get(key)!r:.200} for {one} and {second.get(key)!r:.200} for {other}"
        for key in sorted(first.keys() | second.keys())
        if first.get(key) != second.get(key)
    ]
    if differences:
        raise ValueError(
            f"The {one} and {other} scores were made differently: {'; '.join(differences)}. "
            f"Make both the same way, or allow it with {flag}."
        )
