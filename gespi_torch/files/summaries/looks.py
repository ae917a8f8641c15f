"""How unlike its neighbours a row at the edge of a table looks, apart from its numbers."""

import collections
import re
from collections.abc import Hashable, Sequence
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
    depth = len(is_apart)
    chances = np.where(is_apart, _APART, 1.0)
    has_usual_id = np.zeros(depth, bool)
    is_named = np.zeros(depth, bool)
    for column in names:
        patterns = [re.sub(r"\d+", "0", text) for text in column.texts]
        counts = collections.Counter(patterns)
        inner = column.texts[depth:]
        is_id = all(inner) and len(set(inner)) == len(inner) > 1
        # The rows of a small group share their mark. Summaries have a name each, or none.
        is_alone = np.array([counts[x] <= 1 + is_id or (is_id and not x) for x in patterns[:depth]])
        coarse = {pattern: _coarse(pattern) for pattern in counts}
        for feature in (patterns, *zip(*map(coarse.get, patterns), strict=True)) if is_alone.any() else ():
            strange = _strangeness(feature, depth, _BREAKS_IDS if is_id else _OWN_CATEGORY)
            chances[is_alone] = np.minimum(chances, strange)[is_alone]
        edge = column.texts[:depth]
        is_named |= [x not in inner and words.names_a_summary(x) for x in edge]
        if is_id:
            chances[np.logical_and.accumulate([not x for x in edge])] = _BREAKS_IDS
        usual = patterns[depth]
        if is_id and "0" in usual and set(patterns[depth:]) == {usual}:
            is_usual = np.array([x == usual for x in patterns[:depth]])
            chances[np.logical_and.accumulate(~is_usual) & is_alone] = _BREAKS_IDS
            if not column.is_index:
                has_usual_id |= is_usual & [column.texts.count(x) == 1 for x in edge]
    chances[has_usual_id] = 1
    chances[is_named] = _NAMED
    return [Look(*look) for look in zip(chances.tolist(), (has_usual_id & ~is_named).tolist(), strict=True)]


def _coarse(pattern: str) -> tuple[bool, ...]:
    """What names have in common even when each is another word."""
    case = pattern.isupper(), pattern.islower()
    return not pattern, "0" in pattern, " " in pattern, len(pattern) == 1, *case


def _strangeness(feature: Sequence[Hashable], depth: int, least: float) -> np.ndarray:
    """For the run of first rows whose values no inner row has, the chance of a new value; otherwise 1.

    That is about the share of the other rows whose value occurs once (Good and Turing's estimate).
    """
    inner = set(feature[depth:])
    run = next((i for i in range(depth) if feature[i] in inner), depth)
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
