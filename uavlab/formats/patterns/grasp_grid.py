"""GRASP's far fields on a grid, `.grd`, whose squared magnitude is a gain."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import binary_erosion

from ...geometry.directions import spherical_angles, spherical_basis
from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..assumptions import assume
from ..files import read_text
from ..limits import require_within
from ..units import SCALES
from .block import Block, Line, PatternFormat, Unstated, from_ludwig3, numbered_lines, numbers_in, promised
from .grasp import spherical_components
from .grid import pattern_from_rows, resampled

_THETA_PHI, _UV = 7, 1
_Places = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
_OTHER_GRIDS: dict[int, _Places] = {
    _UV: lambda x, y, z: (np.where(z >= 0, x, np.inf), y),
    4: lambda x, y, z: (np.degrees(np.arctan2(-x, z)), np.degrees(np.arcsin(y))),
    5: lambda x, y, z: tuple(np.degrees(np.arccos(z)) * np.array([-x, y]) / np.maximum(np.hypot(x, y), 1e-300)),
    6: lambda x, y, z: (np.degrees(np.arcsin(-x)), np.degrees(np.arctan2(y, z))),
}
"""By IGRID, where a direction lies on the grid: u and v, or the three kinds of azimuth and elevation."""
_NUMBER = r"\d+\.?\d*(?:e[-+]?\d{1,2})?"


def _blocks(path: Path) -> list[Block]:
    lines = numbered_lines(read_text(path))
    start = next((index + 1 for index, (_, line) in enumerate(lines) if line.startswith("++++")), None)
    if start is None:
        raise UavlabError(f"{path}: this is not a GRASP grid, or it is cut off: no line of ++++ ends its header")
    frequencies_hz = _frequencies("\n".join(line for _, line in lines[: start - 1]))
    sets, components, width, kind = numbers_in(path, promised(path, lines, start + 1, 1), 4)[0]
    if components not in (1, 2, 3) or width not in (2, 3) or kind not in (_THETA_PHI, *_OTHER_GRIDS):
        raise UavlabError(
            f"{path}: ICOMP {components:g}, NCOMP {width:g}, IGRID {kind:g} is not a complex far field on a grid of "
            "directions. Export theta-phi, circular or linear components on a theta-phi or a uv grid"
        )
    require_within(path, sets, "frequencies")
    centres = numbers_in(path, promised(path, lines, start + 2, sets), 2)
    if len(frequencies_hz) not in (1, sets):
        frequencies_hz = []
    blocks, start = [], start + 2 + len(centres)
    for index, centre in enumerate(centres):
        limits = numbers_in(path, promised(path, lines, start, 1), 4)[0]
        *counts, is_ragged = numbers_in(path, promised(path, lines, start + 1, 1), 3)[0]
        if min(counts) < 2 or np.any(np.mod(counts, 1)) or np.any(limits[:2] == limits[2:]):
            raise UavlabError(f"{path}, line {lines[start][0]}: a grid of at least two points each way is expected")
        require_within(path, counts[0] * counts[1], "directions")
        rows, cells, start = _rows(path, lines, start + 2, int(counts[0]), int(counts[1]), bool(is_ragged))
        # The limits are about the beam's centre, which is given in steps.
        axes = [
            np.linspace(low, high, int(count)) + shift * (high - low) / (count - 1)
            for low, high, count, shift in zip(limits[:2], limits[2:], counts, centre, strict=True)
        ]
        read = partial(_pattern, path, rows, cells, axes, int(kind), int(components), int(width))
        blocks.append(Block(frequencies_hz[index % len(frequencies_hz)] if frequencies_hz else None, read))
    assume(path, units="a gain, as the field at one watt")
    return blocks


def _frequencies(header: str) -> list[float]:
    """From a list under FREQUENCIES [GHz], or from the one line of older releases."""
    if listed := re.search(r"FREQUENCIES \[([kmg]?hz)\]:([-+.\de\s]*)", header, re.I):
        found = [(each, listed[1]) for each in re.findall(_NUMBER, listed[2], re.I)]
    else:
        line = re.search(r"^FREQUENCY:.*", header, re.I | re.M)
        found = re.findall(rf"({_NUMBER}) *([kmg]?hz)", line[0], re.I) if line else []
    frequencies_hz = [float(number) * SCALES["hz"][unit.lower()] for number, unit in found]
    return frequencies_hz if all(frequencies_hz) else []


def _rows(
    path: Path, lines: Sequence[Line], start: int, columns: int, count: int, is_ragged: bool
) -> tuple[list[Line], np.ndarray, int]:
    """One set's lines, their places in the flat grid, and where the next set starts."""
    if not is_ragged:
        rows = list(promised(path, lines, start, columns, count))
        return rows, np.arange(len(rows)), start + len(rows)
    rows, cells = [], []
    for row in range(count):  # each starts with its first column and its length
        first, length = numbers_in(path, promised(path, lines, start, 1), 2)[0]
        if length and not 1 <= first <= first + length - 1 <= columns:
            raise UavlabError(f"{path}, line {lines[start][0]}: the row does not lie within the grid")
        rows += promised(path, lines, start + 1, length) if length else []
        cells.append(row * columns + int(first) - 1 + np.arange(int(length)))
        start += 1 + int(length)
    return rows, np.concatenate(cells), start


