"""Scans that are stored as a vector for each axis and a matrix of values."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..memory import require_memory
from ..reporting import UavlabError, short_path, warn
from .assumptions import assume
from .limits import require_within


def flattened(path: Path, arrays: Mapping[str, np.ndarray], grid_axes: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """Columns of one length, from arrays of one shape, vectors along their axes, and single numbers.

    `grid_axes` names the vector along each axis, the rows' first. Without it their lengths must tell.
    """
    shape = max((each.shape for each in arrays.values()), key=len, default=())
    vectors = {name: len(each) for name, each in arrays.items() if each.ndim == 1}
    axes = dict.fromkeys(vectors, 0) if len(shape) < 2 else _axes_of(path, vectors, shape, grid_axes)
    fits = all(each.ndim < 2 or each.shape == shape for each in arrays.values())
    if not (fits and all(name in axes and shape[axes[name]] == size for name, size in vectors.items())):
        shapes = ", ".join(f"{name} {each.shape}" for name, each in list(arrays.items())[:20])
        raise UavlabError(
            f"{path}: columns must be vectors of one length, or a grid's values and a vector for each of its axes, "
            f"but they are {shapes}"
        )
    rows = np.prod(shape, dtype=float)
    require_within(path, rows, "rows")
    require_memory(32.0 * rows * len(arrays), f"{path}: reading it", "Split it.", announce=False)
    columns = {}
    for name, values in arrays.items():
        if name in vectors:
            values = np.expand_dims(values, [axis for axis in range(len(shape)) if axis != axes[name]])
        columns[name] = np.broadcast_to(values, shape).ravel()
    return columns


def _axes_of(path: Path, vectors: dict[str, int], shape: tuple[int, ...], stated: Sequence[str]) -> dict[str, int]:
    """The axis along which each vector runs. Empty if some axis has none."""
    if not vectors:
        return {}
    if stated and (len(stated) != len(shape) or [vectors.get(name) for name in stated] != list(shape)):
        held = ", ".join(f"{name} ({size})" for name, size in vectors.items())
        raise UavlabError(f"{path}: grid_axes must name a vector for each axis of {shape}; the vectors are {held}")
    axes = {name: axis for axis, name in enumerate(stated)}
    for size in dict.fromkeys(shape):
        along = [axis for axis, each in enumerate(shape) if each == size]
        names = sorted(
            (name for name, each in vectors.items() if each == size and name not in axes), key=_by_coordinate
        )
        if len(along) == 1:
            axes |= dict.fromkeys(names, along[0])
        elif len(names) == len(along) and not stated:
            axes |= dict(zip([names[1], names[0], *names[2:]], along, strict=True))  # as meshgrid lays them out
    if set(axes.values()) != set(range(len(shape))):
        return {}
    order = [next(name for name in axes if axes[name] == axis) for axis in range(len(shape))]
    assume(path, frame=f"the grid's axes are {', '.join(order)}, the rows' first")
    if not stated and any(one == other for one, other in itertools.combinations(shape, 2)):
        listed = ", ".join(f'"{name}"' for name in order)
        warn(
            "axes_assumed",
            f"{short_path(path)}: the grid is square, so its shape does not tell its axes apart. It is taken to have "
            f"a row for each {order[0]}, as from meshgrid. Confirm that with grid_axes = [{listed}], or swap them",
        )
    return axes


def _by_coordinate(name: str) -> tuple[bool, str]:
    return name[0] not in "xyz", name
