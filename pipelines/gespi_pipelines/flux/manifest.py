"""The records of a folder of images. Each is written once and never changed, so shards need no lock."""

import hashlib
import json
import unicodedata
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, Field

from gespi_pipelines.flux.settings import Settings
from gespi_torch.files import write_once

NAME = "manifest.json"
VERSION = 1
DEFAULT_TEMPLATE = "A photo of a {}"


class Manifest(BaseModel):
    """The record of the whole folder."""

    format: Literal["gespi-images"] = "gespi-images"
    version: int = VERSION
    settings: Settings

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        try:
            content = json.loads((folder / NAME).read_bytes())
            if content["format"] != "gespi-images" or content["version"] <= VERSION:
                return cls.model_validate(content)
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{folder / NAME} is damaged, or gespi generate did not write it. "
                "Restore it, or give --out another folder."
            ) from None
        raise ValueError(
            f"{folder / NAME} has format version {content['version']}, and this gespi-torch reads up to "
            f"{VERSION}. Upgrade it."
        )

    def create(self, folder: Path) -> None:
        """Write it unless there is one. Of workers that start together, the first one's stands."""
        write_once(folder / NAME, self.model_dump_json(indent=2) + "\n")


class ClassManifest(Manifest):
    """The record of one class. Image k has the seed (first_seed + k seed_step) mod 2^32."""

    name: str
    prompt: str
    first_seed: int = Field(ge=0)
    seed_step: int = Field(ge=1)

    @classmethod
    def of(cls, settings: Settings, folder: str, name: str) -> Self:
        # torch's CPU generator keeps 32 bits of a seed, so hashed seeds would now and then repeat an image
        # within a class. With an odd step none repeats, and with a step for each class no two run together.
        key = f"{settings.seed}/{unicodedata.normalize('NFC', folder)}"
        digest = hashlib.blake2b(key.encode(), digest_size=8).digest()
        return cls(
            settings=settings,
            name=name,
            prompt=prompt_for(settings.template, name),
            first_seed=int.from_bytes(digest[:4], "little"),
            seed_step=int.from_bytes(digest[4:], "little") | 1,
        )

    def seed(self, number: int) -> int:
        return (self.first_seed + number * self.seed_step) % 2**32


def prompt_for(template: str, name: str) -> str:
    """Not `str.format`, so that braces in a template or a name are only text."""
    return template.replace("{}", name)
