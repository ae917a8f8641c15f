"""How unlike its neighbours a row at the edge of a table looks, apart from its numbers."""

import collections
import re
import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gespi_torch.files import cells, words

# The chance that an ordinary row has each mark.
_NAMED, _BREAKS_IDS, _APART, _OWN_CATEGORY = 0.001, 0.002, 0.02, 0.05
_MARKED = 0.12


@dataclass(frozen=True)
class Look:
    """What speaks for or against a row being a point.

    Attributes:
        chance: That an ordinary row looks so.
        has_usual_id: Whether the row has an id of the same make as the others'.
    """

    chance: float = 1
    has_usual_id: bool = False

    @property
    def is_marked(self) -> bool:
        return self.chance <= _MARKED

    @property
    def is_named(self) -> bool:
        return self.chance == _NAMED


@dataclass(frozen=True)
class Names:
    """A column that could name the rows. An index only counts them, and would count a total too."""

    texts: list[str]
    is_index: bool

    def reversed(self) -> "Names":
        return Names(self.texts[::-1], self.is_index)


def edge_looks(names: Sequence[Names], is_apart: np.ndarray) -> list[Look]:
    """Of the first rows, one for each of `is_apart`, which says whether a break parts it from the rest."""
    looks = [Look(_APART if apart else 1) for apart in is_apart]
    for column in names:
        looks = list(map(_joined, looks, _column_looks(column, len(looks))))
    return looks


def _joined(first: Look, second: Look) -> Look:
    """A name such as Mean outweighs a usual id, and that outweighs all else."""
    if first.is_named or second.is_named:
        return Look(_NAMED)
    if first.has_usual_id or second.has_usual_id:
        return Look(has_usual_id=True)
    return Look(min(first.chance, second.chance))


def _column_looks(column: Names, depth: int) -> Iterator[Look]:
    patterns = [re.sub(r"\d+", "0", text) for text in column.texts]
    inner = column.texts[depth:]
    is_id = all(inner) and len(set(inner)) == len(inner) > 1
    is_numbered = is_id and len(set(patterns[depth:])) == 1 and "0" in patterns[depth]
    marked = _odd_rows(patterns, depth, is_id)
    chances = np.ones(depth)
    if marked:
        least = _BREAKS_IDS if is_id else _OWN_CATEGORY
        features = (patterns, *zip(*map(_coarse, patterns), strict=True))
        chances = np.min([_strangeness(feature, depth, least) for feature in features], 0)
    for row, text in enumerate(column.texts[:depth]):
        if text not in inner and words.names_a_summary(text):
            yield Look(_NAMED)
        elif row < marked:
            yield Look(_BREAKS_IDS if is_numbered or (is_id and not text) else chances[row])
        else:
            is_usual = is_numbered and patterns[row] == patterns[depth] and column.texts.count(text) == 1
            yield Look(has_usual_id=is_usual and not column.is_index)


def _odd_rows(patterns: list[str], depth: int, is_id: bool) -> int:
    """How many of the first rows have a pattern that no inner row has, and are not just a small group.

    A group's rows share their pattern. Summaries have a name each, or none.
    """
    counts = collections.Counter(patterns)
    run = patterns[: _new_run(patterns, depth)]
    is_alone = [counts[x] <= 1 + is_id or (is_id and not x) for x in run]
    return max((row + 1 for row, alone in enumerate(is_alone) if alone), default=0)


def _new_run(feature: Sequence[Hashable], depth: int) -> int:
    """How many of the first rows have a value that no inner row has."""
    inner = set(feature[depth:])
    return next((row for row in range(depth) if feature[row] in inner), depth)


def _coarse(pattern: str) -> tuple[Hashable, ...]:
    """What names have in common even when each is another word."""
    script = unicodedata.name(pattern[:1] or " ", "").partition(" ")[0]
    case = pattern.isupper(), pattern.islower()
    return script, case, "0" in pattern, " " in pattern, pattern.endswith(":"), len(pattern) == 1


def _strangeness(feature: Sequence[Hashable], depth: int, least: float) -> np.ndarray:
    """For the run of first rows whose values no inner row has, the chance of a new value; otherwise 1.

    That is about the share of the other rows whose value occurs once (Good and Turing's estimate).
    """
    run = _new_run(feature, depth)
    chances = np.ones(depth)
    if run:
        counts = collections.Counter(feature[run:])
        singles = sum(count == 1 for count in counts.values())
        chance = (singles + 1) / (len(feature) - run + 1)
        chances[:run] = max(chance**2 if len(counts) == 1 else chance, least)
    return chances


def name_of(value: object) -> str:
    """A cell as it is compared with its neighbours."""
    text = cells.label(cells.as_text(value)[:60])
    return "" if cells.is_missing(text) else text
