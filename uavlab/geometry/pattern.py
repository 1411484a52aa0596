"""A tabulated far field, evaluated in any direction and at a finite range."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

from .dipoles import IMPEDANCE
from .directions import frame_about, spherical_angles, spherical_basis, unit

_SLACK_DEG = 1e-6
_WRAP = 6
"""Rows and columns repeated over a pole and round the seam, so that the spline is smooth there."""


@dataclass(frozen=True)
class Pattern:
    """r exp(+jkr) E on a grid of rising `theta_deg` (0 to 180) and `phi_deg` (at most one turn).

    `e_theta` and `e_phi` have the shape (theta, phi).
    """

    theta_deg: np.ndarray
    phi_deg: np.ndarray
    e_theta: np.ndarray
    e_phi: np.ndarray

    @classmethod
    def from_vectors(cls, theta_deg: np.ndarray, phi_deg: np.ndarray, vectors: np.ndarray) -> "Pattern":
        """The pattern of a Cartesian far field on the grid, (theta, phi, 3). Any radial part is dropped."""
        _, theta, phi = spherical_basis(theta_deg[:, None], phi_deg)
        return cls(theta_deg, phi_deg, np.sum(vectors * theta, -1), np.sum(vectors * phi, -1))

    @cached_property
    def directions(self) -> np.ndarray:
        """The grid's unit vectors, (theta, phi, 3)."""
        return spherical_basis(self.theta_deg[:, None], self.phi_deg)[0]

    @cached_property
    def vectors(self) -> np.ndarray:
        """The field's Cartesian components, (theta, phi, 3). Unlike the spherical ones they are smooth."""
        _, theta, phi = spherical_basis(self.theta_deg[:, None], self.phi_deg)
        return self.e_theta[..., None] * theta + self.e_phi[..., None] * phi

    @property
    def is_full_turn(self) -> bool:
        """Whether phi goes all the way round."""
        return bool(self.phi_deg[0] + 360 - self.phi_deg[-1] <= 1.01 * np.diff(self.phi_deg).max())

    @property
    def power_w(self) -> float:
        """What is radiated within the table's extent."""
        intensity = (np.abs(self.e_theta) ** 2 + np.abs(self.e_phi) ** 2) / (2 * IMPEDANCE)
        theta, phi = np.radians(self.theta_deg), np.radians(self.phi_deg)
        if self.is_full_turn:
            intensity, phi = np.hstack([intensity, intensity[:, :1]]), np.r_[phi, phi[0] + 2 * np.pi]
        return float(np.trapezoid(np.trapezoid(intensity, phi) * np.sin(theta), theta))

    def describe_extent(self) -> str:
        phi = "all phi" if self.is_full_turn else f"phi {self.phi_deg[0]:g} to {self.phi_deg[-1]:g}"
        return f"theta {self.theta_deg[0]:g} to {self.theta_deg[-1]:g} degrees and {phi}"

    def covers(self, vectors: np.ndarray) -> np.ndarray:
        """Whether the table reaches the direction of each of `vectors`."""
        theta, phi = np.moveaxis(self._angles(vectors), -1, 0)
        inside = (theta >= self.theta_deg[0] - _SLACK_DEG) & (theta <= self.theta_deg[-1] + _SLACK_DEG)
        return inside & (self.is_full_turn | (phi <= self.phi_deg[-1] + _SLACK_DEG))

    def far_field(self, vectors: np.ndarray) -> np.ndarray:
        """The Cartesian far field in the direction of `vectors` (..., 3)."""
        return self._far_spline(self._angles(vectors))

    def field_at(self, offsets_m: np.ndarray, wavenumber: float) -> np.ndarray:
        """E at `offsets_m` (..., 3) from the phase reference, to first order in 1 / (k r).

        Each Cartesian component solves the Helmholtz equation, so its far field F fixes the next term:
        E = exp(-jkr) / r [F + j L(F) / (2 k r)], where L is the Laplacian on the sphere. That term
        holds the radial field and the wavefront's curvature.
        """
        angles = self._angles(offsets_m)
        r = np.linalg.norm(offsets_m, axis=-1, keepdims=True)
        series = self._far_spline(angles) + 0.5j * self._laplacian_spline(angles) / (wavenumber * r)
        return np.exp(-1j * wavenumber * r) / r * series

    def fresnel_range(self, wavenumber: float) -> float:
        """The range in metres at which the second term of `field_at` would be as large as the first."""
        second = self._laplacian_spline(self._angles(self.directions))
        return float(np.linalg.norm(second) / max(float(np.linalg.norm(self.vectors)), 1e-300) / (2 * wavenumber))

    def _angles(self, vectors: np.ndarray) -> np.ndarray:
        theta, phi = spherical_angles(vectors)
        start = self.phi_deg[0] - _SLACK_DEG
        return np.stack([theta, start + (phi - start) % 360], -1)

    @cached_property
    def _far_spline(self) -> NdBSpline:
        return self._spline(self.vectors)

    @cached_property
    def _laplacian_spline(self) -> NdBSpline:
        step = np.radians(np.diff(self.theta_deg).mean() / 2)
        tangents = frame_about(self.directions)[..., :2, :]
        around = self.directions[..., None, :] + np.tan(step) * np.concatenate([tangents, -tangents], -2)
        return self._spline(4 * (self.far_field(unit(around)).mean(-2) - self.vectors) / step**2)

    def _spline(self, values: np.ndarray) -> NdBSpline:
        theta, phi = self.theta_deg, self.phi_deg
        if self.is_full_turn:
            wrap = min(_WRAP, len(phi), len(theta) - 1)

            def opposite(rows: np.ndarray) -> np.ndarray:
                closed = np.concatenate([rows[:, -wrap:], rows, rows[:, :wrap]], 1)
                circle = make_interp_spline(np.r_[phi[-wrap:] - 360, phi, phi[:wrap] + 360], closed, axis=1)
                return circle(phi[0] + (phi - phi[0] + 180) % 360)

            if theta[0] < _SLACK_DEG:
                values = np.concatenate([opposite(values[wrap:0:-1]), values])
                theta = np.r_[-theta[wrap:0:-1], theta]
            if theta[-1] > 180 - _SLACK_DEG:
                values = np.concatenate([values, opposite(values[-2 : -2 - wrap : -1])])
                theta = np.r_[theta, 360 - theta[-2 : -2 - wrap : -1]]
            values = np.concatenate([values[:, -wrap:], values, values[:, :wrap]], 1)
            phi = np.r_[phi[-wrap:] - 360, phi, phi[:wrap] + 360]
        return grid_spline(theta, phi, values)


def grid_spline(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> NdBSpline:
    """The cubic spline through `values` (row, column, ...). It takes places (..., 2)."""
    along_columns = make_interp_spline(columns, values, k=min(3, len(columns) - 1), axis=1)
    both = make_interp_spline(rows, along_columns.c, k=min(3, len(rows) - 1), axis=1)
    return NdBSpline((both.t, along_columns.t), both.c, (both.k, along_columns.k))
