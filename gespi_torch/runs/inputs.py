"""The files that a study reads, and their hashes."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

import torch

from gespi_torch.files import cells, columns, sources
from gespi_torch.files.account import Account, listed
from gespi_torch.files.arrays import array_kind, read_arrays
from gespi_torch.files.as_scores import chosen_arrays, from_arrays, stored_scores, table_scores
from gespi_torch.files.outlier_marks import marks_column
from gespi_torch.files.read import read_table
from gespi_torch.files.scores import ScoreFile
from gespi_torch.files.table import Reading, Table
from gespi_torch.runs.settings import Source


class Inputs:
    """Reads the sources of a `kind` of study, whose paths count from `folder`, and notes what was read.

    Attributes:
        hashes, accounts: For each role, an entry for each source that has had it, under the same keys.
    """

    def __init__(self, folder: Path, kind: str) -> None:
        self.folder, self.kind = folder, kind
        self.hashes: dict[str, dict[str, dict[str, str]]] = {}
        self.accounts: dict[str, dict[str, Account]] = {}
        self._read = functools.lru_cache(maxsize=2)(self._load)  # a point's real and synthetic

    def path(self, source: Source) -> Path:
        return self.folder.absolute() / Path(source.path).expanduser()

    def read(self, role: str, source: Source) -> ScoreFile:
        path, key = self.path(source), source.model_dump_json()
        if not path.is_file():
            raise ValueError(
                f"{role} is {source.path!r}, but {path} is no file. Paths count from the study file."
            )
        file, account = self._read(key)
        seen = self.hashes.setdefault(role, {})
        if key not in seen:
            with path.open("rb") as stored:
                sha256 = hashlib.file_digest(stored, "sha256").hexdigest()
            seen[key] = {"path": source.path, "sha256": sha256, "content": content_hash(file)}
            self.accounts.setdefault(role, {})[key] = dataclasses.replace(account, file=source.path)
        return file

    def _load(self, key: str) -> tuple[ScoreFile, Account]:
        source = Source.model_validate_json(key)
        opened = sources.Source(self.path(source), encoding=source.encoding)
        if (file := stored_scores(opened)) is not None:
            if source.scores or source.labels:
                raise ValueError(f"{source.path} is a score file, which has no columns. Give only its path.")
            return file, Account(opened.name, len(file.scores))
        if array_kind(opened):
            return _array_scores(opened, source)
        forms = source.model_dump(exclude={"path", "scores", "labels"})
        table = read_table(opened, Reading(**forms, summary_flag='the input the key summary_rows = "{}"'))
        file = self._table_scores(table, source)
        return file, table.account()

    def _table_scores(self, table: Table, source: Source) -> ScoreFile:
        if self.kind == "conformal":
            return _conformal_scores(table, source)
        labels = source.labels
        if self.kind == "outlier" and labels is None:
            labels = marks_column(table) or columns.label_column(table) or table.find("flag", "flags")
        wide = self.kind in ("risk", "win_rate")
        return table_scores(table, scores=source.scores or (), labels=labels, flag=_flag(source), wide=wide)


def _flag(source: Source) -> str:
    return f'{{ path = "{source.path}", scores = "NAME" }}'


def _array_scores(opened: sources.Source, source: Source) -> tuple[ScoreFile, Account]:
    arrays = read_arrays(opened)
    scores, labels = chosen_arrays(opened.name, arrays, source.scores or (), source.labels, _flag(source))
    file = from_arrays(opened.name, arrays, scores, labels, _flag(source))
    used = scores if labels is None else [*scores, labels]
    return file, Account(opened.name, len(file.scores), tuple(used))


def _conformal_scores(table: Table, source: Source) -> ScoreFile:
    """Several columns are one a class only if their names say so: they might be a score and an age."""
    label = table.column(source.labels) if source.labels else columns.label_column(table)

    def read(scores: Sequence[str], advice: str = "") -> ScoreFile:
        return table_scores(table, scores=scores, labels=source.labels, flag=_flag(source) + advice)

    chosen = source.scores or columns.numeric_columns(table, [label])
    if len(chosen) < 2 or (label is None and not source.scores):
        return read(source.scores or ())
    file = read(chosen)
    if _has_class_columns(file):
        return file
    if not source.scores:
        return read((), columns.class_advice(file.classes))
    if file.labels is not None and list(file.classes) != list(map(str, range(len(chosen)))):
        raise ValueError(
            f"{source.path}: it is unclear which of the columns {listed(chosen)} is for which of "
            f"the classes {listed(file.classes)}. Name each column after its class."
        )
    return file


def _has_class_columns(file: ScoreFile) -> bool:
    heads = file.details.get("columns", ())
    return 0 < len(heads) == len(file.classes) and all(
        cells.key(name) in cells.key(head) for name, head in zip(file.classes, heads, strict=True)
    )


def content_hash(file: ScoreFile) -> str:
    """Of all that a study can use. The file's own bytes would differ when the same scores are saved again.

    Run folders store this, so it must not change.
    """
    tensors = {"scores": file.scores, "labels": file.labels, **dict(sorted(file.extras.items()))}
    names = {key: file.details[key] for key in ("columns", "concepts", "groups") if key in file.details}
    text = [list(file.ids), list(file.classes), dict(file.provenance), names]
    digest = hashlib.sha256(json.dumps(text, sort_keys=True).encode())
    for name, tensor in tensors.items():
        if tensor is not None:
            digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
            if tensor.numel():
                digest.update(tensor.contiguous().view(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
