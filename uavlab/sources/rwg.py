"""Rao-Wilton-Glisson functions for electric and magnetic currents (Ciorba 2022, B.34)."""

import numpy as np
import scipy.sparse

from ..geometry.surface import Surface
from .basis import SurfaceBasis, moment_matrix

_QUADRATURE = (3 * np.eye(3) + 1) / 6
"""Barycentric coordinates of three equally weighted points, exact to second order."""


def rwg_basis(surface: Surface, *, ground: bool) -> SurfaceBasis:
    """One electric and one magnetic function across each inner edge.

    Across an edge on the `ground`, electric current flows on into its image, so the edge has half a
    function. The image of a magnetic current opposes it there, and none crosses.
    """
    points = _QUADRATURE @ surface.corners
    plus, minus = surface.side_pairs
    grounded = surface.rim_on_ground if ground else np.empty(0, int)
    inner = np.arange(len(plus))
    electric = _functions(
        surface,
        points,
        np.r_[inner, inner, len(inner) + np.arange(len(grounded))],
        np.r_[plus, minus, grounded],
        np.repeat([1, -1, 1], [len(plus), len(minus), len(grounded)]),
        magnetic=False,
    )
    magnetic = _functions(
        surface, points, np.r_[inner, inner], np.r_[plus, minus], np.repeat([1, -1], len(plus)), magnetic=True
    )
    index = np.arange(3 * len(points))
    density = scipy.sparse.csr_array((1 / surface.areas[index // 3], (index // 3, index)))
    return SurfaceBasis(points.reshape(-1, 3), scipy.sparse.vstack([electric, magnetic], "csr"), surface, density)


def _functions(
    surface: Surface, points: np.ndarray, functions: np.ndarray, sides: np.ndarray, signs: np.ndarray, *, magnetic: bool
) -> scipy.sparse.csr_array:
    """Join halves +-(r - corner) / (2 area), each carrying one unit of current across one of `sides`."""
    triangles, corners = np.divmod(sides, 3)
    areas = surface.areas[triangles, None, None]
    currents = signs[:, None, None] * (points[triangles] - surface.corners[triangles, corners, None]) / (2 * areas)
    norms = np.sqrt(np.bincount(functions, np.sum(currents**2 * areas / 3, axis=(1, 2))))
    moments = currents * areas / 3 / norms[functions, None, None]
    indices = 3 * triangles[:, None] + np.arange(3)
    return moment_matrix(functions[:, None], indices, moments, magnetic, (len(norms), 3 * len(points)))
