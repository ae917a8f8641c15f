"""Where the user's own study is, and which of the user's files it is made of. Nothing is run here."""

import ast
import hashlib
import importlib.util
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Self

_FORMS = 'Write study = "mine.py:MeanStudy" or "package.module:MeanStudy".'


@dataclass(frozen=True)
class Location:
    """The class or function `name` in `file`. Its imports count from `root`, which goes on Python's path."""

    file: Path
    name: str
    root: Path
    module: str | None = None  # if it was given as a module, and not as a file
    is_installed: bool = False  # then `root` also holds other people's packages

    @classmethod
    def of(cls, study: str, folder: Path) -> Self:
        """From the key `study` of a study file in `folder`."""
        place, _, name = study.rpartition(":")
        if not (place and _is_dotted(name)):
            raise ValueError(f"study is {study!r}. {_FORMS}")
        folder = folder.absolute()
        if place.endswith(".py"):
            file = folder / Path(place).expanduser()
            if not file.is_file():
                raise ValueError(
                    f"study is {study!r}, but {file} is no file. Paths count from the study file."
                )
            return cls(file, name, file.parent)
        if not _is_dotted(place):
            raise ValueError(f"study is {study!r}. {_FORMS}")
        for root in _roots(place.partition(".")[0], folder):
            if found := _file_of(root.joinpath(*place.split("."))):
                return cls(found, name, root, place, is_installed=root != folder)
        raise ValueError(
            f"study is {study!r}, but no source of a module {place} is beside the study file or on "
            f"Python's path. {_FORMS}"
        )

    def files(self) -> list[Path]:
        """The study's file, then those of the user's that its import statements lead to."""
        found = [self.file, *self._files_along(self.root, self.module or "")]
        for file in found:  # the list grows
            found += [other for other in self._imported_by(file) if other not in found]
        return [self.file, *sorted(set(found) - {self.file})]

    def hashes(self) -> list[dict[str, str]]:
        """As a run records its inputs. The `content` is the same whatever the line ends."""
        entries = []
        for file in self.files():
            source = file.read_bytes()
            content = b"\n".join(source.splitlines())
            entry = {
                "path": Path(os.path.relpath(file, self.root)).as_posix(),
                "sha256": hashlib.sha256(source).hexdigest(),
                "content": hashlib.sha256(content).hexdigest(),
            }
            entries.append(entry)
        return entries

    def _imported_by(self, file: Path) -> Iterator[Path]:
        try:
            tree = ast.parse(file.read_bytes())
        except (SyntaxError, ValueError):  # importing it will show the line
            return
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                for alias in node.names:
                    yield from self._files_along(self.root, alias.name)
            elif isinstance(node, ast.ImportFrom) and node.level <= len(file.parents):
                start = file.parents[node.level - 1] if node.level else self.root
                for alias in node.names:
                    dotted = f"{node.module}.{alias.name}" if node.module else alias.name
                    yield from self._files_along(start, dotted)

    def _files_along(self, start: Path, dotted: str) -> Iterator[Path]:
        """Importing a.b.c runs a, a.b and a.b.c."""
        steps = dotted.split(".") if dotted else []
        if start == self.root and steps and not self._is_users(steps[0]):
            return
        for step in steps:
            start = start / step
            if file := _file_of(start):
                yield file

    def _is_users(self, package: str) -> bool:
        if self.is_installed:
            return package == str(self.module).partition(".")[0]
        return package != "gespi_torch"


def _is_dotted(text: str) -> bool:
    return all(step.isidentifier() for step in text.split("."))


def _file_of(module: Path) -> Path | None:
    candidates = module / "__init__.py", module.with_name(f"{module.name}.py")
    return next((file for file in candidates if file.is_file()), None)


def _roots(package: str, folder: Path) -> Iterator[Path]:
    """The folders that may hold a top-level package or module, in the order that Python tries them."""
    yield folder
    spec = PathFinder.find_spec(package)
    if spec is None and (package not in sys.modules or sys.modules[package].__spec__):
        spec = importlib.util.find_spec(package)  # an editable install has a finder of its own
    if spec is None:
        return
    for place in spec.submodule_search_locations or ():
        yield Path(place).parent
    if spec.origin:
        yield Path(spec.origin).parent
