"""The `gespi` command.

Each module of `commands` has a function `register(app)`, and so has each entry point in the group
`gespi.commands`. They import torch and pandas only inside their commands, so that `--help` is quick.
"""

import importlib
import importlib.metadata
import logging
import pkgutil
import sys
from types import ModuleType
from typing import Annotated

import typer

import gespi_torch
from gespi_torch.cli import commands
from gespi_torch.core.text import printable


def register_package(app: typer.Typer, package: ModuleType) -> None:
    for module in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{package.__name__}.{module.name}").register(app)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gespi-torch {gespi_torch.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Inference from a little real data and much synthetic data, with an error of at most alpha + epsilon."""


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_options)
    register_package(app, commands)
    for entry in importlib.metadata.entry_points(group="gespi.commands"):
        entry.load()(app)
    return app


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(printable(record.getMessage()), file=sys.stderr)


def _message(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Memory ran out. Give the command more, or a smaller input."
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}."
    return str(error)


def main(arguments: list[str] | None = None) -> None:
    """Run a command and exit. Bad input, which is any ValueError or OSError, exits 2 without a traceback."""
    logger = logging.getLogger("gespi_torch")
    handler = _Messages()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        build_app()(arguments, prog_name="gespi", obj=main)  # submit's jobs call it
    except (ValueError, OSError, MemoryError) as error:
        print(f"Error: {printable(_message(error))}", file=sys.stderr)
        raise SystemExit(2) from None
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
