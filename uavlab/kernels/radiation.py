"""Fields of electric and magnetic point dipoles in free space, for exp(+jwt).

The loops take lengths in radians (multiplied by the wavenumber k) and leave out the factor
-j eta k^2 / (4 pi). A moment is six complex numbers, (I l, K l / eta), and so is a field, (E, eta H).
In these units duality is a swap and a sign.

Every loop works in the precision of its arrays, float32 or float64. They all live in this one file
because numba's cache does not notice a change in another.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from . import compiler

TILE = 128
"""Points handled together. The rows of a tile lie a constant stride apart, so LLVM needs no alias checks."""
_ELECTRIC, _MAGNETIC, _ROWS = 3, 9, 15
"""A tile's rows: x, y and z of its points, then Re and Im of each component of E, and then those of eta H."""

_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"nnan", "ninf", "nsz", "arcp", "contract", "afn"}}
_kernel = compiler(**_OPTIONS)


def _cos_sin(angle: Any) -> tuple[Any, Any]:
    """Cosine and sine. Compiled code gets a branch-free polynomial, which vectorises as libm does not."""
    return math.cos(angle), math.sin(angle)


@overload(_cos_sin, jit_options={"forceinline": True, **_OPTIONS})
def _cos_sin_polynomial(angle):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    real, terms = (np.float32, 6) if angle == numba.float32 else (np.float64, 10)
    cosine = tuple(real((-1) ** n / math.factorial(2 * n)) for n in reversed(range(terms + 1)))
    sine = tuple(real((-1) ** n / math.factorial(2 * n + 1)) for n in reversed(range(terms + 1)))
    per_turn, half, pi = real(0.5 / math.pi), real(0.5), real(math.pi)

    def evaluate(angle):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        turns = angle * per_turn
        x = (turns - np.floor(turns + half)) * pi  # half the angle, within a quarter turn of zero
        c, s = cosine[0], sine[0]
        for n in range(1, terms + 1):
            c = c * (x * x) + cosine[n]
            s = s * (x * x) + sine[n]
        s *= x
        return c * c - s * s, (c + c) * s

    return evaluate


@compiler(forceinline=True, **_OPTIONS)
def _add_dipole(tile: np.ndarray, position: np.ndarray, moment: np.ndarray, like: int, curl: int) -> None:
    """Add one dipole's field of its own kind to a tile's rows from `like`, and the other from `curl`, if not 0.

    With g = exp(-jr)/r and n the unit vector from an electric dipole p,
    E = g [(1 - j/r - 1/r^2) p - (1 - 3j/r - 3/r^2) (n.p) n] and eta H = g (1 - j/r) n x p.
    """
    one, three = tile.dtype.type(1), tile.dtype.type(3)
    sign = one if like == _ELECTRIC else -one
    x0, y0, z0 = position[0], position[1], position[2]
    pxr, pyr, pzr = moment[0].real, moment[1].real, moment[2].real
    pxi, pyi, pzi = moment[0].imag, moment[1].imag, moment[2].imag
    for i in range(TILE):
        x, y, z = tile[i] - x0, tile[TILE + i] - y0, tile[2 * TILE + i] - z0
        r = np.sqrt(x * x + y * y + z * z)
        u = one / r
        x, y, z = x * u, y * u, z * u
        cos, sin = _cos_sin(r)
        gr, gi = cos * u, -sin * u
        hr, hi = gr + gi * u, gi - gr * u
        ar, ai = hr - gr * u * u, hi - gi * u * u
        br, bi = gr + gr - three * ar, gi + gi - three * ai
        dr, di = x * pxr + y * pyr + z * pzr, x * pxi + y * pyi + z * pzi
        nr, ni = br * dr - bi * di, br * di + bi * dr
        tile[like * TILE + i] += ar * pxr - ai * pxi + nr * x
        tile[(like + 1) * TILE + i] += ar * pxi + ai * pxr + ni * x
        tile[(like + 2) * TILE + i] += ar * pyr - ai * pyi + nr * y
        tile[(like + 3) * TILE + i] += ar * pyi + ai * pyr + ni * y
        tile[(like + 4) * TILE + i] += ar * pzr - ai * pzi + nr * z
        tile[(like + 5) * TILE + i] += ar * pzi + ai * pzr + ni * z
        if curl:
            hr, hi = sign * hr, sign * hi
            cr, ci = y * pzr - z * pyr, y * pzi - z * pyi
            tile[curl * TILE + i] += hr * cr - hi * ci
            tile[(curl + 1) * TILE + i] += hr * ci + hi * cr
            cr, ci = z * pxr - x * pzr, z * pxi - x * pzi
            tile[(curl + 2) * TILE + i] += hr * cr - hi * ci
            tile[(curl + 3) * TILE + i] += hr * ci + hi * cr
            cr, ci = x * pyr - y * pxr, x * pyi - y * pxi
            tile[(curl + 4) * TILE + i] += hr * cr - hi * ci
            tile[(curl + 5) * TILE + i] += hr * ci + hi * cr


