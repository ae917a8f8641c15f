"""How a file's scores were made, so that new images can be scored in the same way.

A threshold holds only for the score that it was calibrated on. A file's `classes` are its candidates, and the
softmax may have run over many more.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from gespi_pipelines.clip.classes import ClassesArgument
from gespi_torch import ScoreFile


@dataclass(frozen=True)
class Recipe:
    classes: ClassesArgument
    candidates: Sequence[str | int] | None
    templates: str | Sequence[str] | None
    score: str

    @classmethod
    def of(cls, file: ScoreFile) -> Self:
        made = file.provenance
        if made.get("score") not in ("aps", "lac") or "weights" not in made:
            raise ValueError("--like must be a score file that gespi scores wrote.")
        return cls(_classes(made), list(file.classes), made.get("prompts"), made["score"])


class Candidates(tuple[str, ...]):
    """The `classes` of a file that was just scored. Given back as `classes=`, they bring their softmax."""

    recipe: Recipe
    weights: str


def remembering(file: ScoreFile) -> ScoreFile:
    classes = Candidates(file.classes)
    classes.recipe, classes.weights = Recipe.of(file), file.provenance["weights"]
    vars(file)["classes"] = classes
    return file


def _classes(provenance: Mapping[str, Any]) -> ClassesArgument:
    defined = {key.removeprefix("class "): x for key, x in provenance.items() if key.startswith("class ")}
    # As text, since a list of numbers with one for each output would be read as their weights.
    meanings = {name: x if isinstance(x, str) else ",".join(map(str, x)) for name, x in defined.items()}
    return provenance.get("classes") or meanings or None
