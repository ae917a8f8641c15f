"""The output folder: whether it may be used, what it lacks, and saving into it."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gespi_pipelines.flux.manifest import NAME, VERSION, ClassManifest, Manifest
from gespi_pipelines.flux.settings import Settings
from gespi_torch.files import remove_abandoned, replacing

_PNG_END = b"\x00\x00\x00\x00IEND\xaeB`\x82"


class ImageFolder:
    """`classes` maps each class's folder to its name. Nothing is written before `claim`."""

    def __init__(self, root: Path, classes: Mapping[str, str], asked: Settings, any_seed: bool) -> None:
        self.root, self.classes, self.any_seed = root, classes, any_seed
        self.settings = asked
        self._settle()

    def _settle(self) -> None:
        """Take over what is stored, or refuse it."""
        if stored := self._stored(self.root, Manifest):
            if self.any_seed:
                self.settings = self.settings.model_copy(update={"seed": stored.settings.seed})
            _require_same(self.root, stored.settings.differences(self.settings))
        self.manifests: dict[str, ClassManifest] = {}
        for folder, name in self.classes.items():
            self.manifests[folder] = ClassManifest.of(self.settings, folder, name)
            if found := self._stored(self.root / folder, ClassManifest):
                if stored is None:  # another shard has begun in the meantime
                    if not (self.root / NAME).exists():
                        raise ValueError(f"{self.root} has lost its {NAME}. Copy {folder}/{NAME} there.")
                    return self._settle()
                differences = found.settings.differences(self.settings)
                if found.name != name:
                    differences.append(f"the class was {found.name!r} and is now {name!r}")
                _require_same(self.root / folder, differences)
                self.manifests[folder] = found
        return None

    def _stored(self, folder: Path, kind: Any) -> Any:
        """The folder's manifest. Without one it must hold no images: they might be real ones."""
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file, where a folder is needed. Move it, or give another --out.")
        if (folder / NAME).exists() or not folder.exists():
            return kind.read(folder)
        image = _any_image(folder)
        stored = kind.read(folder)  # last, since it is written first
        if stored is None and image:
            mend = "Give --out another folder."
            if folder == self.root:
                mend += f" If gespi generate made them, copy a class's {NAME} there."
            raise ValueError(
                f"{folder} holds images, such as {image.relative_to(folder)}, and no {NAME}, so they may "
                f"be real, or of other settings. {mend}"
            )
        return stored

    def claim(self) -> bool:
        """Write the manifests. False if another shard was first, with another seed, which now holds."""
        seed = self.settings.seed
        Manifest(settings=self.settings).create(self.root)
        self._settle()
        remove_abandoned(self.root, *(self.root / name for name in self.classes))
        for name, manifest in self.manifests.items():
            if not (self.root / name / NAME).exists():
                manifest.create(self.root / name)
        self._settle()
        return self.settings.seed == seed

    def path(self, folder: str, number: int) -> Path:
        return self.root / folder / f"{number:05d}.png"

    def has(self, folder: str, number: int) -> bool:
        """Whether the image is there, and not cut short as by an interrupted copy."""
        try:
            with self.path(folder, number).open("rb") as file:
                file.seek(max(0, os.fstat(file.fileno()).st_size - len(_PNG_END)))
                return file.read() == _PNG_END
        except FileNotFoundError:
            return False

    def count_missing(self, per_class: int) -> int:
        """Over all shards, from one listing a class."""
        missing = 0
        for folder in self.classes:
            names = {path.name for path in (self.root / folder).glob("*.png")}
            missing += sum(self.path(folder, number).name not in names for number in range(per_class))
        return missing

    def save(self, folder: str, number: int, pixels: np.ndarray, made_with: Mapping[str, str]) -> None:
        """The image carries its own record, so that no kill can part the two."""
        from PIL import Image, PngImagePlugin

        manifest, notes = self.manifests[folder], PngImagePlugin.PngInfo()
        record = {
            "version": VERSION,
            "model": self.settings.model,
            "prompt": manifest.prompt,
            "seed": manifest.seed(number),
            "steps": self.settings.steps,
            "made_with": made_with,
        }
        notes.add_text("gespi", json.dumps(record))
        with replacing(self.path(folder, number)) as temporary:
            Image.fromarray(pixels).save(temporary, format="PNG", pnginfo=notes)


def _require_same(folder: Path, differences: list[str]) -> None:
    if differences:
        raise ValueError(
            f"{folder} holds images made with other settings: {'; '.join(differences)}. "
            "Give --out another folder, or undo the change."
        )


def _any_image(folder: Path) -> Path | None:
    from PIL import Image

    suffixes = {suffix for suffix, kind in Image.registered_extensions().items() if kind in Image.OPEN}
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        for name in files:
            if not name.startswith(".") and Path(name).suffix.lower() in suffixes:
                return Path(parent, name)
    return None
