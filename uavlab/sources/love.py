"""Love's condition: the currents radiate nothing into the enclosure (Ciorba 2022, B.36-B.40).

Many currents give the same field outside. Those that give none inside are n x H and E x n of the
antenna's own field. The condition T x = 0 is sampled on an inner surface, and joins the damping as
the norm |x|^2 + |gamma T x|^2. Then it holds at every damping level, on the one factorisation.
Both E and H are nulled, so that no resonance of the inner surface escapes.
"""

import numpy as np
import scipy.linalg
from scipy.linalg import blas
from scipy.spatial import KDTree

from ..geometry.dipoles import IMPEDANCE, Dipoles
from ..geometry.directions import frame_about
from ..memory import Cost
from ..reporting import Progress
from ..samples.averaging import ProbePoses
from .basis import SurfaceBasis
from .operator import Operator
from .weakening import Weakening

_STRENGTH = 30.0
"""gamma, with T scaled to the field that a current sheet makes beside itself."""
_TANGENTIAL = {
    name: Dipoles(np.zeros((1, 3)), np.eye(6)[[index]]) for name, index in zip("abcd", (0, 1, 3, 4), strict=True)
}


def inner_poses(basis: SurfaceBasis, depth_m: float, *, ground: bool) -> ProbePoses:
    """Probes of the tangential E and H, `depth_m` behind each vertex that has room for it."""
    normals = basis.surface.vertex_normals
    points = basis.surface.vertices - depth_m * normals
    clear = KDTree(basis.points).query(points)[0] > 0.7 * depth_m
    if ground:
        clear &= points[:, 2] > -1e-3 * depth_m
    if basis.surface.is_closed(by_ground=ground):
        clear[clear] = basis.surface.winding_number(points[clear] + [0, 0, 2e-3 * depth_m]) > 0.5
    rotations = frame_about(normals[clear]).swapaxes(1, 2)
    repeat = len(_TANGENTIAL)
    names = np.repeat(list(_TANGENTIAL), clear.sum())
    return ProbePoses.at(names, np.tile(points[clear], (repeat, 1)), np.tile(rotations, (repeat, 1, 1)))


def cost(rows: int, unknowns: float, vertices: int) -> Cost:
    """Of `love_factor` on a mesh of so many `vertices`, and of applying it to a matrix of so many `rows`."""
    inner_rows = len(_TANGENTIAL) * vertices
    work = 5000.0 * inner_rows * unknowns + unknowns**2 * (8 * inner_rows + 8 * rows + 3 * unknowns)
    return Cost(16.0 * unknowns * (unknowns + max(inner_rows, 2 * rows)), work)


def love_factor(
    basis: SurfaceBasis, weakening: Weakening, inner: ProbePoses, wavenumber: float, *, ground: bool, progress: Progress
) -> np.ndarray:
    """The upper triangle U with |U x|^2 = |x|^2 + |gamma T W x|^2, for the `weakening` W."""
    progress("Imposing Love's condition", 0.0)
    null = weakening.of_operator(Operator(basis, inner, _TANGENTIAL, wavenumber, ground, "double").matrix())
    gamma_squared = _STRENGTH**2 * basis.surface.areas.sum() / len(basis.surface.vertices) / IMPEDANCE**2
    progress("Imposing Love's condition", 0.2)
    norm = blas.zherk(gamma_squared, np.conjugate(null, out=null).T)
    del null
    norm[np.diag_indices_from(norm)] += 1
    progress("Imposing Love's condition", 0.7)
    return scipy.linalg.cholesky(norm, overwrite_a=True, check_finite=False)
