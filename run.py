#!/usr/bin/env python3
"""Run uavlab from a checkout, creating its environment in `.venv` when needed.

python3 run.py demo       or any other uavlab command
python3 run.py test       the tests; further arguments go to pytest
python3 run.py check      ruff, mypy and the direction of imports
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
SCRIPTS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(SCRIPTS / "python")


def call(*command: str, cwd: "Path | None" = None) -> None:
    """Run a command, and stop with its exit code if it fails."""
    if code := subprocess.call(command, cwd=cwd):
        sys.exit(code)


def ensure_pip() -> None:
    """Create the environment. Debian's Python lacks ensurepip, so an outer pip may have to seed it."""
    try:
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    except (subprocess.CalledProcessError, SystemExit):
        if subprocess.call([sys.executable, "-m", "pip", "--python", PYTHON, "install", "--quiet", "pip"]):
            sys.exit("This Python has neither venv nor pip. On Debian or Ubuntu: apt install python3-venv")


def install(extra: str) -> None:
    """Install the checkout, unless the same requirements are already there."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()[:16]
    stamp = ENVIRONMENT / f"installed-{digest}-{extra}"
    if stamp.exists():
        return
    print(f"Installing into {ENVIRONMENT}. The first time takes a few minutes.", flush=True)
    if not any(SCRIPTS.glob("pip*")):
        ensure_pip()
    call(PYTHON, "-m", "pip", "install", "--quiet", "--editable", f".[{extra}]" if extra else ".", cwd=ROOT)
    stamp.touch()


def main(arguments: "list[str]") -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("uavlab needs Python 3.11 or newer")
    if not arguments:
        sys.exit(__doc__)
    if arguments[0] == "test":
        install("test")
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests run side by side instead
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of their many processes compiles uavlab anew
        call(
            PYTHON,
            "-m",
            "pytest",
            "-n",
            str(min((os.cpu_count() or 1) + 1, 5)),  # one more than the cores, as browsers and clusters often wait
            "--dist",
            "loadfile",
            "--no-loadscope-reorder",  # tests/conftest.py puts the long files first
            *arguments[1:],
            cwd=ROOT,
        )
    elif arguments[0] == "check":
        install("dev")
        for tool, *options in (["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]):
            call(str(SCRIPTS / tool), *options, cwd=ROOT)
    else:
        install("")
        call(str(SCRIPTS / "uavlab"), *arguments)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
