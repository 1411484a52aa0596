"""The few patterns of current that a station's elements carry, and the operator in terms of them.

All elements are alike, so whichever port is driven, the currents on the others are sums of a few modes.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ..geometry.directions import sphere_quadrature
from ..reporting import Progress, no_progress
from .basis import Basis
from .operator import Operator
from .prior import Sources

_FAINTEST = 1e-5
"""The share of an element's radiated power, under its prior, below which a mode is left out."""


@dataclass(frozen=True)
class ElementModes:
    """Modes of the element whose `basis` has its foot at the origin. Their fields are orthonormal over the sky.

    Covariances are given by their roots R, as R R^H, and have a trace of one.

    Attributes
    ----------
    currents
        (function, mode).
    plausible
        (mode, mode): the root for any element of this size.
    scattered
        (shared, shared): the root for an element that is not driven. It carries only the first, shared, modes.
    driven
        (mode, 2): the usual currents of a driven element, which has up to two polarisations.
    """

    basis: Basis
    currents: np.ndarray
    plausible: np.ndarray
    scattered: np.ndarray
    driven: np.ndarray

    @classmethod
    def of(cls, element: Sources, wavenumber: float) -> "ElementModes":
        """All that the `element` can radiate over a ground, before anything is learned."""
        deviations, reach = np.sqrt(element.profile), wavenumber * np.linalg.norm(element.basis.points, axis=1).max()
        directions, solid_angles = sphere_quadrature(2 * int(reach) + 12, upper_half=True)
        fields = element.basis.dipoles(np.diag(deviations)).far_field(directions, wavenumber, ground=True)
        fields = (fields * np.sqrt(solid_angles)[:, None]).reshape(len(fields), -1)
        powers, mixes = (each[..., ::-1] for each in np.linalg.eigh(fields.conj() @ fields.T))
        powers = powers[powers > _FAINTEST * powers.sum()]
        currents = deviations[:, None] * mixes[:, : len(powers)] / np.sqrt(powers)
        root = np.diag(np.sqrt(powers / powers.sum())).astype(complex)
        return cls(element.basis, currents, root, root, np.zeros((len(powers), 2)))

    @property
    def count(self) -> int:
        return self.currents.shape[1]

    @property
    def shared(self) -> int:
        return len(self.scattered)

    def sharing_fewer(self, needed: np.ndarray, lost_share: float, most: int) -> "ElementModes":
        """With at `most` so many shared modes, which hold all but `lost_share` of the covariance `needed`."""
        covariance = self.scattered @ self.scattered.conj().T
        powers, turn = (each[..., ::-1] for each in np.linalg.eigh(needed))
        kept = turn[:, : min(most, np.sum(np.cumsum(powers[::-1]) > lost_share))]
        root = np.linalg.cholesky(kept.conj().T @ covariance @ kept)
        plausible, driven = (turn.conj().T @ each for each in (self.plausible, self.driven))
        return ElementModes(self.basis, self.currents @ turn, plausible, root / np.linalg.norm(root), driven)

    def at(self, feet_m: np.ndarray) -> Basis:
        """The functions of elements at `feet_m`, element by element."""
        matrix = scipy.sparse.kron(scipy.sparse.eye_array(len(feet_m)), self.basis.matrix, "csr")
        return Basis((feet_m[:, None] + self.basis.points).reshape(-1, 3), matrix)


@dataclass(frozen=True)
class ModeFields:
    """What the probes receive from each element's modes.

    Attributes
    ----------
    shared
        (row, element x shared mode).
    near, own
        For each element, the rows around it, and the fields (near row, mode) of the modes that are not shared. These
        are weak even on a driven element, and so are taken to be zero further away.
    """

    shared: np.ndarray
    near: list[np.ndarray]
    own: list[np.ndarray]

    @classmethod
    def of(
        cls,
        operator: Operator,
        modes: ElementModes,
        feet_m: np.ndarray,
        reach_m: float,
        progress: Progress = no_progress,
    ) -> "ModeFields":
        """At the poses of the `operator`. Rows within `reach_m` of an element, on the map, are near it."""
        currents, count = modes.currents.astype(np.complex64), len(operator.poses)
        shared = np.empty((count, len(feet_m), modes.shared), np.complex64)
        places_m = operator.poses.positions_m[:, 0, :2]
        near = [np.flatnonzero(np.sum((places_m - foot_m[:2]) ** 2, axis=1) < reach_m**2) for foot_m in feet_m]
        is_near, places = np.zeros((count, len(feet_m)), bool), np.cumsum([0, *map(len, near)])
        for element, rows in enumerate(near):
            is_near[rows, element] = True
        joined = np.empty((places[-1], modes.count - modes.shared), np.complex64)
        slots = places[:-1] + np.cumsum(is_near, axis=0, dtype=np.int32) - 1
        for rows, block in replace(operator, basis=modes.at(feet_m), precision="single").blocks():
            block = block.reshape(-1, len(currents))
            shared[rows] = (block @ currents[:, : modes.shared]).reshape(len(rows), len(feet_m), -1)
            joined[slots[rows][is_near[rows]]] = block[is_near[rows].ravel()] @ currents[:, modes.shared :]
            progress("Filling the operator", (rows[-1] + 1) / count)
        return cls(shared.reshape(count, -1), near, np.split(joined, places[1:-1]))

    def forward(self, coefficients: np.ndarray, own: np.ndarray, element_of: np.ndarray) -> np.ndarray:
        """(row, port, signal), of the shared modes' `coefficients` (mode, port, signal) and the ports' `own`."""
        flat = coefficients.reshape(len(coefficients), -1).astype(np.complex64)
        signals = (self.shared @ flat).reshape(-1, *coefficients.shape[1:])
        for port, element in enumerate(element_of):
            signals[self.near[element], port] += self.own[element] @ own[:, port].astype(np.complex64)
        return signals
