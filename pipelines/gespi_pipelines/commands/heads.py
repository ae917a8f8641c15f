"""`gespi heads` and `gespi heatmap`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from gespi_pipelines.images import options
from gespi_torch.cli import grouped
from gespi_torch.core import printable


@grouped
def heads(
    images: options.Images,
    out: options.Out,
    concept: options.ConceptOption,
    model: options.ModelName = "ViT-L-14",
    classes: Annotated[
        list[str] | None,
        Option(metavar="CLASSES", help="Score only these: names between commas, or a text file of them."),
    ] = None,
    measure: Annotated[
        str,
        Option(
            help="absolute: how large is the head's direct effect on the concept? signed: does it push "
            "towards it? ablation: how far does the concept's score fall without the head?"
        ),
    ] = "absolute",
    tokens: Annotated[
        str | None,
        Option(help="'patches', or 'all' with the class token. By default patches, and all if signed."),
    ] = None,
    reference: Annotated[
        Path | None, Option(metavar="IMAGES", help="For ablation: other images, to take a head's mean over.")
    ] = None,
    layers: Annotated[
        str | None, Option(metavar="9-11", help="For ablation: only these layers. Late ones are quickest.")
    ] = None,
    synthetic: Annotated[
        bool, Option("--synthetic", help="These images are synthetic, and may be examples or reference too.")
    ] = False,
    *,
    loading: options.Loading,
    finding: options.Finding,
    running: options.Running,
) -> None:
    """Score every attention head of a vision transformer, for each --concept. The same command resumes."""
    from gespi_pipelines.heads import score_heads
    from gespi_pipelines.images import find_images, load_model

    concepts = options.concepts(concept)
    chosen = options.class_names("--classes", classes)
    found = find_images(images, **vars(finding))
    loaded = load_model(model, **vars(loading))
    file = score_heads(
        found,
        loaded,
        concepts=concepts,
        out=out,
        classes=chosen,
        measure=measure,
        tokens=tokens,
        reference=None if reference is None else find_images(reference, bit_depth=finding.bit_depth),
        layers=layers,
        synthetic=synthetic,
        **vars(running),
        progress=True,
    )
    if file is not None:
        images_scored, _, depth, per_layer = file.scores.shape
        if "layers" in file.provenance:
            depth = len(file.provenance["layers"])
        scored = f"{measure} scores of {depth} layers of {per_layer} heads on {images_scored:,} images"
        summary = f"{out}: {scored}, for {', '.join(map(repr, concepts))}, by {loaded.name}."
        print(printable("\n".join([*map(str, found.accounts), summary])))


@grouped
def heatmap(
    images: Annotated[list[Path], Argument(metavar="IMAGE...", help="Image files; each gets a row.")],
    out: Annotated[Path, Option(metavar="FILE", help="The picture to write: .png, .jpg, .pdf or .svg.")],
    head: Annotated[
        list[str], Option(metavar="L22H6", help="Layer and head, counted from 0. Each gets a column.")
    ],
    concept: options.ConceptOption,
    model: options.ModelName = "ViT-L-14",
    bit_depth: options.BitDepth = None,
    device: options.Device = "auto",
    *,
    loading: options.Loading,
) -> None:
    """Show where in an image a head finds a concept."""
    from gespi_pipelines.heads import plot_heatmaps
    from gespi_pipelines.images import find_images, load_model
    from gespi_torch.files import refuse_overwriting, replacing
    from gespi_torch.report import drawing

    if (form := out.suffix[1:].lower()) not in ("png", "jpg", "jpeg", "pdf", "svg"):
        raise ValueError(f"--out is {out}. End its name with .png, .jpg, .pdf or .svg.")
    refuse_overwriting(out, *images)
    concepts = options.concepts(concept)
    names = [x.strip() for listed in head for x in listed.split(",")]
    loaded = load_model(model, **vars(loading))
    shown = images if bit_depth is None else find_images(images, bit_depth=bit_depth)
    with drawing():
        figure = plot_heatmaps(shown, loaded, concepts=concepts, heads=names, device=device)
        with replacing(out) as temporary:
            figure.savefig(temporary, format=form, dpi=150)
    print(printable(f"{out}: heatmaps of {', '.join(names)}, by {loaded.name}."))


def register(app: typer.Typer) -> None:
    app.command()(heads)
    app.command()(heatmap)
