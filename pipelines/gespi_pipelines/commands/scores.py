"""`gespi scores`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from gespi_pipelines.images import options
from gespi_torch.cli import grouped
from gespi_torch.core import printable


@grouped
def scores(
    images: options.Images,
    out: options.Out,
    model: options.ModelName = "ViT-B-32",
    like: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Score as this score file was: its classes, candidates, prompts and score."
        ),
    ] = None,
    preset: Annotated[
        str | None, Option(help="'paper': ImageNet's classes, the paper's 30 candidates and its prompts.")
    ] = None,
    classes: Annotated[
        list[str] | None,
        Option(
            metavar="CLASSES",
            help="What the softmax runs over: imagenet, names between commas, or a text file of them. "
            "NAME=MEANING gives CLIP other words, or adds up a classifier's outputs, as in dog=151-268. "
            "May be repeated.",
        ),
    ] = None,
    candidates: Annotated[
        list[str] | None,
        Option(metavar="CLASSES", help="The classes to keep. By default, those that have images."),
    ] = None,
    template: Annotated[
        list[str] | None,
        Option(
            help="CLIP's prompt, with {} for the class; by default 'a photo of a {}.'. Several are averaged, "
            "and 'openai' stands for CLIP's own 80."
        ),
    ] = None,
    score: Annotated[str | None, Option(help="aps (the default) or lac.")] = None,
    seed: Annotated[int, Option(min=0, help="APS's U is a hash of this, and an image's id and bytes.")] = 0,
    probe: Annotated[
        Path | None,
        Option(metavar="FILE", help="A linear classifier of a backbone's embeddings: its weight and bias."),
    ] = None,
    *,
    loading: options.Loading,
    finding: options.Finding,
    running: options.Running,
) -> None:
    """Conformal scores of images, from CLIP or a classifier. The same command again resumes."""
    from gespi_pipelines.clip.scoring import accuracy, score_images
    from gespi_pipelines.images import find_images, load_model

    listed = options.meanings("--classes", options.class_entries("--classes", classes or []))
    kept = options.class_names("--candidates", candidates)
    found = find_images(images, **vars(finding))
    loaded = load_model(model, **vars(loading))
    file = score_images(
        found,
        loaded,
        out=out,
        like=like,
        classes="imagenet" if listed == {"imagenet": None} else listed or None,
        candidates=kept,
        templates=template or None,
        preset=preset,
        score=score,
        seed=seed,
        probe=probe,
        **vars(running),
        progress=True,
    )
    if file is None:
        return
    scored = f"{file.provenance['score'].upper()} scores of {len(file.ids):,} images"
    lines = [
        *map(str, found.accounts),
        f"{out}: {scored} for {len(file.classes):,} classes, by {loaded.name}.",
    ]
    if (right := accuracy(file)) is not None:
        lines.append(f"The likeliest candidate is the label for {right:.1%} of them.")
    print(printable("\n".join(lines)))


def register(app: typer.Typer) -> None:
    app.command()(scores)
