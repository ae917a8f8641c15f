"""The one matching of classes between files, and between a table's labels and its columns."""

import collections
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gespi_torch.core.classes import places
from gespi_torch.core.text import suggestion
from gespi_torch.files import cells
from gespi_torch.files.scores import ScoreFile
from gespi_torch.files.spellings import as_spelt_in, respell
from gespi_torch.files.table import Table


def sorted_classes(names: Sequence[str]) -> list[str]:
    """Numbers by value, then words.

    >>> sorted_classes(["cat", "10", "9", "9"])
    ['9', '10', 'cat']
    """
    values = {name: cells.number(name, ".") for name in set(names)}
    return sorted(values, key=lambda name: (values[name] is None, values[name] or 0, name))


def class_numbers(labels: np.ndarray, classes: Sequence[str]) -> np.ndarray:
    """The place of each label among `classes`, or -1."""
    return pd.Index(classes, dtype=object).get_indexer(pd.Index(labels, dtype=object)).astype(np.int64)


def class_places(names: Sequence[str], known: Sequence[str], source: str) -> np.ndarray:
    """Where each class of the file `source` stands among the known ones, or -1."""
    if list(names) == list(known):
        return np.arange(len(names))
    spelt, counts = as_spelt_in(names, known), collections.Counter(known)
    if len(set(spelt)) < len(spelt) or any(counts[name] > 1 for name in spelt):
        raise ValueError(f"Two classes share a name, so those of {source} cannot be matched. Use one order.")
    return np.array(places(spelt, known), np.int64)


def column_classes(table: Table, chosen: Sequence[str]) -> list[str]:
    """The classes that score columns stand for: their names less a shared prefix such as `score_`."""
    if not table.has_header:
        return [str(j) for j in range(len(chosen))]
    return [cells.label(x) for x in without_prefix(chosen)]


def without_prefix(names: Sequence[str]) -> list[str]:
    """Names less a first word that they share.

    >>> without_prefix(["p_owl", "p_ant"]), without_prefix(["0.5", "0.7"])
    (['owl', 'ant'], ['0.5', '0.7'])
    """
    prefix = names[0][: max(map(names[0].find, "_. ")) + 1]
    shared = not cells.is_number(names[0]) and all(x.startswith(prefix) for x in names)
    return [x.removeprefix(prefix) if shared else x for x in names]


def covering(classes: Sequence[str], *headings: Sequence[str]) -> list[str] | None:
    """The first of these ways to name some columns that gives each class one, spelt as the classes are."""
    for heading in headings:
        named = respell(heading, classes)
        if set(classes) <= set(named) and len(set(named)) == len(named):
            return named
    return None


def has_class_words(file: ScoreFile) -> bool:
    return not all(name.isdecimal() for name in file.classes)


def with_class_words(file: ScoreFile, words: Sequence[str], source: str) -> ScoreFile:
    """A file that only numbers its classes, with class i called `words[i]`."""
    if has_class_words(file) or file.labels is None:
        return file
    if file.classes and max(map(int, file.classes)) >= len(words):
        raise ValueError(f"{source} has a label beyond the {len(words)} classes. Number the labels from 0.")
    return replace(file, classes=[words[int(number)] for number in file.classes] or words)


def comparably_named(real: ScoreFile, synthetic: ScoreFile) -> tuple[ScoreFile, ScoreFile]:
    """Names for the classes of a file that has none, so that the two can be matched."""
    if real.classes and synthetic.classes:
        return real, synthetic
    named, bare = (real, synthetic) if real.classes else (synthetic, real)
    assert bare.labels is not None
    if not has_class_words(named):
        count = bare.scores.shape[1] if bare.scores.ndim == 2 else max(bare.labels.tolist(), default=0) + 1
        if count > max(len(bare.scores), 2**16):
            raise ValueError(
                f"There would be {count:,} classes. Number the labels 0, 1, 2, ... without gaps."
            )
        bare = replace(bare, classes=list(map(str, range(count))))
    elif named.scores.ndim == 2 and named.scores.shape[1:] == bare.scores.shape[1:]:
        bare = replace(bare, classes=named.classes)
    else:
        raise ValueError(
            "One input names its classes and the other only numbers them. Add classes = [...], with the "
            "names in the order of the numbers."
        )
    return (named, bare) if real.classes else (bare, named)


def labels_as_in(file: ScoreFile, classes: Sequence[str], source: str) -> Tensor:
    """The file's labels, renumbered to be places in `classes`."""
    assert file.labels is not None
    labels = torch.from_numpy(class_places(file.classes, classes, source))[file.labels]
    if (labels < 0).any():
        unknown = file.classes[int(file.labels[labels < 0].min())]
        raise ValueError(
            f"{source} has the class {unknown!r}, and real has not. {suggestion(unknown, classes)}"
        )
    return labels
