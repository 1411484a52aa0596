"""Small antennas as a few point dipoles that radiate as they do, near and far."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from .dipoles import Dipoles, kernel_scale
from .directions import frame_about, sphere_quadrature
from .pattern import Pattern

_GOOD_FIT = 3e-3
_RADII = (0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.5, 8.0)
"""Radii of the spheres tried for a pattern, in radians."""


def thin_dipole(axis: np.ndarray, length_m: float, wavenumber: float) -> Dipoles:
    """A centre-fed wire with the current sin k(L/2 - |z|), scaled to a moment of one.

    The points are the Gauss nodes for that current taken as a weight, so three hold a half-wave dipole.
    """
    half = wavenumber * length_m / 2
    count = 2 + math.ceil(half / 1.6) if half < np.pi else 3 + math.ceil(half)
    z = np.linspace(-1, 1, 4001)
    current = np.sin(half * (1 - np.abs(z)))
    current /= np.abs(current).sum()
    legendre = np.polynomial.legendre.legvander(z, count - 1)
    weighted = np.abs(current)[:, None] * legendre
    nodes = scipy.linalg.eigvalsh(weighted.T @ (z[:, None] * legendre), weighted.T @ legendre)
    strengths = np.linalg.solve(np.polynomial.legendre.legvander(nodes, count - 1).T, current @ legendre)
    return Dipoles.electric(np.outer(nodes * length_m / 2, axis), np.outer(strengths, axis))


def length_statistics(probe: Dipoles, wavenumber: float) -> tuple[float, float]:
    """The mean and the peak, over all directions, of the square of a probe's effective length."""
    directions, solid_angles = sphere_quadrature(80)
    lengths = probe.far_field(directions, wavenumber) * wavenumber / kernel_scale(wavenumber)
    squares = np.sum(np.abs(lengths) ** 2, axis=1)
    return float(squares @ solid_angles / (4 * np.pi)), float(squares.max())


def dipoles_for_pattern(pattern: Pattern, wavenumber: float, height_m: float | None = None) -> tuple[Dipoles, float]:
    """Dipoles on the smallest sphere about the origin that reproduce a far field, and their relative misfit.

    With `height_m` the origin stands that high above a ground, and the dipoles include their images.
    """
    fitted, misfit = dipoles_for_patterns([pattern], wavenumber, height_m)
    return Dipoles(fitted.positions, fitted.moments[0]), misfit


def dipoles_for_patterns(
    patterns: Sequence[Pattern], wavenumber: float, height_m: float | None
) -> tuple[Dipoles, float]:
    """`dipoles_for_pattern` for several patterns on one grid, which then share the dipoles' positions."""
    pattern = patterns[0]
    rows = np.linspace(0, len(pattern.theta_deg) - 1, min(46, len(pattern.theta_deg))).astype(int)
    columns = np.linspace(0, len(pattern.phi_deg) - 1, min(36, len(pattern.phi_deg))).astype(int)
    directions = pattern.directions[np.ix_(rows, columns)].reshape(-1, 3)
    field = np.stack([each.vectors[np.ix_(rows, columns)].reshape(-1, 3) for each in patterns], 1)
    seen = (directions[:, 2] > -1e-9) | (height_m is None)
    fits = []
    for radius in _RADII:
        fits.append(_fit_on_sphere(directions[seen], field[seen], radius, wavenumber, height_m))
        if fits[-1][1] < _GOOD_FIT:
            return fits[-1]
    best = min(misfit for _, misfit in fits)
    return next(fit for fit in fits if fit[1] < 1.3 * best)  # a larger sphere would only fit noise


def _fit_on_sphere(
    directions: np.ndarray, field: np.ndarray, radius: float, wavenumber: float, height_m: float | None
) -> tuple[Dipoles, float]:
    """A damped least-squares fit, with the dipoles on a Fibonacci lattice."""
    count = math.ceil(0.8 * (radius + 2) ** 2) if radius else 1
    z, angle = 1 - (2 * np.arange(count) + 1) / count, np.pi * (1 + 5**0.5) * np.arange(count)
    outward = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    positions = outward * radius / wavenumber

    def dipoles(moments: np.ndarray) -> Dipoles:
        if height_m is None:
            return Dipoles(positions, moments)
        lift = np.array([0, 0, height_m])
        both = Dipoles(positions + lift, moments).with_images()
        return Dipoles(both.positions - lift, both.moments)

    transverse = frame_about(directions)[:, :2]
    each_moment = dipoles(np.eye(6 * count).reshape(-1, count, 6)).far_field(directions, wavenumber)
    matrix = np.einsum("mdc,dtc->dtm", each_moment, transverse, optimize=True).reshape(-1, 6 * count)
    wanted = np.einsum("dpc,dtc->dtp", field, transverse).reshape(len(matrix), -1)
    gram = matrix.conj().T @ matrix
    damping = 1e-6 * np.trace(gram).real / len(gram) * np.eye(len(gram))
    moments = np.linalg.solve(gram + damping, matrix.conj().T @ wanted)
    misfit = np.linalg.norm(matrix @ moments - wanted) / np.linalg.norm(wanted)
    return dipoles(moments.T.reshape(-1, count, 6)), float(misfit)
