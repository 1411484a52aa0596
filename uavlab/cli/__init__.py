"""The `uavlab` command. Each sub-command is a thin layer on a public Python function."""

import logging
import sys
import warnings
from typing import Annotated

import typer
from tqdm import tqdm

import uavlab

from ..reporting import log
from . import diagnostics, far_field, near_field, own_data, planning, workbench
from .common import print_warning

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for group in (own_data, near_field, diagnostics, far_field, planning, workbench):
    app.add_typer(group.app)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"uavlab {uavlab.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Measure antennas with drones."""


def main() -> None:
    """Run the command line, with warnings and errors as plain lines."""
    log.addHandler(_LogLines())
    log.setLevel(logging.INFO)
    log.propagate = False
    warnings.showwarning = lambda message, *_, **__: print_warning(str(message))  # type: ignore[assignment]
    try:
        app()
    except (uavlab.UavlabError, OSError) as error:
        sys.exit(f"error: {error}")
    except MemoryError as error:
        sys.exit(f"error: the machine ran out of memory ({error})")


class _LogLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(record.getMessage(), sys.stderr)
