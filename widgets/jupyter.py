"""Start JupyterLab on the user's own copies of the notebooks."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

import uavlab_notebooks

from uavlab.formats.writing import atomic_write


def copy_notebooks(folder: Path) -> None:
    """Put the curated notebooks into `folder`, leaving alone any that are there."""
    for notebook in Path(uavlab_notebooks.__file__).parent.glob("*.ipynb"):
        if not (folder / notebook.name).exists():
            with atomic_write(folder / notebook.name) as scratch:
                shutil.copyfile(notebook, scratch)


def lab(folder: str | os.PathLike[str] = "uavlab-notebooks", options: Sequence[str] = ()) -> int:
    """Run JupyterLab on your own copies of the notebooks, until it is stopped.

    Parameters
    ----------
    folder
        Where the copies are kept. Notebooks that are there already are left alone.
    options
        Further arguments for JupyterLab.

    Returns
    -------
    int
        JupyterLab's exit code.

    Examples
    --------
    >>> uavlab_widgets.lab("my-notebooks", ["--no-browser"])  # doctest: +SKIP
    """
    copy_notebooks(Path(folder))
    # The notebooks' kernel is "python" on the PATH, which must be the one that has uavlab.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # as in most containers
    command = [sys.executable, "-m", "jupyterlab", *["--allow-root"] * is_root, *options]
    with subprocess.Popen(command, cwd=folder, env=os.environ | {"PATH": path}) as jupyter, _stopped_with_us(jupyter):
        while True:
            try:
                return jupyter.wait()
            except KeyboardInterrupt:  # Jupyter gets it too, and asks whether to stop
                continue


@contextlib.contextmanager
def _stopped_with_us(jupyter: subprocess.Popen) -> Iterator[None]:
    """Pass SIGTERM on to Jupyter, which then shuts its kernels down and exits."""
    if threading.current_thread() is not threading.main_thread():  # no other thread may handle signals
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: jupyter.terminate())
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
