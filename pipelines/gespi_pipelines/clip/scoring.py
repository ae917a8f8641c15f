"""From images to a score file for conformal prediction."""

import hashlib
import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor

from gespi_pipelines.clip.classes import Classes, ClassesArgument, classes_of
from gespi_pipelines.clip.probes import Probe
from gespi_pipelines.clip.recipes import Candidates, Recipe, remembering
from gespi_pipelines.images.batches import Batch
from gespi_pipelines.images.collection import Images
from gespi_pipelines.images.imagenet import PAPER_CLASSES, wordnet_ids
from gespi_pipelines.images.items import some
from gespi_pipelines.images.job import Runner
from gespi_pipelines.images.loading import ModelArgument, model_and_images
from gespi_pipelines.images.parts import Rows
from gespi_pipelines.images.task import Options, Scorer, Task, require_finite
from gespi_pipelines.images.vocabulary import imagenet_vocabulary
from gespi_torch import ScoreFile, aps_scores, lac_scores, load_scores
from gespi_torch.core import one_of, to_unit, whole
from gespi_torch.files import PathLike, refuse_different_provenance

logger = logging.getLogger("gespi_torch")
_NEAR_CHANCE = 0.15  # of the way from guessing to being always right
_FEWEST_TO_JUDGE = 10


def score_images(
    images: Images,
    model: ModelArgument = "ViT-B-32",
    *,
    out: PathLike | None = None,
    like: ScoreFile | PathLike | None = None,
    classes: ClassesArgument = None,
    candidates: Sequence[str | int] | None = None,
    templates: str | Sequence[str] | None = None,
    preset: str | None = None,
    score: str | None = None,
    seed: int = 0,
    probe: Any = None,
    preprocess: Any = None,
    **options: Unpack[Options],
) -> ScoreFile | None:
    """Score every candidate class of every image, as `gespi scores` does.

    CLIP's probabilities are softmax(scale * cosine(image, prompt)) over all the classes (Radford et al.
    2021), and a classifier's are the softmax of its logits. The candidates' are not renormalised.

    Args:
        images: Whatever `find_images` takes or returns.
        model: Whatever `load_model` takes or returns, with `preprocess` as there.
        out: The score file to write. The same call again resumes it.
        like: Earlier scores, such as a calibration's, whose classes, candidates, templates and score to use.
            Any other difference from how they were made is refused.
        classes: "imagenet", a list of names, or a dictionary from names to meanings: words for CLIP's
            prompt, or a classifier's outputs to add up. By default, a classifier's own classes; for CLIP,
            the labels, or ImageNet's 1,000 classes if the labels are WordNet ids.
        candidates: The classes to keep scores and images of. By default, those that have images.
        templates: Prompts with {} for the class, whose embeddings are averaged. "openai" is CLIP's 80.
        preset: "paper" is ImageNet's classes, the paper's 30 candidates, and bare names as prompts.
        score: "aps" (the default) or "lac".
        seed: APS's U for an image is a hash of this, its id and its bytes.
        probe: A linear classifier of what `embed_images` gives: `nn.Linear`, a scikit-learn model, a matrix
            `[classes, width]`, or a file with the arrays "weight" and perhaps "bias" and "classes".
        options: batch_size, workers, precision, device, shard, skip_corrupt, overwrite and progress.

    Returns:
        Scores `[images, candidates]`, with the extras "probabilities" and, for APS, "u". None if other
        shards have work left.
    """
    runner, seed = Runner(**options), whole("seed", seed)
    earlier = like if like is None or isinstance(like, ScoreFile) else load_scores(like)
    loaded, collection = model_and_images(model, preprocess, images)
    if isinstance(classes, Candidates) and classes.weights != loaded.provenance["weights"]:
        classes = list(classes)  # to another model they are only names
    recipe = _recipe(earlier, classes, candidates, templates, preset, score)
    if preset is not None and recipe.templates is None and loaded.encode_text is not None:
        recipe = replace(recipe, templates="{}")
    linear = None if probe is None else Probe.of(probe)
    known = classes_of(loaded, recipe.classes, recipe.templates, collection.labels, linear)
    if loaded.encode_text is not None and not collection.labels and earlier is None:
        _warn_of_two_softmaxes(recipe.classes)
    columns = _columns(known, recipe, collection.labels)
    places = {label: known.find(label) for label in collection.labels if known.is_known(label)}
    numbers = {label: columns.index(place) for label, place in places.items() if place in columns}
    names = [known.names[place] for place in columns]
    _show_numbered({label: names[number] for label, number in numbers.items()})
    provenance = known.provenance | {"score": recipe.score}
    if earlier is not None:
        made = {"earlier": earlier.provenance, "new": loaded.provenance | provenance | collection.provenance}
        refuse_different_provenance(made, flag="the options themselves in place of --like")

    def scorer(device: torch.device, precision: str) -> Scorer:
        probabilities = known.to_probabilities(device)
        kept = torch.tensor(columns, dtype=torch.int64, device=device)

        def rows(pixels: Tensor, batch: Batch) -> Rows:
            p = probabilities(loaded.run(pixels, precision))
            require_finite(p, batch.paths)
            probabilities_kept = p[:, kept].float()
            if recipe.score == "lac":
                return {"scores": lac_scores(p)[:, kept], "probabilities": probabilities_kept}
            u = _uniforms(seed, batch).to(device)
            return {"scores": aps_scores(p, u)[:, kept], "probabilities": probabilities_kept, "u": u}

        return rows

    task = Task(
        collection=collection.only(numbers),
        model=loaded,
        scorer=scorer,
        classes=names,
        numbers=numbers,
        provenance=provenance,
        details={"seed": seed, "candidates": names},
    )
    if (file := runner.run(task, out)) is None:
        return None
    _warn_near_chance(file)
    return remembering(file)


