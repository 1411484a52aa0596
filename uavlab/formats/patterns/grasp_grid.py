"""GRASP's far fields on a grid, `.grd`, whose squared magnitude is a gain."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_erosion

from ...geometry.directions import spherical_angles, spherical_basis
from ...geometry.pattern import Pattern, grid_spline
from ...reporting import UavlabError
from ..assumptions import assume
from ..files import read_text
from ..limits import require_within
from ..units import SCALES
from .block import Block, Line, PatternFormat, Unstated, numbered_lines, numbers_in, promised
from .grasp import refuse_near_field, spherical_components
from .grid import pattern_from_rows, resampled

_THETA_PHI, _UV, _TRUE_VIEW = 7, 1, 5
_AZIMUTH_ELEVATION = {4: (-1, False), 6: (-1, True), 9: (1, False), 10: (1, True)}
"""By IGRID: the sign of x at a positive azimuth, and whether the grid's poles are on the x axis, and not on y."""
_SLACK = 1e-7
"""In degrees or direction cosines: the rounding of a grid's limits."""
_NUMBER = r"\d+\.?\d*(?:e[-+]?\d{1,2})?"


def _blocks(path: Path) -> list[Block]:
    lines = numbered_lines(read_text(path))
    start = next((index + 1 for index, (_, line) in enumerate(lines) if line.startswith("++++")), None)
    if start is None:
        raise UavlabError(f"{path}: this is not a GRASP grid, or it is cut off: no line of ++++ ends its header")
    frequencies_hz = _frequencies("\n".join(line for _, line in lines[: start - 1]))
    sets, components, width, kind = numbers_in(path, promised(path, lines, start + 1, 1), 4)[0]
    refuse_near_field(path, width)
    if components not in (1, 2, 3) or width != 2 or kind not in (_THETA_PHI, _UV, _TRUE_VIEW, *_AZIMUTH_ELEVATION):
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
        read = partial(_pattern, path, rows, cells, axes, int(kind), int(components))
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