def _pattern(
    path: Path,
    rows: list[Line],
    cells: np.ndarray,
    axes: list[np.ndarray],
    kind: int,
    components: int,
    width: int,
    unstated: Unstated,
) -> Pattern:
    values = numbers_in(path, rows, 2 * width)
    x, y = axes[0][cells % len(axes[0])], axes[1][cells // len(axes[0])]
    if kind == _THETA_PHI:
        return pattern_from_rows(path, y, x, *spherical_components(values, components, x))

    # Ludwig-3 components are smooth through the pole, so those are interpolated.
    if components == 1 and kind != _UV:
        raise UavlabError(f"{path}: on a grid of azimuth and elevation, export linear or circular components")
    phi = np.degrees(np.arctan2(y, x)) if components == 1 else np.zeros(len(x))
    linear = from_ludwig3(*spherical_components(values, components, phi), -phi)
    (xs, columns), (ys, lines) = (np.unique(each, return_inverse=True) for each in (x, y))
    if min(len(xs), len(ys)) < 4:
        raise UavlabError(f"{path}: the grid has too few points to be brought on to theta and phi")
    grids, filled = np.zeros((2, len(xs), len(ys)), complex), np.zeros((len(xs), len(ys)), bool)
    grids[:, columns, lines], filled[columns, lines] = linear, (np.hypot(x, y) <= 1) | (kind != _UV)
    inner = binary_erosion(filled, iterations=4, border_value=1)  # a spline rings beside the empty cells
    splines = [RectBivariateSpline(xs, ys, part) for grid in grids for part in (grid.real, grid.imag)]

    def covers(directions: np.ndarray) -> np.ndarray:
        at_x, at_y = _OTHER_GRIDS[kind](*np.moveaxis(directions, -1, 0))
        inside = (xs[0] - 1e-9 <= at_x) & (at_x <= xs[-1] + 1e-9)
        inside &= (ys[0] - 1e-9 <= at_y) & (at_y <= ys[-1] + 1e-9)
        return inside & inner[np.searchsorted(xs[:-1], at_x), np.searchsorted(ys[:-1], at_y)]

    def field(directions: np.ndarray) -> np.ndarray:
        parts = [each.ev(*_OTHER_GRIDS[kind](*np.moveaxis(directions, -1, 0))) for each in splines]
        theta_deg, phi_deg = spherical_angles(directions)
        e_theta, e_phi = from_ludwig3(parts[0] + 1j * parts[1], parts[2] + 1j * parts[3], phi_deg)
        _, theta_axis, phi_axis = spherical_basis(theta_deg, phi_deg)
        return e_theta[..., None] * theta_axis + e_phi[..., None] * phi_axis

    step = min(np.diff(xs).min(), np.diff(ys).min())
    return resampled(path, field, covers, float(np.degrees(step) if kind == _UV else step))


GRID = PatternFormat("GRASP grid", (".grd",), lambda head: "Field data in grid" in head.text[:1000], _blocks)
