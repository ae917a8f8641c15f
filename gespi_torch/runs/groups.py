"""Choosing classes, a concept and heads from score files, by name."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from gespi_torch.core.text import suggestion
from gespi_torch.files.scores import ScoreFile
from gespi_torch.files.spellings import as_spelt_in


def class_names(file: ScoreFile, name: str) -> list[str]:
    """The file's names for its classes, or else their numbers. `name` names the file in errors."""
    if file.labels is None:
        raise ValueError(f"{name} has no labels, so its classes are unknown. Give it a column 'label'.")
    return list(file.classes) or [str(label) for label in file.labels.unique().tolist()]


def class_rows(file: ScoreFile, classes: Sequence[str], name: str) -> Tensor:
    """Which items, `[M]`, belong to any of these classes."""
    known = class_names(file, name)
    for wanted in classes:
        if wanted not in known:
            raise ValueError(f"{name} has no class {wanted!r}. {suggestion(wanted, known)}")
    numbers = [i if file.classes else int(x) for i, x in enumerate(known) if x in classes]
    assert file.labels is not None
    return torch.isin(file.labels, torch.tensor(numbers, dtype=torch.int64, device="cpu"))


def select_features(
    file: ScoreFile, concept: str | None, heads: Sequence[str] | None, name: str
) -> tuple[Tensor, list[str] | None]:
    """Scores `[M, ...]`, and any names for the further axes: a table's columns, or heads like "L22H6".

    Head scores give `[M, layers, heads]`, or `[M, len(heads)]` when some are chosen.
    """
    concepts = [str(x) for x in file.details.get("concepts") or ()]
    if file.scores.ndim != 4 or len(concepts) != file.scores.shape[1]:
        if concept is not None or heads is not None:
            raise ValueError(
                f"{name} holds no head scores, so no concept or head can be chosen. Remove them."
            )
        return file.scores, file.details.get("columns")
    if concept is None and len(concepts) > 1:
        raise ValueError(f"{name} has several concepts, so one must be given. {suggestion('', concepts)}")
    if concept is not None and concept not in concepts:
        raise ValueError(f"{name} has no concept {concept!r}. {suggestion(concept, concepts)}")
    scores = file.scores[:, 0 if concept is None else concepts.index(concept)]
    names = [f"L{layer}H{head}" for layer, head in itertools.product(*map(range, scores.shape[1:]))]
    if heads is None:
        return scores, names
    for head in heads:
        if head.upper() not in names:
            raise ValueError(f"{name} has no head {head!r}. Its heads run from L0H0 to {names[-1]}.")
    chosen = list(dict.fromkeys(head.upper() for head in heads))
    return scores.flatten(1)[:, [names.index(head) for head in chosen]], chosen


def measured_heads(asked: Sequence[str] | None, *files: ScoreFile) -> Sequence[str] | None:
    """The heads to test, or None for all. An ablation of only some layers holds zeros in the others."""
    ablated = [set(file.provenance["layers"]) for file in files if _is_ablation_of_layers(file)]
    if not ablated or files[0].scores.ndim != 4:
        return asked
    layers, heads = files[0].scores.shape[2:]
    measured = sorted(set.intersection(*ablated))
    if not asked:
        names = [f"L{layer}H{head}" for layer in measured for head in range(heads)]
        return None if len(measured) == layers else names
    unmeasured = tuple(f"L{layer}H" for layer in range(layers) if layer not in measured)
    for name in asked:
        if name.upper().startswith(unmeasured):
            raise ValueError(f"The head {name} was not ablated. The scores have the layers {measured}.")
    return asked


def _is_ablation_of_layers(file: ScoreFile) -> bool:
    return file.provenance.get("measure") == "ablation" and "layers" in file.provenance


def select_groups(
    file: ScoreFile,
    x: Sequence[str],
    y: Sequence[str],
    *,
    concept: str | None = None,
    heads: Sequence[str] | None = None,
    name: str,
) -> tuple[tuple[Tensor, Tensor | None], list[str] | None]:
    """The pools `(x, y)`, each `[..., items]`, and the features' names. With the same classes, y is None."""
    scores, features = select_features(file, concept, heads, name)
    if not math.prod(scores.shape[1:]):
        raise ValueError(f"{name} has shape {tuple(file.scores.shape)}, so its items have no scores.")
    known = class_names(file, name)
    x, y = ([as_spelt_in([label], known)[0] for label in side] for side in (x, y))
    first = scores[class_rows(file, x, name)].movedim(0, -1)
    if set(x) == set(y):
        return (first, None), features
    if shared := sorted(set(x) & set(y)):
        raise ValueError(
            f"The class {shared[0]!r} is in both x and y. Put it in one, or, for the null, list the same "
            "classes in both."
        )
    return (first, scores[class_rows(file, y, name)].movedim(0, -1)), features
