"""From images to a score file for tests on attention heads."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from gespi_pipelines.heads.ablation import sites_of
from gespi_pipelines.heads.concepts import ConceptsArgument, concepts_of, directions_of
from gespi_pipelines.heads.held_out import HeldOut
from gespi_pipelines.heads.measures import Direct, Falls, heads_named, layers_named
from gespi_pipelines.heads.towers import tower_of
from gespi_pipelines.images.batches import Batch, default_size, every_batch
from gespi_pipelines.images.collection import Images
from gespi_pipelines.images.items import Collection
from gespi_pipelines.images.job import Runner
from gespi_pipelines.images.loading import ModelArgument, model_and_images
from gespi_pipelines.images.parts import Rows
from gespi_pipelines.images.task import Options, Scorer, Task, require_finite
from gespi_pipelines.images.vocabulary import Vocabulary
from gespi_torch import ScoreFile
from gespi_torch.core import choose_device, one_of
from gespi_torch.files import PathLike

_REFERENCE = "the reference images"


def score_heads(
    images: Images,
    model: ModelArgument = "ViT-L-14",
    *,
    concepts: ConceptsArgument,
    out: PathLike | None = None,
    classes: Sequence[str] | None = None,
    measure: str = "absolute",
    tokens: str | None = None,
    reference: Images = None,
    layers: str | Iterable[int] | None = None,
    synthetic: bool = False,
    preprocess: Any = None,
    **options: Unpack[Options],
) -> ScoreFile | None:
    """Score every head of every layer for each concept, as `gespi heads` does.

    Let H_i be token i's direct contribution, through a head, to the cosine between image and concept
    (Gandelsman, Efros and Steinhardt 2024). The measure "absolute" is the mean of |H_i|, and "signed" the sum
    of H_i; each takes one forward pass. "ablation" is how far the cosine falls when the head's output is
    replaced by its mean over the `reference` images, and the later layers run again.

    Args:
        images: Whatever `find_images` takes or returns.
        model: Whatever `load_model` takes or returns, with `preprocess` as there.
        concepts: Meanings, or a dictionary from names to meanings. A meaning is a vector in the model's
            embedding, or its file; or a pair of sets of example images, for the difference of their means.
            For CLIP it may be a prompt. For a classifier it may be outputs ("0-397", a range, a mask,
            "tabby cat") or a dictionary of their weights; with ImageNet's classes, "animal" is 0-397.
        out: The score file to write. The same call again resumes it.
        classes: Score only the images with these labels.
        tokens: "patches", or "all" to count class tokens and registers too. By default, "patches" for
            "absolute" and "all" for "signed".
        layers: Ablate only the heads of these layers, such as "9-11". The others get the score 0.
        synthetic: The images are synthetic, so they may include examples and reference images.
        options: batch_size, workers, precision, device, shard, skip_corrupt, overwrite and progress.

    Returns:
        Scores `[images, concepts, layers, heads]`, with the concepts' names in `details["concepts"]`.
        None if other shards have work left.
    """
    runner = Runner(**options)
    provenance = _measured(measure, tokens, reference, layers)
    loaded, collection = model_and_images(model, preprocess, images)
    collection = _of_classes(collection, classes)
    if measure == "ablation":
        ablated = layers_named(layers, len(sites_of(loaded)))
        means_from = HeldOut(reference, loaded, _REFERENCE)
        provenance |= {"reference images": means_from.digest, "layers": ablated}
        held_out = [means_from]
    else:
        tower_of(loaded)  # to refuse it before any work
        held_out = []
    if loaded.outputs is not None and len(loaded.outputs.names) == 1:
        provenance["concept's score"] = "one logit"
    meanings = concepts_of(loaded, concepts)
    held_out += [side for concept in meanings.values() for side in concept.examples]
    kept_apart = [] if synthetic else held_out
    for others in kept_apart:
        others.refuse_files_of(collection)

    def measure_for(pixels: Tensor) -> Callable[[Tensor, str], Tensor]:
        directions = directions_of(loaded, meanings, pixels)
        if measure == "ablation":
            size = runner.batch_size or default_size(pixels.device)
            return Falls(loaded, directions, means_from, ablated, size)
        return Direct(loaded, directions, signed=measure == "signed", tokens=provenance["tokens"])

    def scorer(device: torch.device, precision: str) -> Scorer:
        score = None

        def rows(pixels: Tensor, batch: Batch) -> Rows:
            nonlocal score
            for others in kept_apart:
                others.refuse_copies_in(batch)
            score = score or measure_for(pixels)
            return {"scores": score(pixels, precision)}

        return rows

    task = Task(
        collection=collection,
        model=loaded,
        scorer=scorer,
        classes=collection.labels,
        numbers={label: number for number, label in enumerate(collection.labels)},
        provenance=provenance | {f"concept {name}": concept.record for name, concept in meanings.items()},
        details={"concepts": list(meanings)} | ({"synthetic": True} if synthetic else {}),
        needs_looks=bool(kept_apart),
    )
    return runner.run(task, out)


def ablate_heads(
    images: Images,
    model: ModelArgument = "ViT-L-14",
    *,
    concepts: ConceptsArgument,
    heads: Sequence[str | Sequence[str]],
    reference: Images,
    preprocess: Any = None,
    batch_size: int | None = None,
    device: str = "auto",
) -> Tensor:
    """The cosine between image and concept, with whole sets of heads ablated together.

    Args:
        heads: The sets, such as `[[], ["L9H9", "L10H1"]]`. An empty one gives the model's own cosine.
        images, model, concepts, reference: As in `score_heads`.

    Returns:
        `[images, concepts, sets]`, on the CPU.
    """
    loaded, collection = model_and_images(model, preprocess, images)
    chosen = choose_device(device)
    sites = sites_of(loaded)
    meanings = concepts_of(loaded, concepts)
    sets = []
    for names in [heads] if isinstance(heads, str) else heads:
        places = heads_named(names, len(sites), sites[0].heads)
        sets.append({layer: [head for at, head in places if at == layer] for layer, _ in places})
    layers = sorted(set().union(*sets)) or [len(sites) - 1]
    means_from = HeldOut(reference, loaded, _REFERENCE)
    size = batch_size or default_size(chosen)
    falls, cosines = None, []
    with loaded.on(chosen):
        for batch in every_batch(collection, loaded, chosen, size):
            pixels = loaded.pixels(batch.images, chosen)
            if falls is None:
                directions = directions_of(loaded, meanings, pixels)
                falls = Falls(loaded, directions, means_from, layers, size)
            both = falls.cosines(pixels, sets).cpu()
            require_finite(both, batch.paths)
            cosines.append(both[..., 1:])
    return torch.cat(cosines)


def _measured(measure: str, tokens: str | None, reference: Any, layers: Any) -> dict[str, Any]:
    """The provenance of the measure. It omits the default, as the files made before there was a choice do."""
    if one_of("measure", measure, ("absolute", "signed", "ablation")) == "ablation":
        if reference is None:
            raise ValueError("An ablation needs images to take each head's mean from. Give --reference.")
        if tokens is not None:
            raise ValueError("An ablation replaces a head's output at all tokens. Leave --tokens out.")
        return {"measure": measure}
    if reference is not None or layers is not None:
        raise ValueError(
            "--reference and --layers belong to --measure ablation. Give that, or leave them out."
        )
    default = "all" if measure == "signed" else "patches"
    tokens = one_of("tokens", default if tokens is None else tokens, ("patches", "all"))
    if measure == "signed":
        return {"tokens": tokens, "measure": measure}
    return {"tokens": tokens}


def _of_classes(collection: Collection, classes: Sequence[str] | None) -> Collection:
    if classes is None:
        return collection
    if not collection.labels:
        raise ValueError(f"The images of {collection.source} have no labels. Leave classes out.")
    present = Vocabulary(collection.labels)
    wanted = [classes] if isinstance(classes, str) else classes
    places = [present.find(str(name), f"{collection.source} has no image of it.") for name in wanted]
    return collection.only({present.names[place] for place in places})