def accuracy(file: ScoreFile) -> float | None:
    """How often the likeliest candidate is the label."""
    if file.labels is None or len(file.classes) < 2:
        return None
    return float((file.extras["probabilities"].argmax(-1) == file.labels).double().mean())


def _recipe(
    like: ScoreFile | None,
    classes: ClassesArgument,
    candidates: Sequence[str | int] | None,
    templates: str | Sequence[str] | None,
    preset: str | None,
    score: str | None,
) -> Recipe:
    if like is not None:
        if any(x is not None for x in (classes, candidates, templates, preset, score)):
            raise ValueError("--like sets the classes, candidates, templates and score. Leave those out.")
        return Recipe.of(like)
    if isinstance(classes, Candidates):
        own = classes.recipe
        classes, candidates = own.classes, candidates or own.candidates
        templates, score = templates or own.templates, score or own.score
    if classes is not None and not isinstance(classes, str | Mapping):
        classes = list(classes)
    if preset is not None:
        one_of("preset", preset, ["paper"])
        if classes not in (None, "imagenet"):
            raise ValueError("The preset has ImageNet's classes. Give the preset or classes, not both.")
        classes, candidates = "imagenet", candidates or [wordnet_ids()[index] for index in PAPER_CLASSES]
    return Recipe(classes, candidates, templates, one_of("score", score or "aps", ("aps", "lac")))


def _columns(known: Classes, recipe: Recipe, labels: Sequence[str]) -> list[int]:
    """The candidates' places among all the classes."""
    if recipe.candidates is None:
        is_listed = recipe.classes is not None and not isinstance(recipe.classes, str)
        listed = len(recipe.classes or ()) if is_listed else len(known.names)
        return sorted({known.find(label) for label in labels}) or list(range(listed))
    named = [recipe.candidates] if isinstance(recipe.candidates, str) else recipe.candidates
    if not len(named):
        raise ValueError("candidates is empty. Name some classes, or leave it out.")
    return list(dict.fromkeys(known.find(str(name)) for name in named))


def _warn_of_two_softmaxes(classes: ClassesArgument) -> None:
    if classes is None or isinstance(classes, str) or not 0 < len(classes) < 1000:
        return
    if set(classes) <= set(imagenet_vocabulary().names):
        logger.warning(
            "The softmax runs over these %d classes alone. If the calibration's images were labelled with "
            "WordNet ids, theirs ran over ImageNet's 1,000, and its thresholds do not hold for these scores. "
            "--like CALIBRATION_SCORES scores new images as those were.",
            len(classes),
        )


def _show_numbered(meanings: dict[str, str]) -> None:
    numbered = sorted((x for x, name in meanings.items() if x.isdecimal() and x != name), key=int)
    if numbered:
        logger.warning(
            "Numbered labels are taken as places among the classes, counted from 0: %s. "
            "If they mean something else, say what with --classes 'LABEL=MEANING'.",
            some((f"{label} = {meanings[label]}" for label in numbered), 10),
        )


def _warn_near_chance(file: ScoreFile) -> None:
    right = accuracy(file)
    if right is None or len(file.ids) < _FEWEST_TO_JUDGE:
        return
    chance = 1 / len(file.classes)
    if right < chance + _NEAR_CHANCE * (1 - chance):
        logger.warning(
            "The likeliest candidate is the label for only %.1f%% of the images, and chance is %.1f%%. "
            "The labels may not mean the classes that they were matched to: %s.",
            100 * right, 100 * chance, some(file.classes),
        )  # fmt: skip


def _uniforms(seed: int, batch: Batch) -> Tensor:
    """The bytes keep real/cat/0.png and synthetic/cat/0.png independent, and the id does so for copies."""
    bits = []
    for item, digest in zip(batch.items, batch.digests, strict=True):
        hashed = hashlib.sha256(json.dumps([seed, item.id]).encode() + digest).digest()
        bits.append(int.from_bytes(hashed[:8], "little", signed=True))
    return to_unit(torch.tensor(bits, dtype=torch.int64, device="cpu"))
