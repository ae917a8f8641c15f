"""The gallery's pages: each example beside what it printed and drew when scripts/site last ran it."""

import ast
import base64
import re
from pathlib import Path

import nbformat

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES, OUTPUTS = ROOT / "examples", ROOT / "build" / "gallery"
_NOT_RUN = "*Run `scripts/site` to see this example's picture and output here.*"


def examples() -> list[Path]:
    return [*sorted(EXAMPLES.glob("*.ipynb")), *sorted(EXAMPLES.glob("*.py"))]


def picture(example: Path) -> bytes | None:
    """A script's picture, or a notebook's first. None if it has not been run."""
    if example.suffix == ".py":
        saved = OUTPUTS / f"{example.stem}.png"
        return saved.read_bytes() if saved.is_file() else None
    for cell in _notebook(example).cells:
        for output in cell.get("outputs", []):
            if "image/png" in output.get("data", {}):
                return base64.b64decode(output.data["image/png"])
    return None


def page(example: Path) -> str:
    blocks = _script_blocks(example) if example.suffix == ".py" else _notebook_blocks(example)
    download = f"[Download {example.name}]({example.name}){{ .md-button download }}"
    return "\n\n".join([*blocks, download])


def index(markdown: str) -> str:
    """examples/README.md, with each example's picture under the item that links to it."""
    for example in filter(picture, examples()):
        item = rf"^- .*\({re.escape(example.name)}\).*"
        card = rf"\g<0>\n\n    [![Its picture]({example.stem}.png)]({example.name})\n"
        markdown = re.sub(item, card, markdown, flags=re.MULTILINE)
    return markdown


def _fenced(text: str, language: str, title: str = "") -> str:
    opening = f'{language} title="{title}"' if title else language
    return f"```{opening}\n{text.strip(chr(10))}\n```"


def _script_blocks(script: Path) -> list[str]:
    source = script.read_text("utf-8")
    module = ast.parse(source)
    blocks = [f"# {ast.get_docstring(module)}"]
    printed = OUTPUTS / f"{script.stem}.txt"
    if printed.is_file():
        blocks.append(f"![The picture that this script saves]({script.stem}.png)")
        blocks.append(_fenced(printed.read_text("utf-8"), "text", "Output"))
    else:
        blocks.append(_NOT_RUN)
    after_docstring = source.splitlines()[module.body[0].end_lineno :]
    blocks.append(_fenced("\n".join(after_docstring), "python", script.name))
    study_file = script.with_suffix(".toml")
    if study_file.is_file():
        blocks.append(_fenced(study_file.read_text("utf-8"), "toml", study_file.name))
    return blocks


def _notebook(path: Path) -> nbformat.NotebookNode:
    executed = OUTPUTS / path.name
    return nbformat.read(executed if executed.is_file() else path, as_version=4)


def _notebook_blocks(path: Path) -> list[str]:
    blocks = []
    for cell in _notebook(path).cells:
        if cell.cell_type == "markdown":
            blocks.append(cell.source)
            continue
        blocks.append(_fenced(cell.source, "python"))
        printed = "".join(output.text for output in cell.outputs if output.get("name") == "stdout")
        if printed:
            blocks.append(_fenced(printed, "text", "Output"))
    blocks.append(f"![The notebook's picture]({path.stem}.png)" if picture(path) else _NOT_RUN)
    return blocks
