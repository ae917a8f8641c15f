"""The API's pages. They list the public names, and mkdocstrings fills in the docstrings."""

import griffe

from manual.gallery import ROOT

# A page for each part of the engine, by the subpackages that define its names.
_ENGINE = {
    "Predictors": ("predictors",),
    "Procedures": ("procedures",),
    "Decisions": ("core",),
    "Studies": ("studies", "runs", "kernels"),
    "Files": ("files",),
}
_PAGE_OF = {part: title for title, parts in _ENGINE.items() for part in parts}


def pages() -> dict[str, str]:
    """Markdown, by its path in the site."""
    blocks = {title: [f"# {title}"] for title in (*_ENGINE, "Pipelines")}
    engine = griffe.load("gespi_torch", search_paths=[ROOT])
    for name, alias in _exported(engine).items():
        part = alias.target_path.split(".")[1]
        blocks[_PAGE_OF[part]].append(f"::: gespi_torch.{name}")
    pipelines = griffe.load("gespi_pipelines", search_paths=[ROOT / "pipelines"])
    for _, package in sorted(pipelines.modules.items()):
        names = _exported(package)
        if names:
            blocks["Pipelines"].append(f"## {package.path}")
        for name in names:
            blocks["Pipelines"].append(f"::: {package.path}.{name}\n    options: {{heading_level: 3}}")
    return {f"api/{title.lower()}.md": "\n\n".join(parts) for title, parts in blocks.items()}


def _exported(package: griffe.Object | griffe.Alias) -> dict[str, griffe.Alias]:
    """What a package imports from its own modules."""
    aliases = {name: x for name, x in sorted(package.members.items()) if isinstance(x, griffe.Alias)}
    return {name: x for name, x in aliases.items() if x.target_path.startswith(f"{package.path}.")}
