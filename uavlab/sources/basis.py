"""Bases for the currents on an enclosure, and the lean default among them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..geometry.clusters import clusters
from ..geometry.dipoles import MIRROR, MIRRORED_MOMENT, Dipoles
from ..geometry.directions import frame_about
from ..geometry.surface import Surface

PATCH = 1500
"""The most functions in a patch. A factorisation of so many takes a fraction of a second."""


@dataclass(frozen=True)
class Basis:
    """Functions that each consist of a few point dipoles.

    `matrix` (function, 6 x point) is real, and holds the moments that a function gives to `points`.
    """

    points: np.ndarray
    matrix: scipy.sparse.csr_array

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @property
    def point_indices(self) -> np.ndarray:
        """The index of each function's first point."""
        return self.matrix.indices[self.matrix.indptr[:-1]] // 6

    @property
    def centres(self) -> np.ndarray:
        """A point of each function, (function, 3)."""
        return self.points[self.point_indices]

    def patches(self) -> list[np.ndarray]:
        """The functions, in compact groups."""
        return clusters(self.centres, PATCH)

    def subset(self, functions: np.ndarray | slice) -> "Basis":
        """Some of the functions, with only the points that they use."""
        matrix = self.matrix[functions]
        used = np.unique(matrix.indices // 6)
        return Basis(self.points[used], matrix[:, (6 * used[:, None] + np.arange(6)).ravel()])

    def dipoles(self, coefficients: np.ndarray) -> Dipoles:
        """The dipoles, (port, point, 6), of `coefficients` (function, port)."""
        return Dipoles(self.points, (self.matrix.T @ coefficients).T.reshape(-1, len(self.points), 6))

    def far_fields(
        self, directions: np.ndarray, polarisations: np.ndarray, wavenumber: float, *, ground: bool
    ) -> np.ndarray:
        """(direction, function): each function's far field along that direction's polarisation, but for a constant."""
        waves = np.hstack([polarisations, np.cross(directions, polarisations)])
        fields = np.zeros((self.size, len(directions)), complex)
        for points, seen in [(self.points, waves), (self.points * MIRROR, waves * MIRRORED_MOMENT)][: 1 + ground]:
            phases = np.exp(1j * wavenumber * points @ directions.T)
            for moment in range(6):
                fields += (self.matrix[:, moment::6] @ phases) * seen[:, moment]
        return fields.T


@dataclass(frozen=True)
class SurfaceBasis(Basis):
    """Currents on `surface`. Each function has unit norm, so damping the coefficients damps the currents.

    `density` (triangle, point) turns the points' moments into each triangle's mean current density.
    """

    surface: Surface
    density: scipy.sparse.csr_array


def moment_matrix(
    functions: np.ndarray, points: np.ndarray, moments: np.ndarray, magnetic: bool, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """Rows of a basis, for `shape` (functions, points): each of `functions` gives a moment to a point."""
    rows, columns = np.broadcast_arrays(functions[..., None], 6 * points[..., None] + 3 * magnetic + np.arange(3))
    large = np.abs(moments) > 1e-12 * np.abs(moments).max()
    return scipy.sparse.csr_array((moments[large], (rows[large], columns[large])), (shape[0], 6 * shape[1]))


def point_basis(points: np.ndarray, moments: np.ndarray) -> Basis:
    """The same real `moments` (moment, 6) at every point, point by point."""
    matrix = scipy.sparse.kron(scipy.sparse.eye_array(len(points)), scipy.sparse.csr_array(moments), "csr")
    matrix.eliminate_zeros()
    return Basis(points, matrix)


def dipole_basis(surface: Surface, spacing_m: float) -> SurfaceBasis:
    """Two electric and two magnetic tangential dipoles at each vertex, or at fewer on a needlessly fine mesh."""
    corners = surface.triangles.ravel()
    kept, owner = np.arange(len(surface.vertices)), np.arange(len(surface.vertices))
    if len(kept) > 2 * surface.areas.sum() / spacing_m**2:
        cells = np.floor((surface.vertices - surface.vertices.min(0)) / (0.8 * spacing_m))
        owner = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
        middles = np.column_stack([np.bincount(owner, axis) / np.bincount(owner) for axis in surface.vertices.T])
        nearest_first = np.argsort(np.linalg.norm(surface.vertices - middles[owner], axis=1))
        kept = nearest_first[np.unique(owner[nearest_first], return_index=True)[1]]

    areas = np.bincount(owner[corners], np.repeat(surface.areas / 3, 3))
    tangents = frame_about(surface.vertex_normals[kept])[:, :2] * np.sqrt(areas)[:, None, None]
    count = len(kept)
    functions, points = np.arange(2 * count).reshape(count, 2), np.arange(count)[:, None]
    halves = [moment_matrix(functions, points, tangents, kind, (2 * count, count)) for kind in (False, True)]
    density = scipy.sparse.csr_array((1 / (3 * areas[owner[corners]]), (np.arange(len(corners)) // 3, owner[corners])))
    return SurfaceBasis(surface.vertices[kept], scipy.sparse.vstack(halves, "csr"), surface, density)
