"""A station's ports in self-calibration: sources at each port's own element, and weaker ones at its neighbours.

Each element has a few hundred unknowns, and sees only the rows that pass near it. So the work grows with the number
of elements, and not with its cube.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import blas
from scipy.spatial import KDTree

from ..campaign.schema import Campaign
from ..formats.layout import read_layout
from ..geometry.dipoles import Dipoles
from ..samples.averaging import ProbePoses
from ..sources.basis import Basis, point_basis
from ..sources.operator import Operator
from ..sources.selection import require_enclosure

ELEMENTS_A_ROW = 16
"""Each row is judged by so many elements, the nearest. An array with fewer is no station."""
_NEIGHBOURS = 12
_HORIZONTAL = [0, 1, 3, 4]
_STEP_WAVELENGTHS = 0.3
_MOST_LAYERS = 10
_COUPLING, _OFF_AXIS = 0.1, 0.01
"""The expected power of a source at the nearest neighbour, and of one beside the axis, against one on the axis."""
_ROWS_ALIKE = 10.0
"""About so many rows share each error, and so count as one against the prior."""


@dataclass
class Element:
    """The `ports` (columns of the values) that stand at `place_m`, and their fit to the `rows`.

    Attributes
    ----------
    basis, variances
        The sources, and what is expected of each.
    fitted, residual
        (row, port). Both are zero where a port has no value.
    misfit
        (port,): the residual's power against the signal's. It sets the next fit's damping.
    """

    place_m: np.ndarray
    ports: np.ndarray
    rows: np.ndarray
    basis: Basis
    variances: np.ndarray
    misfit: np.ndarray
    coefficients: np.ndarray = field(init=False)
    fitted: np.ndarray = field(init=False)
    residual: np.ndarray = field(init=False)

    def operator(self, poses: ProbePoses, probes: Mapping[str, Dipoles], wavenumber: float) -> Operator:
        return Operator(self.basis, poses[self.rows], probes, wavenumber, ground=True, precision="single")

    def loosen(self, heights_m: np.ndarray, wavelength_m: float) -> None:
        """Add sources of every direction around the axis, for an element that is wide, uneven or a little displaced."""
        square = (np.indices((3, 3, 1)).reshape(3, -1).T - [1, 1, 0]) * _STEP_WAVELENGTHS * wavelength_m
        points = self.place_m + square[:, None] + heights_m[:, None] * [0, 0, 1]
        added = point_basis(points.reshape(-1, 3), np.eye(6)[:3])
        matrix = scipy.sparse.csr_array(scipy.sparse.block_diag([self.basis.matrix, added.matrix]))
        self.basis = Basis(np.vstack([self.basis.points, added.points]), matrix)
        self.variances = np.r_[self.variances, np.full(added.size, _OFF_AXIS)]

    def fit(self, matrix: np.ndarray, values: np.ndarray) -> None:
        """Fit `values` (row, port), in which NaN marks a gap, by the `matrix` of its `operator`."""
        scales = np.sqrt(self.variances, dtype=np.float32) / np.abs(matrix[::16]).max()
        matrix, present, values = matrix * scales, np.isfinite(values), np.nan_to_num(values)
        gram = blas.cherk(1.0, matrix.T, lower=1).conj().astype(complex)
        projected = (values.conj().T.astype(np.complex64) @ matrix).conj().T
        dampings = _ROWS_ALIKE * np.clip(self.misfit, 1e-3, 1) * gram.trace().real / len(matrix)
        solved = np.empty(projected.shape, np.complex64)
        for port, damping in enumerate(dampings):
            absent = matrix[~present[:, port]].astype(complex)
            normal = gram - absent.conj().T @ absent + damping * np.eye(len(gram))
            solved[:, port] = scipy.linalg.cho_solve(scipy.linalg.cho_factor(normal, lower=True), projected[:, port])
        self.coefficients, self.fitted = solved * scales[:, None], present * (matrix @ solved)
        self.residual = values - self.fitted
        left, whole = (np.sum(np.abs(each) ** 2, axis=0) for each in (self.residual, values))
        self.misfit = np.divide(left, whole, out=np.ones(len(left)), where=whole > 0)


def places_of(campaign: Campaign, ports: list[str] | None = None) -> np.ndarray | None:
    """Where the layout puts each of the `ports` on the ground, or NaN. None if the antenna is no station."""
    if not (
        campaign.antenna.layout and campaign.has_ground and require_enclosure(campaign).shape in ("box", "cylinder")
    ):
        return None
    layout = read_layout(campaign.antenna.layout)["position_m"]
    places_m = np.round((layout if ports is None else layout.reindex(port=ports)).values * [1, 1, 0], 2)
    return places_m if len(np.unique(places_m[np.isfinite(places_m).all(1)], axis=0)) >= ELEMENTS_A_ROW else None


def source_heights(campaign: Campaign, wavelength_m: float) -> np.ndarray:
    """Of the layers of sources, which fill the enclosure's height."""
    low, high = (max(float(corner[2]), 0.0) for corner in require_enclosure(campaign).bounds())
    layers = int(np.clip(np.ceil((high - low) / wavelength_m / _STEP_WAVELENGTHS), 2, _MOST_LAYERS))
    return np.linspace(low, high, 2 * layers + 1)[1::2]


def elements_of(places_m: np.ndarray, track_m: np.ndarray, heights_m: np.ndarray) -> list[Element]:
    """Those under the rows at `track_m`, for ports at `places_m`. Their own sources are horizontal, on their axes.

    Such an element looks the same after half a turn, so its pattern cannot take up a slope of the phase.
    """
    feet_m = np.unique(places_m[np.isfinite(places_m).all(1)], axis=0)
    tree, column = KDTree(feet_m), heights_m[:, None] * [0, 0, 1]
    near_rows, elements = tree.query(track_m, ELEMENTS_A_ROW)[1], []
    for number, foot_m in enumerate(feet_m):
        if not len(rows := np.flatnonzero((near_rows == number).any(1))):
            continue
        distances_m, near = tree.query(foot_m, _NEIGHBOURS + 1)
        basis = point_basis((feet_m[near, None] + column).reshape(-1, 3), np.eye(6)[_HORIZONTAL])
        variances = np.r_[1, _COUPLING * (distances_m[1] / distances_m[1:]) ** 2].repeat(basis.size // len(near))
        ports = np.flatnonzero((places_m == foot_m).all(1))
        elements.append(Element(foot_m, ports, rows, basis, variances, np.zeros(len(ports))))
    return elements
