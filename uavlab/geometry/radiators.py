"""Small antennas as a few point dipoles that radiate as they do, near and far."""

import math

import numpy as np
import scipy.linalg

from ..reporting import warn
from .dipoles import Dipoles
from .directions import frame_about
from .pattern import Pattern

_GOOD_FIT = 3e-3
_POOR_FIT = 0.05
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


def dipoles_for_pattern(pattern: Pattern, wavenumber: float) -> Dipoles:
    """Dipoles on the smallest sphere about the origin that reproduces a far field."""
    rows = np.linspace(0, len(pattern.theta_deg) - 1, min(37, len(pattern.theta_deg))).astype(int)
    columns = np.linspace(0, len(pattern.phi_deg) - 1, min(48, len(pattern.phi_deg))).astype(int)
    directions = pattern.directions[np.ix_(rows, columns)].reshape(-1, 3)
    field = pattern.vectors[np.ix_(rows, columns)].reshape(-1, 3)
    if np.linalg.eigvalsh(np.cov(directions.T))[0] < 0.05:
        raise ValueError(f"the pattern is cut off: it covers {pattern.describe_extent()}, under a hemisphere")

    fits = []
    for radius in _RADII:
        fits.append(_fit_on_sphere(directions, field, radius, wavenumber))
        if fits[-1][0] < _GOOD_FIT:
            return fits[-1][1]
    best = min(error for error, _ in fits)
    if best > 4 * _POOR_FIT:
        raise ValueError("no source within 1.3 wavelengths of the phase centre radiates this pattern")
    if best > _POOR_FIT:
        warn(f"A probe's pattern is reproduced only to {20 * np.log10(best):.0f} dB: it is noisy, or off centre")
    return next(dipoles for error, dipoles in fits if error < 1.3 * best)  # larger spheres would fit noise


def _fit_on_sphere(
    directions: np.ndarray, field: np.ndarray, radius: float, wavenumber: float
) -> tuple[float, Dipoles]:
    """The relative misfit of the best dipoles on a Fibonacci sphere, and those dipoles."""
    count = math.ceil(0.8 * (radius + 2) ** 2) if radius else 1
    z, angle = 1 - (2 * np.arange(count) + 1) / count, np.pi * (1 + 5**0.5) * np.arange(count)
    outward = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    positions = outward * radius / wavenumber
    transverse = frame_about(directions)[:, :2]
    at_origin = Dipoles(np.zeros((1, 3)), np.eye(6)[:, None]).far_field(directions, wavenumber)
    shifts = np.exp(1j * wavenumber * directions @ positions.T)
    matrix = np.einsum("mdc,dtc,dp->dtpm", at_origin, transverse, shifts, optimize=True).reshape(-1, 6 * count)
    wanted = np.einsum("dc,dtc->dt", field, transverse).ravel()
    gram = matrix.conj().T @ matrix
    damping = 1e-6 * np.trace(gram).real / len(gram) * np.eye(len(gram))
    moments = np.linalg.solve(gram + damping, matrix.conj().T @ wanted)
    error = np.linalg.norm(matrix @ moments - wanted) / np.linalg.norm(wanted)
    return float(error), Dipoles(positions, moments.reshape(count, 6))
