"""HDF5 files, looked at from a distance before they are opened."""

import functools
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..reporting import UavlabError
from .files import require_file
from .isolation import parse_apart

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(path: Path) -> bool:
    """MATLAB's version 7.3 puts the signature after a header of 512 bytes."""
    require_file(path)
    with path.open("rb") as file:
        head = file.read(520)
    return head.startswith(_SIGNATURE) or head[512:] == _SIGNATURE


def outline(path: Path) -> dict[str, dict[str, Any]]:
    """The `shape`, `dtype` and `attrs` of each dataset, by name."""
    return _outline(path, require_file(path), path.stat().st_mtime_ns)


@functools.lru_cache(256)
def _outline(path: Path, size: int, changed: int) -> dict[str, dict[str, Any]]:
    return json.loads(str(parse_apart("hdf5_outline", path, "HDF5 file")["json"]))


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file, whose errors become uavlab's."""
    import h5py

    outline(path)
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:
        raise UavlabError(f"{path}: the HDF5 file is damaged ({error})") from None


def as_numbers(values: np.ndarray) -> np.ndarray:
    """With pairs of fields, as HDF5 stores complex numbers, joined."""
    if values.dtype.names and len(values.dtype.names) == 2:
        real, imaginary = sorted(values.dtype.names, key=lambda name: not name.lower().startswith("r"))
        return values[real] + np.complex64(1j) * values[imaginary]
    return values
