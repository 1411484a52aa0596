"""The `uavlab` command. Each sub-command is a thin layer on a public Python function."""

import atexit
import gc
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer
from tqdm import tqdm

import uavlab

from ..reporting import log
from . import diagnostics, far_field, flying, handover, near_field, own_data, planning, workbench
from .common import print_warning

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for group in (own_data, near_field, handover, diagnostics, far_field, planning, flying, workbench):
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
    warnings.showwarning = lambda message, *_, **__: print_warning(message)  # type: ignore[assignment]
    try:
        with _quick_start():
            app()
    except (uavlab.UavlabError, OSError) as error:
        sys.exit(f"error: {error}")
    except MemoryError as error:
        sys.exit(f"error: the machine ran out of memory ({error})")


@contextmanager
def _quick_start() -> Iterator[None]:
    """Spare a short command the time that would go to collecting garbage, importing dask and idle threads.

    xarray imports dask wherever it is installed, just to recognise its arrays. Once loaded, it remembers
    that dask is there, so dask can be hidden only from a process that has loaded neither.

    OpenBLAS's idle threads spin for 2^28 cycles by default, and keep the cores from the next step's threads.
    """
    if "numpy" not in sys.modules:
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    thresholds = gc.get_threshold()
    hides_dask = not {"dask", "xarray"} & sys.modules.keys() and not {"batch", "serve"} & set(sys.argv)
    gc.set_threshold(1_000_000, *thresholds[1:])
    if hides_dask:
        sys.modules["dask"] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        if hides_dask:
            del sys.modules["dask"]
        gc.set_threshold(*thresholds)
        atexit.register(gc.freeze)


class _LogLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(self.format(record), sys.stderr)  # with the traceback, if it has one
