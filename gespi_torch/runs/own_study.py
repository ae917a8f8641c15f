"""Importing and running the user's own study. No other module runs a study file's code."""

import contextlib
import copy
import functools
import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import gespi_torch
from gespi_torch.core.text import suggestion
from gespi_torch.kernels.dispatch import is_out_of_memory
from gespi_torch.runs.own_source import Location
from gespi_torch.studies.protocol import Metrics, Trials

_OURS = Path(gespi_torch.__file__).parent
_SHOWN_FRAMES = 8
# A process may run several study files, or one before and after an edit.
_undo_import = contextlib.ExitStack()


class OwnCode:
    """The class or function that a study file names."""

    def __init__(self, location: Location) -> None:
        self._files = {str(file) for file in location.files()}
        self._name = location.name
        with self.explaining():
            try:
                module = _import(location, self._files)
            except SystemExit as stop:
                mend = 'Put the script\'s own work under if __name__ == "__main__":'
                raise RuntimeError(f"The file exits when it is imported. {mend}") from stop
        self._make = _find(module, location)

    def build(self, options: Mapping[str, Any]) -> "OwnStudy":
        check_keywords(self._make, self._name, options)
        with self.explaining():
            study = self._make(**copy.deepcopy(options))  # it may change a list that other points share
        namesake = type(type(study).__name__, (OwnStudy,), {})  # results name their study by its class
        return namesake(study, self.explaining)

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn an exception into a message with the user's own lines. A lack of memory is the engine's."""
        try:
            yield
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise ValueError(self._explanation(error)) from error

    def _explanation(self, error: Exception) -> str:
        source = error.__cause__ if isinstance(error.__cause__, SystemExit) else error
        frames = traceback.extract_tb(source.__traceback__)
        shown = [frame for frame in frames if frame.filename in self._files]
        shown = shown or [frame for frame in frames if _is_foreign(frame.filename)]
        lines = traceback.format_list(shown[-_SHOWN_FRAMES:]) + traceback.format_exception_only(error)
        return f"the study {self._name} failed:\n{''.join(lines).rstrip()}"


class OwnStudy:
    """The user's study, with its exceptions explained."""

    def __init__(self, study: Any, explaining: Callable[[], contextlib.AbstractContextManager[None]]) -> None:
        if not callable(getattr(study, "run", None)):
            raise ValueError(
                f"A study must have a method run(trials), which a {type(study).__name__} has not."
            )
        self._study = study
        self._explaining = explaining

    def __getattr__(self, name: str) -> Any:
        """The optional attributes of a `Study`."""
        with self._explaining():
            value = getattr(self._study, name, None)
        if value is None or name.startswith("_"):
            raise AttributeError(name)
        if name == "groups":
            return tuple(group if isinstance(group, int) else str(group) for group in value)
        return value

    def run(self, trials: Trials) -> Metrics:
        with self._explaining():
            return self._study.run(trials)


def check_keywords(make: Callable[..., Any], name: str, options: Mapping[str, Any]) -> None:
    """A call with the wrong keywords has no line of the user's to show, so say what would mend it."""
    try:
        signature = inspect.signature(make)
    except ValueError:  # a compiled class may not tell
        return
    parameters = signature.parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    for key in options:
        if key not in parameters and not takes_any:
            mend = suggestion(key, parameters) if parameters else "It takes none."
            raise ValueError(f"{key!r} is no keyword of {name}. {mend}")
    try:
        signature.bind(**options)
    except TypeError as error:
        raise ValueError(f"{name} cannot be made: {error}. Give it among the options or the sweep.") from None


def _is_foreign(filename: str) -> bool:
    return not (filename.startswith("<frozen") or Path(filename).is_relative_to(_OURS))


def _find(module: ModuleType, location: Location) -> Callable[..., Any]:
    try:
        found: Any = functools.reduce(getattr, location.name.split("."), module)
    except AttributeError:
        names = [name for name, value in vars(module).items() if callable(value) and name[0] != "_"]
        mend = suggestion(location.name, names) if names else "It has no class or function."
        raise ValueError(f"{location.file} has no {location.name}. {mend}") from None
    if not callable(found):
        raise ValueError(
            f"{location.name} is a {type(found).__name__}. Name a study's class, or a function making one."
        )
    return found


def _import(location: Location, files: set[str]) -> ModuleType:
    """As Python runs a script: with its folder first on the path, where it stays for later imports."""
    _undo_import.close()
    if not location.is_installed:
        sys.path.insert(0, str(location.root))
        _undo_import.callback(_leave_path, str(location.root))
    _undo_import.callback(_forget, files, set(sys.modules), location)
    importlib.invalidate_caches()
    with _without_bytecode():
        if location.module:
            return importlib.import_module(location.module)
        return _import_file(location.file)


def _import_file(file: Path) -> ModuleType:
    """Under its own name, unless a module has that already, as one has for random.py."""
    is_free = file.stem.isidentifier() and file.stem not in sys.modules
    name = file.stem if is_free else "_gespi_own_study"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[name] = module
    code = compile(file.read_bytes(), file, "exec", dont_inherit=True)
    exec(code, vars(module))
    return module


@contextlib.contextmanager
def _without_bytecode() -> Iterator[None]:
    """Python would reuse it after an edit that kept the file's length and its second of writing."""
    before = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        yield
    finally:
        sys.dont_write_bytecode = before


def _leave_path(folder: str) -> None:
    with contextlib.suppress(ValueError):
        sys.path.remove(folder)


def _forget(files: set[str], earlier: set[str], location: Location) -> None:
    """Unload the user's modules, and the package without a file of its own that they may lie in."""
    package = str(location.module).partition(".")[0]
    for name in sys.modules.keys() - earlier:
        attributes = getattr(sys.modules[name], "__dict__", {})
        if attributes.get("__file__") in files or name.partition(".")[0] == package:
            del sys.modules[name]
