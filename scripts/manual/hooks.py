"""MkDocs hooks, which add to the site what is not in docs/.

The README is its front page. Links in the Markdown are those of the repository, so that they work there too.
Here they are redirected to the site, and a file that one leads to, such as a study file, is published.
"""

import posixpath
import re
import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

sys.path.insert(0, str(Path(__file__).parents[1]))  # MkDocs loads this file by its path

from manual import gallery, reference
from manual.gallery import ROOT

_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
_EXAMPLE_PAGES = {f"examples/{x.name}": f"examples/{x.stem}.md" for x in gallery.examples()}


def _in_site(path: str) -> str:
    return path.removeprefix("docs/")


def _redirected(markdown: str, path: str, linked: set[str]) -> str:
    """The page at `path` in the repository, with links for the site. Their targets are added to `linked`."""

    def redirect(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), link[0]))
        if not (ROOT / target).is_file():
            return link[0]  # a generated page, or a broken link for MkDocs to report
        if _EXAMPLE_PAGES.get(target, path) != path:  # only its own page links to an example's file
            target = _EXAMPLE_PAGES[target]
        linked.add(target)
        return posixpath.relpath(_in_site(target), posixpath.dirname(_in_site(path)) or ".")

    return _LINK.sub(redirect, markdown)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def add(path: str, content: str | bytes) -> None:
        files.append(File.generated(config, path, content=content))

    linked: set[str] = set()
    for file in files.documentation_pages():
        file.content_string = _redirected(file.content_string, f"docs/{file.src_uri}", linked)
    pages = {name: (ROOT / name).read_text("utf-8") for name in ("README.md", "CONTRIBUTING.md")}
    pages["examples/README.md"] = gallery.index((gallery.EXAMPLES / "README.md").read_text("utf-8"))
    for example in gallery.examples():
        pages[f"examples/{example.stem}.md"] = gallery.page(example)
        if picture := gallery.picture(example):
            add(f"examples/{example.stem}.png", picture)
    for path, markdown in (pages | reference.pages()).items():
        add(path, _redirected(markdown, path, linked))
    for path in sorted(linked):
        if files.get_file_from_path(_in_site(path)) is None:
            add(path, (ROOT / path).read_bytes())
    return files
