"""The options that the image commands share. Importing this loads no torch."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gespi_torch.runs import SHARD_HELP

Images = Annotated[
    Path,
    Argument(
        metavar="IMAGES",
        help="A folder of class folders; a table of paths and labels; or Parquet files or WebDataset tars of "
        "images: one, their folder, or a pattern in quotes.",
    ),
]
Out = Annotated[Path, Option(metavar="FILE", help="The score file to write, such as real.safetensors.")]
ModelName = Annotated[
    str,
    Option(
        metavar="NAME",
        help="An open_clip architecture, or the hub name or folder of an open_clip, timm or transformers "
        "model.",
    ),
]
Pretrained = Annotated[
    str | None,
    Option(
        metavar="TAG",
        help="An open_clip architecture's weights. ViT-B-32 and ViT-L-14 default to the paper's.",
    ),
]
Weights = Annotated[
    Path | None, Option(metavar="FILE", help="Your own checkpoint, preprocessed as the --pretrained tag is.")
]
Backbone = Annotated[bool, Option("--backbone", help="Use a classifier's embeddings, not its logits.")]
BitDepth = Annotated[
    int | None, Option(min=1, max=32, help="The bits in use in images of more than 8. By default, 16.")
]
PerClass = Annotated[int | None, Option(min=1, help="Take only the first so many images of each class.")]
PathColumn = Annotated[str | None, Option(metavar="NAME", help="The column of paths or images.")]
LabelColumn = Annotated[str | None, Option(metavar="NAME", help="The column of labels.")]
Root = Annotated[
    Path | None, Option(metavar="DIR", help="Where a table's paths start. By default, in its own folder.")
]
BatchSize = Annotated[int | None, Option(min=1, help="By default 16 on the CPU and 128 on a GPU.")]
Workers = Annotated[int | None, Option(min=1, help="Threads that decode. By default one a core, up to 8.")]
Precision = Annotated[str, Option(help="float32, or mixed precision with bfloat16 or float16.")]
Device = Annotated[str, Option(help="auto, cpu, cuda or cuda:N.")]
ShardOption = Annotated[str | None, Option(metavar="I/N", help=SHARD_HELP)]
SkipCorrupt = Annotated[bool, Option("--skip-corrupt", help="Name unreadable images and go on without them.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an output that was made otherwise.")]
ConceptOption = Annotated[
    list[str],
    Option(
        "--concept",
        metavar="[NAME=]MEANING",
        help="For CLIP a prompt: 'animal=a photo of an animal'. For a classifier, outputs: animal=0-397. "
        "For any model a vector, animal=probe.npy, or examples, 'animal=mean(FOLDER)-mean(OTHER_FOLDER)'.",
    ),
]


@dataclass(frozen=True)
class Finding:
    """The keywords of `find_images`."""

    per_class: PerClass = None
    path_column: PathColumn = None
    label_column: LabelColumn = None
    root: Root = None
    bit_depth: BitDepth = None


@dataclass(frozen=True)
class Loading:
    """The keywords of `load_model`."""

    pretrained: Pretrained = None
    weights: Weights = None
    backbone: Backbone = False


@dataclass(frozen=True)
class Running:
    """The keywords that `score_images` and `score_heads` share."""

    batch_size: BatchSize = None
    workers: Workers = None
    precision: Precision = "float32"
    device: Device = "auto"
    shard: ShardOption = None
    skip_corrupt: SkipCorrupt = False
    overwrite: Overwrite = False


def meanings(option: str, entries: Iterable[str]) -> dict[str, str | None]:
    """From entries NAME or NAME=MEANING."""
    found: dict[str, str | None] = {}
    for entry in entries:
        name, equals, meaning = (part.strip() for part in entry.partition("="))
        if not name or (equals and not meaning):
            raise ValueError(f"{option} has the entry {entry!r}. Give NAME or NAME=MEANING.")
        if name in found:
            raise ValueError(f"{option} has {name!r} twice. Give it once.")
        found[name] = meaning or None
    return found


def concepts(entries: Iterable[str]) -> dict[str, str]:
    return {name: meaning or name for name, meaning in meanings("--concept", entries).items()}


def class_names(option: str, values: Iterable[str] | None) -> list[str] | None:
    return list(meanings(option, class_entries(option, values or []))) or None


def class_entries(option: str, values: Iterable[str]) -> list[str]:
    """Each value is a text file with an entry a line, one entry NAME=MEANING, or names between commas."""
    entries = []
    for value in values:
        if value.lower().endswith(".txt") or os.path.isfile(value):  # noqa: PTH113 (Path's raises on long text)
            from gespi_pipelines.images.class_lists import read_class_list

            lines = read_class_list(value)
            listed = [x.name if x.meaning is None else f"{x.name}={x.meaning}" for x in lines]
        elif "=" in value:
            listed = [value]
        else:
            listed = [name.strip() for name in value.split(",") if name.strip()]
        if not listed:
            raise ValueError(f"{option} {value!r} names no class. Give at least one.")
        entries += listed
    return entries
