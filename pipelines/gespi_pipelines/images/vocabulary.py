"""A list of classes, and the ways in which a user may name one of them."""

import collections
import functools
import logging
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gespi_pipelines.images import imagenet
from gespi_pipelines.images.vectors import as_vector
from gespi_torch.core import suggestion

logger = logging.getLogger("gespi_torch")
WORDNET_ID = re.compile(r"(n\d{8})(?:[\W_].*)?")


def folded(name: str) -> str:
    return " ".join(re.sub("[_-]", " ", unicodedata.normalize("NFC", name).casefold()).split())


def span_of(text: str) -> range | None:
    """The numbers meant by "7" or "151-268". It is empty if they run backwards, and None for other text."""
    match = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:[-\u2013]\s*([0-9]{1,9})\s*)?", text)
    if match is None:
        return None
    return range(int(match[1]), int(match[2] or match[1]) + 1)


class Vocabulary:
    """Names are tried as written, then without regard to case and underscores, then among the `aliases`.

    If `numbered`, a number that is no class's name is a place in the list.
    """

    def __init__(
        self, names: Sequence[str], aliases: Sequence[Iterable[str]] = (), *, numbered: bool = False
    ) -> None:
        counts = collections.Counter(names)
        self.words = tuple(names)
        self.names = tuple(x if counts[x] == 1 else f"{x} ({i})" for i, x in enumerate(names))
        self._numbered = numbered
        self._exact = {name: index for index, name in enumerate(self.names)}
        self._loose = [_places([name] for name in names), _places(aliases)]

    def matches(self, label: str) -> list[int]:
        if label in self._exact:
            return [self._exact[label]]
        wordnet = WORDNET_ID.fullmatch(label)
        for key in [folded(label), *([wordnet[1]] if wordnet else [])]:
            for places in self._loose:
                if key in places:
                    return places[key]
        is_place = self._numbered and re.fullmatch("[0-9]{1,9}", label) and int(label) < len(self.names)
        return [int(label)] if is_place else []

    def find(self, label: str, mend: str = "") -> int:
        found = self.matches(label)
        if len(found) > 1:
            meanings = " or ".join(f"{self.names[i]!r}" for i in found)
            raise ValueError(f"The class {label!r} could be {meanings}. Use one of these names.")
        if not found:
            raise ValueError(f"There is no class {label!r}. {suggestion(label, self.names)} {mend}".strip())
        return found[0]

    def weights(self, chosen: Any) -> dict[int, float]:
        """By place, in order, from text, places, a mask, a weight for each place, or a dictionary."""
        if isinstance(chosen, str):
            return dict.fromkeys(self._named(chosen), 1.0)
        if isinstance(chosen, Mapping):
            pairs = [(place, float(x)) for key, x in chosen.items() for place in self.weights(key)]
            return dict(sorted(pairs))
        values = as_vector(chosen)
        if values.dtype.kind == "U":
            return dict.fromkeys(sorted({x for name in values for x in self._named(str(name))}), 1.0)
        if self._are_places(values):
            return self.weights(",".join(str(int(place)) for place in values)) if len(values) else {}
        if len(values) != len(self.names):
            raise ValueError(
                f"A mask or weighting needs a value for each of the model's {len(self.names):,} outputs, and "
                f"this has {len(values):,}. For a direction before the classifier, load it with --backbone."
            )
        return {int(place): float(values[place]) for place in values.nonzero()[0]}

    def _are_places(self, values: np.ndarray) -> bool:
        if values.dtype.kind == "b" or (values < 0).any() or (values != values.round()).any():
            return False
        if len(values) != len(self.names):
            return True
        is_mask = values.max() <= 1 and len(set(values)) < len(values)
        if values.dtype.kind == "f" or is_mask or values.max() >= len(self.names):
            return False
        if list(values) != list(range(len(values))) or len(values) == 2:
            logger.warning(
                "%.60s is read as outputs' numbers. If it is a weight for each output, give floats, and if a "
                "mask, booleans.",
                values.tolist(),
            )
        return True

    def select(self, chosen: Any) -> list[int]:
        weights = self.weights(chosen)
        if not weights or set(weights.values()) != {1}:
            raise ValueError(
                "A class is one or more outputs, without weights. Give their numbers, or a mask."
            )
        return list(weights)

    def _named(self, chosen: str) -> list[int]:
        """The places meant by text such as "151-268, 281, tabby cat"."""
        places: set[int] = set()
        is_one_name = not chosen[:1].isdecimal() and self.matches(chosen)  # which may hold commas
        for part in [chosen] if is_one_name else chosen.split(","):
            span = span_of(part)
            if span is None:
                mend = "A classifier reads no text: give its outputs' names or numbers, as in dog=151-268."
                places.add(self.find(part.strip(), mend))
            elif span and span[-1] < len(self.names):
                places.update(span)
            else:
                last = len(self.names) - 1
                raise ValueError(f"{part.strip()!r} is not among the model's outputs, 0-{last}.")
        return sorted(places)


def _places(spellings: Iterable[Iterable[str]]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for index, names in enumerate(spellings):
        for key in set(map(folded, names)):
            places.setdefault(key, []).append(index)
    return places


@functools.cache
def imagenet_vocabulary() -> Vocabulary:
    both = zip(imagenet.wordnet_ids(), imagenet.synonyms(), strict=True)
    aliases = [[wordnet, words, *words.split(",")] for wordnet, words in both]
    return Vocabulary(imagenet.class_names(), aliases, numbered=True)


def numbered_outputs(count: int) -> Vocabulary:
    """timm's convention: 1,000 outputs without names are ImageNet's."""
    return imagenet_vocabulary() if count == 1000 else Vocabulary(list(map(str, range(count))), numbered=True)
