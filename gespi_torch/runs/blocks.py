"""A finished block of trials as one safetensors file, with a checksum over all of its bytes."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from gespi_torch.files.atomic import replacing
from gespi_torch.runs.layout import Block
from gespi_torch.runs.record import VERSION
from gespi_torch.studies.results import Results

FORMAT = "gespi-block"
_MARK = b'"sha256":"'
_BLANK = b"0" * 64
Arrays = dict[str, np.ndarray]


class DamagedBlockError(ValueError):
    """A block file that can be made again, but not used."""


@dataclass(frozen=True)
class BlockFile:
    """The bytes of a whole block file, and what it says about itself."""

    content: bytes
    about: dict[str, Any]


def _checksum(content: bytes, place: int) -> bytes:
    """Of the file as it would be with zeros for its checksum, which starts at `place`."""
    digest = hashlib.sha256(content[:place] + _BLANK)
    digest.update(memoryview(content)[place + len(_BLANK) :])
    return digest.hexdigest().encode()


def write_block(folder: Path, run: str, block: Block, points: list[Results]) -> None:
    """`points` are the results at each of the part's points, and `run` is the record's id."""
    arrays: Arrays = {}
    for number, results in enumerate(points):
        arrays |= {f"{number}/{name}": array for name, array in results._to_arrays().items()}
    first = points[0]
    about = {
        "run": run,
        "block": block,
        "seed": first.seed,
        "device": first.device,
        "groups": first.groups,
        "keys": first.keys(),
        "levels": [[results.alpha, results.epsilon] for results in points],
        "studies": [results._about for results in points],
    }
    metadata = {
        "format": FORMAT,
        "version": str(VERSION),
        "about": json.dumps(about),
        "sha256": _BLANK.decode(),
    }
    content = safetensors.numpy.save(arrays, metadata)
    place = content.index(_MARK) + len(_MARK)
    with replacing(block.path(folder)) as temporary, temporary.open("wb") as file:
        file.write(content[:place] + _checksum(content, place))
        file.write(memoryview(content)[place + len(_BLANK) :])


def verified(path: Path) -> BlockFile:
    content = path.read_bytes()
    header_end = 8 + int.from_bytes(content[:8], "little")
    mark = content.find(_MARK, 0, header_end)
    place = mark + len(_MARK)
    if mark < 0 or content[place : place + len(_BLANK)] != _checksum(content, place):
        raise DamagedBlockError(f"{path} is damaged: it is cut short, or its checksum is wrong.")
    metadata = json.loads(content[8:header_end])["__metadata__"]
    if int(metadata["version"]) > VERSION:
        raise ValueError(f"{path} has format version {metadata['version']}. Upgrade gespi-torch to read it.")
    return BlockFile(content, json.loads(metadata["about"]))


def check_block(folder: Path, run: str, block: Block) -> BlockFile:
    """`verified`, and that it is the block its name says. One that is absent raises FileNotFoundError."""
    path = block.path(folder)
    file = verified(path)
    if file.about["run"] != run or tuple(file.about["block"]) != block:
        raise DamagedBlockError(f"{path} holds other trials than its name says, or another run's.")
    return file


def read_block(folder: Path, run: str, block: Block, *, kept: bool) -> list[Results]:
    """The results at each of the part's points; with `kept`, also their single trials."""
    file = check_block(folder, run, block)
    by_point: list[Arrays] = [{} for _ in file.about["levels"]]
    for name, array in safetensors.numpy.load(file.content).items():
        number, _, rest = name.partition("/")
        by_point[int(number)][rest] = array
    return [_results_of(arrays, file.about, number, kept) for number, arrays in enumerate(by_point)]


def _results_of(arrays: Arrays, about: Mapping[str, Any], number: int, kept: bool) -> Results:
    alpha, epsilon = about["levels"][number]
    return Results._from_arrays(
        arrays,
        about["keys"],
        kept=kept,
        trials=Block(*about["block"]).trials,
        seed=about["seed"],
        device=about["device"],
        alpha=alpha,
        epsilon=epsilon,
        groups=None if about["groups"] is None else tuple(about["groups"]),
        _about=about["studies"][number] if "studies" in about else {},  # version 1 has none
    )
