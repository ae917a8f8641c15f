"""The pipelines' commands, which join `gespi` through an entry point. One module a command."""

import sys

import typer

from gespi_torch.cli import register_package


def register(app: typer.Typer) -> None:
    register_package(app, sys.modules[__name__])
