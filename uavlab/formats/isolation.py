"""Run another project's parser in a process of its own.

On a damaged file pyulog, pymavlink, SciPy's MAT reader and the HDF5 library may print, loop or crash.
Apart, they can do none of it to uavlab. The arrays come back through a pipe as `.npz`, without pickle.
"""

import io
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..memory import available_bytes
from ..reporting import UavlabError
from .files import require_file

_SECONDS, _SECONDS_PER_MB = 30.0, 6.0


def parse_apart(parser: str, path: Path, what: str, *arguments: Any) -> dict[str, np.ndarray]:
    """What the function `parser` of `foreign` finds in a file, which messages call `what`."""
    patience = _SECONDS + min(_SECONDS_PER_MB * require_file(path) / 1e6, 3600) * (parser != "hdf5_outline")
    request = json.dumps([parser, str(path.resolve()), arguments, available_bytes()])
    try:
        ended = subprocess.run(
            [sys.executable, "-P", str(Path(__file__).with_name("foreign.py")), request],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            timeout=patience,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYMAVLINK_FAST_INDEX": "0", "MAVLINK20": "1"},
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise UavlabError(f"{path}: this {what} is damaged: reading it did not end in {patience:.0f} s") from None
    if ended.returncode or not ended.stdout:
        raise UavlabError(f"{path}: this {what} is damaged: its parser crashed")
    with np.load(io.BytesIO(ended.stdout), allow_pickle=False) as parsed:
        found = dict(parsed)
    if "error" in found:
        raise UavlabError(f"{path}: this is not a usable {what} ({str(found['error'])[:200]})")
    return found
