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
"""Points handled together. Scratch rows lie a constant stride apart, so LLVM needs no alias checks."""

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


@_kernel
def _add_electric_dipole(scratch: np.ndarray, position: np.ndarray, moment: np.ndarray) -> None:
    """Add one dipole's field to a tile: rows 0-2 hold the points, 3-14 Re and Im of (E, eta H).

    With g = exp(-jr)/r and n the unit vector from the dipole p,
    E = g [(1 - j/r - 1/r^2) p - (1 - 3j/r - 3/r^2) (n.p) n] and eta H = g (1 - j/r) n x p.
    """
    one, three = scratch.dtype.type(1), scratch.dtype.type(3)
    x0, y0, z0 = position[0], position[1], position[2]
    pxr, pyr, pzr = moment[0].real, moment[1].real, moment[2].real
    pxi, pyi, pzi = moment[0].imag, moment[1].imag, moment[2].imag
    for i in range(TILE):
        x, y, z = scratch[i] - x0, scratch[TILE + i] - y0, scratch[2 * TILE + i] - z0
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
        scratch[3 * TILE + i] += ar * pxr - ai * pxi + nr * x
        scratch[4 * TILE + i] += ar * pxi + ai * pxr + ni * x
        scratch[5 * TILE + i] += ar * pyr - ai * pyi + nr * y
        scratch[6 * TILE + i] += ar * pyi + ai * pyr + ni * y
        scratch[7 * TILE + i] += ar * pzr - ai * pzi + nr * z
        scratch[8 * TILE + i] += ar * pzi + ai * pzr + ni * z
        cr, ci = y * pzr - z * pyr, y * pzi - z * pyi
        scratch[9 * TILE + i] += hr * cr - hi * ci
        scratch[10 * TILE + i] += hr * ci + hi * cr
        cr, ci = z * pxr - x * pzr, z * pxi - x * pzi
        scratch[11 * TILE + i] += hr * cr - hi * ci
        scratch[12 * TILE + i] += hr * ci + hi * cr
        cr, ci = x * pyr - y * pxr, x * pyi - y * pxi
        scratch[13 * TILE + i] += hr * cr - hi * ci
        scratch[14 * TILE + i] += hr * ci + hi * cr


@_kernel
def sum_fields(positions: np.ndarray, moments: np.ndarray, points: np.ndarray, out: np.ndarray) -> None:
    """Write to `out` (point, 6) the summed field of dipoles (dipole, 3), (dipole, 6) at `points`."""
    scratch = np.empty(15 * TILE, points.dtype)
    for start in range(0, len(points), TILE):
        count = min(TILE, len(points) - start)
        for axis in range(3):
            for i in range(TILE):
                scratch[axis * TILE + i] = points[start + min(i, count - 1), axis]
        for kind in (0, 3):  # electric moments, then magnetic ones by duality
            found = kind == 0
            for i in range(3 * TILE, 15 * TILE):
                scratch[i] = 0
            for d in range(len(positions)):
                if moments[d, kind] != 0 or moments[d, kind + 1] != 0 or moments[d, kind + 2] != 0:
                    _add_electric_dipole(scratch, positions[d], moments[d, kind : kind + 3])
                    found = True
            if not found:
                continue
            for component in range(6):
                row = (3 + 2 * component) * TILE
                for i in range(count):
                    field = complex(scratch[row + i], scratch[row + TILE + i])
                    if kind == 0:
                        out[start + i, component] = field
                    elif component < 3:
                        out[start + i, component + 3] += field
                    else:
                        out[start + i, component - 3] -= field


@_kernel
def fill_reactions(
    positions: np.ndarray,
    moments: np.ndarray,
    points: np.ndarray,
    starts: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write to `out` (probe, unknown) the field of each probe, summed against each basis function.

    A probe is a group of dipoles, (probe, dipole, 3) and (probe, dipole, 6). The basis is a real sparse
    matrix (`starts`, `indices`, `weights`) over the six field components at each of `points`.
    """
    fields = np.empty((len(points), 6), out.dtype)
    flat = fields.reshape(-1).view(points.dtype)
    for probe in range(len(positions)):
        sum_fields(positions[probe], moments[probe], points, fields)
        for unknown in range(len(starts) - 1):
            real = imag = points.dtype.type(0)
            for entry in range(starts[unknown], starts[unknown + 1]):
                at = np.uintp(2 * indices[entry])
                real += weights[entry] * flat[at]
                imag += weights[entry] * flat[at + np.uintp(1)]
            out[probe, unknown] = complex(real, imag)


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