def _directions(kind: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The unit vectors (..., 3) at a grid's places."""
    if kind == _THETA_PHI:
        return spherical_basis(y, x)[0]
    if kind == _UV:
        return np.stack([x, y, np.sqrt(np.maximum(1 - x**2 - y**2, 0))], -1)
    if kind == _TRUE_VIEW:
        return spherical_basis(np.hypot(x, y), np.degrees(np.arctan2(y, -x)))[0]
    sign, has_poles_on_x = _AZIMUTH_ELEVATION[kind]
    (cos_x, cos_y), (sin_x, sin_y) = np.cos(np.radians([x, y])), np.sin(np.radians([x, y]))
    across = [sign * sin_x, cos_x * sin_y] if has_poles_on_x else [sign * sin_x * cos_y, sin_y]
    return np.stack([*across, cos_x * cos_y], -1)


def _places(kind: int, directions: np.ndarray, first_x: float, first_y: float) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `_directions`. An angle that goes all round is taken from the grid's first one on."""
    x, y, z = np.moveaxis(directions, -1, 0)
    if kind == _UV:
        return np.where(z >= 0, x, np.inf), y
    if kind == _TRUE_VIEW:
        theta_deg, phi_deg = spherical_angles(directions)
        return -theta_deg * np.cos(np.radians(phi_deg)), theta_deg * np.sin(np.radians(phi_deg))

    def round_from(first_deg: float, sine: np.ndarray) -> np.ndarray:
        return first_deg - _SLACK + (np.degrees(np.arctan2(sine, z)) - first_deg + _SLACK) % 360

    sign, has_poles_on_x = _AZIMUTH_ELEVATION[kind]
    if has_poles_on_x:
        return np.degrees(np.arcsin(sign * x)), round_from(first_y, y)
    return round_from(first_x, sign * x), np.degrees(np.arcsin(y))


def _vectors(values: np.ndarray, x: np.ndarray, y: np.ndarray, kind: int, components: int) -> np.ndarray:
    """The Cartesian field of each row. Unlike a cut's, its components are on the axes of its actual direction.

    At a pole, GRASP's rounding decides the phi of those axes: 0 or the column's own on a theta-phi grid, and a
    multiple of 45 degrees on the others. The field beside the pole tells which it was.
    """

    def field(rows: np.ndarray, theta_deg: np.ndarray, phi_deg: np.ndarray) -> np.ndarray:
        e_theta, e_phi = spherical_components(rows, components, phi_deg)
        _, theta_axis, phi_axis = spherical_basis(theta_deg, phi_deg)
        return e_theta[:, None] * theta_axis + e_phi[:, None] * phi_axis

    theta_deg, phi_deg = spherical_angles(_directions(kind, x, y))
    if kind == _THETA_PHI:  # a direction has lost its phi at theta 0
        phi_deg = np.where(theta_deg == 0, x, phi_deg)
    vectors = field(values, theta_deg, phi_deg)
    for from_pole_deg in (theta_deg, 180 - theta_deg):
        at_pole = from_pole_deg < _SLACK
        if not at_pole.any() or at_pole.all():
            continue
        beside = ~at_pole & (from_pole_deg < 1.5 * from_pole_deg[~at_pole].min())
        row = np.flatnonzero(at_pole)[np.cos(np.radians(phi_deg[at_pole])).argmax()]
        trials_deg = np.r_[phi_deg[row], 0 if kind == _THETA_PHI else np.arange(0, 360, 45)]
        trials = field(values[[row]], theta_deg[row], trials_deg)
        vectors[at_pole] = trials[np.linalg.norm(trials - vectors[beside].mean(0), axis=1).argmin()]
    return vectors


def _pattern(
    path: Path,
    rows: list[Line],
    cells: np.ndarray,
    axes: list[np.ndarray],
    kind: int,
    components: int,
    unstated: Unstated,
) -> Pattern:
    x, y = axes[0][cells % len(axes[0])], axes[1][cells // len(axes[0])]
    vectors = _vectors(numbers_in(path, rows, 4), x, y, kind, components)
    if kind == _THETA_PHI:
        return pattern_from_rows(path, y, x, *(np.sum(vectors * axis, -1) for axis in spherical_basis(y, x)[1:]))

    (xs, columns), (ys, lines) = (np.unique(each, return_inverse=True) for each in (x, y))
    if min(len(xs), len(ys)) < 4:
        raise UavlabError(f"{path}: the grid has too few points to be brought on to theta and phi")
    grid, filled = np.zeros((len(xs), len(ys), 3), complex), np.zeros((len(xs), len(ys)), bool)
    grid[columns, lines], filled[columns, lines] = vectors, (np.hypot(x, y) <= 1) | (kind != _UV)
    inner = binary_erosion(filled, iterations=4, border_value=1)  # a spline rings beside the empty cells
    spline = grid_spline(xs, ys, grid)

    def covers(directions: np.ndarray) -> np.ndarray:
        at_x, at_y = _places(kind, directions, xs[0], ys[0])
        inside = (xs[0] - _SLACK <= at_x) & (at_x <= xs[-1] + _SLACK)
        inside &= (ys[0] - _SLACK <= at_y) & (at_y <= ys[-1] + _SLACK)
        return inside & inner[np.searchsorted(xs[:-1], at_x), np.searchsorted(ys[:-1], at_y)]

    def field(directions: np.ndarray) -> np.ndarray:
        return spline(np.stack(_places(kind, directions, xs[0], ys[0]), -1))

    step = min(np.diff(xs).min(), np.diff(ys).min())
    return resampled(path, field, covers, float(np.degrees(step) if kind == _UV else step))


GRID = PatternFormat("GRASP grid", (".grd",), lambda head: "Field data in grid" in head.text[:1000], _blocks)
