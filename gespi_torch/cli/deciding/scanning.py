"""From the options of `gespi scan` to the groups that it tests."""

import collections
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gespi_torch.files.account import Account
from gespi_torch.files.scores import ScoreFile, load_scores, require_same_provenance
from gespi_torch.files.strata import Strata, read_strata, strata_of_folders
from gespi_torch.runs.groups import measured_heads, select_features, select_groups
from gespi_torch.studies.protocol import Trials

_UNKNOWN = "(synthetic)"  # the stratum of synthetic images that were given none


@dataclass(frozen=True)
class Side:
    """The two groups of the real or of the synthetic images."""

    x: list[str]
    y: list[str]
    scores: tuple[Tensor, Tensor]
    strata: tuple[list[str], list[str]]
    names: list[str]  # of the heads
    accounts: list[Account]

    @property
    def sizes(self) -> list[int]:
        return [group.shape[-1] for group in self.scores]

    def groups(self, device: torch.device | str = "cpu") -> tuple[Tensor, Tensor]:
        return self.scores[0].to(device), self.scores[1].to(device)

    def counts(self) -> dict[str, list[int]]:
        """By stratum, the images of x and of y."""
        x, y = map(collections.Counter, self.strata)
        return {name: [x[name], y[name]] for name in sorted(x + y)}


def head_scores(real: Path, synthetic: Path, allow_different_provenance: bool) -> list[ScoreFile]:
    files = [load_scores(real), load_scores(synthetic)]
    for path, file in zip((real, synthetic), files, strict=True):
        if file.scores.ndim != 4 or len(file.details.get("concepts") or ()) != file.scores.shape[1]:
            raise ValueError(f"{path} holds no head scores. Make it with gespi heads.")
    if real.samefile(synthetic):
        raise ValueError(f"{real} is given as both real and synthetic. Give two files.")
    if files[0].details.get("synthetic"):
        raise ValueError(
            f"{real} was scored with --synthetic, so it cannot be REAL. Give the real file first."
        )
    if not allow_different_provenance:
        require_same_provenance(*files, flag="--allow-different-provenance")
    if files[0].scores.shape[2:] != files[1].scores.shape[2:]:
        raise ValueError(f"{real} and {synthetic} have different numbers of heads. Use one model for both.")
    return files


def heads_to_test(asked: list[str] | None, *files: ScoreFile) -> Sequence[str] | None:
    return measured_heads(_split(asked) if asked else None, *files)


@dataclass(frozen=True)
class Choice:
    """What the two sides share."""

    concept: str | None
    heads: Sequence[str] | None
    seed: int
    strata_column: str | None

    def side(
        self, path: Path, file: ScoreFile, x: list[str], y: list[str], size: int | None, flag: str,
        strata: str | None,
    ) -> Side:  # fmt: skip
        x, y = _split(x, file), _split(y, file)
        scores, names = select_features(file, self.concept, self.heads, str(path))
        numbered = ScoreFile(
            torch.arange(len(scores), dtype=torch.float64), file.labels, classes=file.classes
        )
        pools, _ = select_groups(numbered, x, y, name=str(path))
        first, second = (rows.long() for rows in self._drawn(*pools, size, flag, path))
        found = self._strata([file.ids[row] for row in [*first.tolist(), *second.tolist()]], strata, path)
        used = len(first) + len(second)
        account = Account(str(path), used, left_out=len(scores) - used)
        return Side(
            x,
            y,
            (scores[first].movedim(0, -1), scores[second].movedim(0, -1)),
            (found.names[: len(first)], found.names[len(first) :]),
            names or [],
            [account] if found.account is None else [account, found.account],
        )

    def _strata(self, ids: list[str], source: str | None, path: Path) -> Strata:
        if source is None or not ids:
            return Strata([_UNKNOWN] * len(ids))
        if source == "folders":
            return strata_of_folders(ids, str(path))
        return read_strata(source, ids, self.strata_column)

    def _drawn(
        self, x: Tensor, y: Tensor | None, size: int | None, flag: str, path: Path
    ) -> tuple[Tensor, Tensor]:
        """Without replacement. From one pool the two groups share no image, and by default take half each."""

        def take(pool: Tensor, count: int, group: int) -> Tensor:
            if count > len(pool):
                raise ValueError(
                    f"{flag} {size} needs {count:,} images of the classes of {'xy'[group]}, and {path} has "
                    f"{len(pool):,}. Lower it, or score more images."
                )
            trial = Trials(self.seed, group, 1, pool.device)
            return pool[trial.sample(f"scan {flag}", len(pool), count)[0]] if count else pool[:0]

        if y is not None:
            return (x, y) if size is None else (take(x, size, 0), take(y, size, 1))
        half = len(x) // 2 if size is None else size
        both = take(x, 2 * half, 0)
        return both[:half], both[half:]


def read(real: Side, synthetic: Side) -> dict[str, Any]:
    """The accounts, by role."""
    return {
        f"{role}{kind}": account.to_dict()
        for role, side in (("real", real), ("synthetic", synthetic))
        for kind, account in zip(("", "_strata"), side.accounts, strict=False)
    }


def _split(values: list[str], file: ScoreFile | None = None) -> list[str]:
    """At commas, unless the whole is a class's name."""
    whole = () if file is None else file.classes
    values = [value if value in whole else unicodedata.normalize("NFC", value) for value in values]
    return [part for x in values for part in ([x] if x in whole else map(str.strip, x.split(",")))]
