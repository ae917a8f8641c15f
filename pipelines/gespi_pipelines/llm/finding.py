"""From what the user typed to files, and to the models that they belong to."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from gespi_torch.files import PathLike


def find_files(sources: Iterable[PathLike]) -> list[tuple[str | None, str]]:
    """Each file, with its model's name if `NAME=FILE` or `{model}` gave one."""
    found: dict[tuple[str | None, Path], tuple[str | None, str]] = {}
    for source in (os.fspath(x) for x in sources):
        name, path = None, source
        if "=" in source and not _matches(source):
            # The first "=" that leaves a file, since names like "temperature=0" and folders both have them.
            splits = [(source[: x.start()], source[x.end() :]) for x in re.finditer("=", source)]
            name, path = next((x for x in splits if _matches(x[1])), splits[0])
        if not (matches := _matches(path)):
            raise ValueError(
                f"No file matches {path}. Give FILE, NAME=FILE, or a pattern with {{model}} or *."
            )
        for model, file in matches:
            found.setdefault((name or model, Path(file).resolve()), (name or model, file))
    return list(found.values())


def _matches(path: str) -> list[tuple[str | None, str]]:
    if path == "-" or os.path.exists(path := os.path.expanduser(path)):  # noqa: PTH110, PTH111
        return [(None, path)]
    path = Path(path).as_posix()
    wild = "*".join(map(glob.escape, path.replace("{model}", "*").split("*")))
    pattern = re.escape(path).replace(r"\*", "[^/]*").replace(r"\{model\}", "(?P<model>[^/]+)", 1)
    pattern = pattern.replace(r"\{model\}", "(?P=model)")
    files = sorted(Path(x).as_posix() for x in glob.glob(wild))  # noqa: PTH207
    return [(x.groupdict().get("model"), x.string) for file in files if (x := re.fullmatch(pattern, file))]


def stem(path: str) -> str:
    return Path(Path(path).name.removesuffix(".gz")).stem
