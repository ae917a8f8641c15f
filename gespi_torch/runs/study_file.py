"""Reading a study file, and spreading its sweep into points."""

import math
import re
import tomllib
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pydantic

from gespi_torch.core.text import suggestion
from gespi_torch.files.sources import read_text
from gespi_torch.runs import limits
from gespi_torch.runs.points import combinations, label, recorded
from gespi_torch.runs.settings import KINDS, Point, Python, RunSettings, Source, Table

VERSION = 1  # also that of a file which names none
Model = TypeVar("Model", bound=Table)
Sweep = dict[str, list[Any]]


@dataclass(frozen=True)
class StudyFile:
    path: Path
    run: RunSettings
    sweep: Sweep  # each value as the summary shows it
    points: list[Any]  # settings of the file's kind, in the order of `combinations(sweep)`

    def unswept(self) -> dict[str, Any]:
        first = self.points[0]
        if not isinstance(first, Python):
            return first.model_dump(exclude=set(self.sweep))
        options = {key: value for key, value in first.options.items() if key not in self.sweep}
        return {"study": first.study, "options": recorded(options)}


def read_study_file(path: Path, **overrides: Any) -> StudyFile:
    """`overrides` that are not None stand in for the file's own run settings. No code is imported."""
    reader = _Reader(path)
    table = reader.parse()
    table |= {key: value for key, value in overrides.items() if value is not None}
    reader.check_version(table.pop("version", 1))
    sweep = table.pop("sweep", {})
    model = reader.model_of(table)
    reader.check_sweep(sweep, model, table)
    run_keys = {key: table.pop(key) for key in RunSettings.model_fields if key in table}
    run = reader.validate(RunSettings, run_keys)
    points = [reader.point(model, table, swept) for swept in combinations(sweep)]
    for point in points:
        if size := limits.too_large(run, point):
            raise reader.error(size.refusal(), size.key, swept=size.key in sweep)
    if model is Python:  # its code may change the working folder
        path = path.absolute()
    return StudyFile(path, run, reader.labelled(sweep, points), points)


def _setting(point: Point, key: str) -> Any:
    return point.options[key] if isinstance(point, Python) else getattr(point, key)


def _is_deeper(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    inside = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_deeper(item, levels - 1) for item in inside)