@_kernel
def _radiate(tile: np.ndarray, positions: np.ndarray, moments: np.ndarray, needs_magnetic: bool) -> None:
    """Write to a tile the summed field of dipoles (dipole, 3), (dipole, 6)."""
    for i in range(_ELECTRIC * TILE, (_ROWS if needs_magnetic else _MAGNETIC) * TILE):
        tile[i] = 0
    for d in range(len(positions)):
        if moments[d, 0] != 0 or moments[d, 1] != 0 or moments[d, 2] != 0:
            if needs_magnetic:
                _add_dipole(tile, positions[d], moments[d, :3], _ELECTRIC, _MAGNETIC)
            else:
                _add_dipole(tile, positions[d], moments[d, :3], _ELECTRIC, 0)
        if moments[d, 3] != 0 or moments[d, 4] != 0 or moments[d, 5] != 0:
            _add_dipole(tile, positions[d], moments[d, 3:], _MAGNETIC, _ELECTRIC)


@_kernel
def _as_tiles(points: np.ndarray) -> np.ndarray:
    """(tile, row x place). The last point fills up the last tile."""
    tiles = np.zeros(((len(points) + TILE - 1) // TILE, _ROWS * TILE), points.dtype)
    for index in range(len(tiles) * TILE):
        for axis in range(3):
            tiles[index // TILE, axis * TILE + index % TILE] = points[min(index, len(points) - 1), axis]
    return tiles


@_kernel
def sum_fields(positions: np.ndarray, moments: np.ndarray, points: np.ndarray, out: np.ndarray) -> None:
    """Write to `out` (point, 6) the summed field of dipoles (dipole, 3), (dipole, 6) at `points`."""
    for start in range(0, len(points), TILE):
        tile = _as_tiles(points[start : start + TILE])[0]
        _radiate(tile, positions, moments, True)
        for component in range(6):
            row = (_ELECTRIC + 2 * component) * TILE
            for i in range(min(TILE, len(points) - start)):
                out[start + i, component] = complex(tile[row + i], tile[row + TILE + i])


def places_in_tiles(components: np.ndarray) -> np.ndarray:
    """Where the real parts of `components` lie, which are numbered six to a point."""
    point, component = np.divmod(components, 6)
    return ((point // TILE * _ROWS + _ELECTRIC + 2 * component) * TILE + point % TILE).astype(np.uint32)


@_kernel
def fill_reactions(
    positions: np.ndarray,
    moments: np.ndarray,
    points: np.ndarray,
    starts: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    needs_magnetic: bool,
    out: np.ndarray,
) -> None:
    """Write to `out` (probe, unknown) the field of each probe, summed against each basis function.

    A probe is a group of dipoles, (probe, dipole, 3) and (probe, dipole, 6). The basis is a real sparse
    matrix (`starts`, `places`, `weights`) over the field components at the `points`, by their `places_in_tiles`.
    """
    tiles = _as_tiles(points)
    flat, to_imaginary = tiles.reshape(-1), np.uint32(TILE)
    is_one_each = len(places) == len(starts) - 1 and np.all(starts[1:] > starts[:-1])
    for probe in range(len(positions)):
        for tile in range(len(tiles)):  # numba's iterator would hide that a tile is contiguous
            _radiate(tiles[tile], positions[probe], moments[probe], needs_magnetic)
        row = out[probe]
        if is_one_each:
            for entry in range(len(places)):
                weight, place = weights[entry], places[entry]
                row[entry] = complex(weight * flat[place], weight * flat[place + to_imaginary])
            continue
        for unknown in range(len(starts) - 1):
            real = imag = points.dtype.type(0)
            for entry in range(starts[unknown], starts[unknown + 1]):
                real += weights[entry] * flat[places[entry]]
                imag += weights[entry] * flat[places[entry] + to_imaginary]
            row[unknown] = complex(real, imag)


@_kernel
def fill_phase_factors(directions: np.ndarray, coordinates: np.ndarray, out: np.ndarray) -> None:
    """Write to `out` (direction, point) exp(+j n.r), for unit vectors n and `coordinates` (3, point)."""
    x, y, z = coordinates[0], coordinates[1], coordinates[2]
    for d in range(len(directions)):
        nx, ny, nz = directions[d, 0], directions[d, 1], directions[d, 2]
        row = out[d]
        for i in range(len(x)):
            cos, sin = _cos_sin(nx * x[i] + ny * y[i] + nz * z[i])
            row[i] = complex(cos, sin)
