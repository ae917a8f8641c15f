"""Finding a model's files, on disk or on the hub, and telling one model from another."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from gespi_torch.files import PathLike

INDEX = "model_index.json"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
_VARIANT = re.compile(r"\.(fp16|bf16|non_ema|ema)[.-]")
_HALVES = ("fp16", "bf16")
_SAMPLED_BYTES = 4096


@dataclass(frozen=True)
class Source:
    """A pipeline's folder. `name` is its hub name, or else its path; `revision` is its commit on the hub."""

    name: str
    folder: Path
    revision: str | None = None

    @classmethod
    def find(cls, model: PathLike, revision: str | None = None) -> Self:
        path = Path(model).expanduser()
        if not path.exists() and isinstance(model, str) and _HUB_NAME.fullmatch(model):
            folder = _download(model, revision)
            return cls(model, folder, folder.name)
        if not (path / INDEX).is_file():
            fault = f"has no {INDEX}" if path.is_dir() else "is no folder"
            raise ValueError(
                f"The model {model} {fault}. Give a hub name such as black-forest-labs/FLUX.1-schnell, "
                "or a folder that a diffusers pipeline's save_pretrained wrote."
            )
        if revision is not None:
            raise ValueError(f"revision is for a model on the hub, and {model} is a folder. Leave it out.")
        return cls(str(path.resolve()), path.resolve())

    def config(self, name: str = INDEX) -> dict[str, Any]:
        try:
            content = json.loads((self.folder / name).read_bytes())
        except (ValueError, FileNotFoundError):
            content = None
        if not isinstance(content, dict):
            raise self.damaged(f"{name} is missing or is no JSON object")
        return content

    def components(self) -> dict[str, tuple[str, str]]:
        """The library and class of each part that the pipeline has."""
        entries = {name: entry for name, entry in self.config().items() if not name.startswith("_")}
        found = {
            name: (entry[0], entry[1])
            for name, entry in entries.items()
            if isinstance(entry, list) and len(entry) == 2 and all(isinstance(x, str) for x in entry)
        }
        for name in found:
            if not (self.folder / name).is_dir():
                raise self.damaged(f"it has no folder {name}")
        return found

    def variant(self, component: str) -> str | None:
        """Such as "fp16", if the component's weights are there only under such a name."""
        names = [file.name for file in (self.folder / component).glob("*.safetensors")]
        variants = {_variant_of(name) for name in names if not name.startswith(".")}
        return None if None in variants else next((x for x in _HALVES if x in variants), None)

    def fingerprint(self) -> str:
        """A digest of the configurations, the vocabularies, and both ends of every tensor.

        It follows a model that is moved, and changes with fine-tuning, without reading tens of gigabytes.
        """
        digest = hashlib.sha256()
        for name in sorted(self.components()):
            used = (None, self.variant(name))
            for file in sorted((self.folder / name).iterdir()):
                if file.name.startswith(".") or _variant_of(file.name) not in used:
                    continue
                if file.suffix == ".safetensors":
                    for sample in self._samples(file):
                        digest.update(sample)
                elif file.suffix in (".json", ".txt", ".model"):
                    digest.update(file.read_bytes())
        return digest.hexdigest()[:32]

    def _samples(self, path: Path) -> Iterator[bytes]:
        with path.open("rb") as file:
            size, length = os.fstat(file.fileno()).st_size, int.from_bytes(file.read(8), "little")
            try:
                header = json.loads(file.read(length if length < min(size, 10**8) else 0))
                spans = {k: x["data_offsets"] for k, x in header.items() if k != "__metadata__"}
                whole = 8 + length + max((end for _, end in spans.values()), default=0) == size
            except (ValueError, KeyError, TypeError, AttributeError):
                whole = False
            if not whole:
                raise self.damaged(f"{path.relative_to(self.folder)} is cut short or is no safetensors file")
            for name, (start, end) in sorted(spans.items()):
                yield name.encode()
                count = min(_SAMPLED_BYTES, end - start)
                for offset in (start, end - count):
                    file.seek(8 + length + offset)
                    yield file.read(count)

    def damaged(self, fault: str) -> ValueError:
        return ValueError(f"The model {self.name} cannot be used: {fault}. Download or save it again.")


def _variant_of(name: str) -> str | None:
    match = _VARIANT.search(name)
    return match[1] if match else None


def _download(name: str, revision: str | None) -> Path:
    from diffusers import DiffusionPipeline

    def download(variant: str | None) -> Path:
        return Path(
            DiffusionPipeline.download(name, revision=revision, variant=variant, use_safetensors=True)
        )

    try:
        return download(None)
    except Exception as error:  # the hub's client, its transport and diffusers each have their own kinds
        for variant in _HALVES if "safetensors" in str(error) else ():
            with contextlib.suppress(OSError, ValueError):
                return download(variant)
        raise ValueError(_explain(name, revision, error)) from error


def _explain(name: str, revision: str | None, error: BaseException) -> str:
    from huggingface_hub import errors

    causes = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) and cause not in causes:
        causes.append(cause)
    log_in = "run `hf auth login` or set HF_TOKEN"
    explanations = {
        errors.GatedRepoError: f"{name} is a gated model. Accept its licence at "
        f"https://huggingface.co/{name}, then log in: {log_in}, "
        "with a token of that account that may read gated models.",
        errors.RepositoryNotFoundError: f"{name} is neither a folder nor a model on the hub. "
        f"Check the name; if the model is private, {log_in}.",
        errors.RevisionNotFoundError: f"{name} has no revision {revision!r}. Give a branch, tag or commit.",
        errors.EntryNotFoundError: f"{name} is no diffusers pipeline: it has no {INDEX}.",
    }
    causes = [cause for cause in causes if not isinstance(cause, errors.LocalEntryNotFoundError)]
    for kind, explanation in explanations.items():
        if any(isinstance(cause, kind) for cause in causes):
            return explanation
    return (
        f"{name} is not a folder, and could not be fetched from the hub or its cache: {first_line(error)} "
        "On a machine with no network, download it elsewhere and give its folder."
    )


def first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".") + "."
