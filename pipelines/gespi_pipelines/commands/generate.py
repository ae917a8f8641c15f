"""`gespi generate`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from gespi_torch.core import printable
from gespi_torch.runs import SHARD_HELP


def generate(
    out: Annotated[
        Path, Option(metavar="DIR", help="Gets one subfolder a class. New, or of the same settings.")
    ],
    classes: Annotated[
        list[str] | None,
        typer.Argument(metavar="CLASS", help="Class names, ImageNet's WordNet ids, or FOLDER=WORDS."),
    ] = None,
    classes_file: Annotated[
        Path | None, Option(metavar="FILE", help="A text file with one class a line.")
    ] = None,
    like: Annotated[
        Path | None,
        Option(metavar="DIR", help="Take the classes, and their folders' names, from real images."),
    ] = None,
    preset: Annotated[str | None, Option(help="'paper': the paper's 30 ImageNet classes.")] = None,
    per_class: Annotated[int, Option(min=1, help="Images a class. Raising it extends a folder.")] = 2000,
    model: Annotated[
        str, Option(help="A diffusers text-to-image pipeline: its hub name or its folder.")
    ] = "black-forest-labs/FLUX.1-dev",
    revision: Annotated[str | None, Option(help="The model's branch, tag or commit on the hub.")] = None,
    template: Annotated[str, Option(help="The prompt, with {} for the class's name.")] = "A photo of a {}",
    steps: Annotated[
        int | None, Option(min=1, help="By default 50 for FLUX.1-dev and 4 for schnell.")
    ] = None,
    guidance: Annotated[float | None, Option(min=0, help="By default 3.5 for FLUX.1-dev.")] = None,
    width: Annotated[int | None, Option(min=1, help="In pixels; by default 1024 for FLUX.")] = None,
    height: Annotated[int | None, Option(min=1, help="One side alone gives a square.")] = None,
    seed: Annotated[
        int | None, Option(min=0, help="By default the folder's, or a fresh one for a new folder.")
    ] = None,
    dtype: Annotated[str, Option(help="bfloat16, float16 or float32.")] = "bfloat16",
    batch_size: Annotated[int, Option(min=1, help="Images made at once.")] = 1,
    offload: Annotated[
        str,
        Option(help="none; or keep weights off the GPU until needed, by 'model' or by layer ('sequential')."),
    ] = "none",
    device: Annotated[str, Option(help="auto, cpu, cuda or cuda:N.")] = "auto",
    shard: Annotated[str | None, Option(metavar="I/N", help=SHARD_HELP)] = None,
) -> None:
    """Make synthetic images by class with FLUX. The same command again makes only what is missing."""
    from gespi_pipelines import flux

    result = flux.generate(
        classes or None,
        out=out,
        classes_file=classes_file,
        like=like,
        preset=preset,
        per_class=per_class,
        model=model,
        revision=revision,
        template=template,
        steps=steps,
        guidance=guidance,
        width=width,
        height=height,
        seed=seed,
        dtype=dtype,
        batch_size=batch_size,
        offload=offload,
        device=device,
        shard=shard,
        progress=True,
    )
    print(printable(str(result)))


def register(app: typer.Typer) -> None:
    app.command()(generate)