class _Reader:
    """Parses and checks, naming the line of whatever is wrong."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = read_text(path, most=limits.FILE_BYTES)

    def error(self, message: str, key: str | None = None, *, swept: bool = False) -> ValueError:
        pattern = re.compile(rf"\s*\[?\s*(sweep\.)?[\"']?{re.escape(key or '')}[\"']?\s*[=.\]]")
        lines = enumerate(self.text.split("\n"), 1)
        found = [number for number, line in lines if key and pattern.match(line)]
        if not found:
            return ValueError(f"{self.path}: {message}")
        line = found[-1] if swept else found[0]
        return ValueError(f"{self.path}, line {line}: {message}")

    def parse(self) -> dict[str, Any]:
        too_deep = self.error(f"tables and lists are nested more than {limits.DEPTH} deep. Flatten them.")
        if re.search(r"(?m)^[^#=\n.]*(\.[^#=\n.,]+){100}", self.text):  # tomllib takes quadratic memory
            raise too_deep
        try:
            table = tomllib.loads(self.text)
        except RecursionError:
            raise too_deep from None
        except ValueError as error:
            raise self.error(f"this is not valid TOML: {error}. {self._mend(str(error))}") from None
        if _is_deeper(table, limits.DEPTH):
            raise too_deep
        return table

    def _mend(self, error: str) -> str:
        place = re.search(r"line (\d+)", error)
        last_line = self.text.rstrip().rpartition("\n")[2]
        line = self.text.split("\n")[int(place[1]) - 1] if place else last_line
        if "overwrite" in error or "twice" in error:
            return "Give each key once."
        if "\\" in line:
            return "Write paths with forward slashes, or in 'single quotes'."
        if re.search("[\u2018\u2019\u201c\u201d]", line):
            return "Use straight quotes, not curly ones."
        if re.search(r"[^\S \t]", line):
            return "Retype the line's spaces: one is a no-break space or the like."
        return 'Write lines like alpha = 0.05, kind = "binomial" and replace = true.'

    def check_version(self, version: Any) -> None:
        if type(version) is not int or version < 1:
            raise self.error(f"version is {version!r:.80}. Write version = {VERSION}.", "version")
        if version > VERSION:
            raise self.error(f"its format version is {version}. Upgrade gespi-torch to read it.", "version")

    def model_of(self, table: dict[str, Any]) -> type[Point]:
        """The settings of the table's kind, which must know all of its keys."""
        kind = table.get("kind")
        if not isinstance(kind, str) or kind not in KINDS:
            found = "kind is missing." if kind is None else f"kind is {kind!r}."
            raise self.error(f"{found} {suggestion(str(kind or ''), KINDS)}", "kind")
        known = [*RunSettings.model_fields, *KINDS[kind].model_fields, "sweep", "version"]
        for key in table:
            if key not in known:
                mend = suggestion(key, known)
                if kind == "python":
                    mend += " The study's own keywords go under [options]."
                raise self.error(f"{key!r} is no key of a {kind} study. {mend}", key)
        return KINDS[kind]

    def check_sweep(self, sweep: Any, model: type[Point], table: dict[str, Any]) -> None:
        if not isinstance(sweep, dict):
            raise self.error("sweep must be a table: [sweep], then epsilon = [0.01, 0.02].", "sweep")
        options = table.get("options", {})
        if not isinstance(options, dict):
            raise self.error("options must be a table: [options], then bias = 0.5.", "options")
        for key, values in sweep.items():
            if key in RunSettings.model_fields and key not in options:
                problem = f"{key} cannot be swept. Put it above the line [sweep]."
            elif key not in model.model_fields and model is not Python:
                problem = f"{key!r} is no key of this study. {suggestion(key, model.model_fields)}"
            elif not isinstance(values, list) or not values:
                problem = f"a swept {key} must be a list of values. Put a single one above the line [sweep]."
            else:
                continue
            raise self.error(problem, key, swept=True)
        size = math.prod(map(len, sweep.values()))
        if size > limits.POINTS:
            problem = f"the sweep has {size:,} points, and the limit is {limits.POINTS:,}. Split the study."
            raise self.error(problem, "sweep")

    def point(self, model: type[Point], table: dict[str, Any], swept: dict[str, Any]) -> Point:
        if model is Python:
            options = table.get("options", {}) | swept
            return self.validate(Python, table | {"options": options})
        return self.validate(model, table | swept, swept)

    def labelled(self, sweep: Sweep, points: list[Point]) -> Sweep:
        """The sweep's values as they were understood, and as the summary shows them."""
        shown = {}
        for key, values in sweep.items():
            labels = (label(_setting(point, key)) for point in points)
            shown[key] = list(dict.fromkeys(labels))
            if len(shown[key]) < len(values):
                raise self.error(f"the sweep gives {key} the same value twice. Remove one.", key, swept=True)
        return shown

    def validate(self, model: type[Model], table: dict[str, Any], swept: Collection[str] = ()) -> Model:
        try:
            return model.model_validate(table)
        except pydantic.ValidationError as error:
            faults = error.errors()
        fault = next((x for x in faults if x["type"] == "extra_forbidden"), faults[0])
        key = str(fault["loc"][0])
        name = ".".join(step for step in fault["loc"] if isinstance(step, str))
        if fault["type"] == "missing":
            problem = f"{name} is missing. Add a line {name} = ... (above any [table] such as [sweep])."
        elif fault["type"] == "extra_forbidden":
            problem = f"{name!r} is no key. {suggestion(str(fault['loc'][-1]), Source.model_fields)}"
        else:
            problem = f"{name} is {fault['input']!r:.80}. {_expected(fault)}"
        raise self.error(problem, key, swept=key in swept)


def _expected(fault: Any) -> str:
    forms = {
        "int_type": "a whole number, without quotes",
        "float_type": "a number, without quotes",
        "bool_type": "true or false, without quotes",
        "string_type": "text in quotes",
        "model_type": "the path of a file, in quotes",
    }
    if fault["type"] not in forms:
        return f"{fault['msg'].replace('Input should', 'It must')}."
    several = " Lists of values to try go under [sweep]." if isinstance(fault["input"], list) else ""
    return f"It must be {forms[fault['type']]}.{several}"
