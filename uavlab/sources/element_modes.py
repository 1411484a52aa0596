"""The few patterns of current that a station's elements carry, and the operator in terms of them.

All elements are alike, so whichever port is driven, the currents on the others are sums of a few modes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import blas
from scipy.spatial.distance import cdist

from ..geometry.clusters import clusters
from ..geometry.directions import frame_about, sphere_quadrature
from ..kernels.threads import map_items, serial_blas
from ..reporting import Progress, no_progress
from .basis import Basis, point_basis
from .operator import Operator
from .prior import Site, Sources

_FAINTEST = 1e-5
"""The share of an element's radiated power, under its prior, below which a mode is left out."""
_ELECTRIC = np.eye(6)[:3]
_MOST_OWN, _UNUSUAL_SHARE = 16, 0.01
"""The modes that a driven element has besides the shared ones, and the share of ports that are taken to need them."""
_SECOND_POLARISATION = 0.1
"""Its least share of the ports. Anything weaker is how one polarisation's elements differ, or a fault of one."""
_ROWS_AT_ONCE = 512
_last_modes: dict[tuple[float, bytes], "ElementModes"] = {}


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
        across = frame_about(directions)[:, :2].reshape(-1, 3)
        directions, weights = directions.repeat(2, axis=0), np.sqrt(solid_angles).repeat(2)

        def fields_of(basis: Basis) -> np.ndarray:
            return basis.far_fields(directions, across, wavenumber, ground=True) * weights[:, None]

        fields = fields_of(element.basis) * deviations
        powers, mixes = (each[..., ::-1] for each in np.linalg.eigh(fields.conj().T @ fields))
        powers = powers[powers > _FAINTEST * powers.sum()]
        patterns = fields @ mixes[:, : len(powers)] / np.sqrt(powers)
        points = element.basis.points
        at_points = fields_of(point_basis(points, _ELECTRIC)).reshape(len(fields), len(points), -1)
        chosen = _fewest_points(at_points, patterns * np.sqrt(powers / powers.sum()))
        basis = point_basis(points[chosen], _ELECTRIC)
        currents = np.linalg.lstsq(fields_of(basis), patterns, rcond=_FAINTEST)[0]
        root = np.diag(np.sqrt(powers / powers.sum())).astype(complex)
        return cls(basis, currents, root, root, np.zeros((len(powers), 2)))

    @property
    def count(self) -> int:
        return self.currents.shape[1]

    @property
    def shared(self) -> int:
        return len(self.scattered)

    def sharing_fewer(self, needed: np.ndarray, count: int) -> "ElementModes":
        """With the `count` shared modes that hold the most of the covariance `needed`.

        Of the others it keeps those that are needed or plausible the most.
        """
        shared, others = np.hsplit(np.linalg.eigh(needed)[1][:, ::-1], [count])
        root = np.linalg.qr(self.scattered.conj().T @ shared).R.conj().T
        wanted = others.conj().T @ (needed + _UNUSUAL_SHARE * self.plausible @ self.plausible.conj().T) @ others
        turn = np.hstack([shared, others @ np.linalg.eigh(wanted)[1][:, ::-1][:, :_MOST_OWN]])
        plausible, driven = (turn.conj().T @ each for each in (self.plausible, self.driven))
        return ElementModes(self.basis, self.currents @ turn, plausible, root / np.linalg.norm(root), driven)

    def at(self, feet_m: np.ndarray) -> Basis:
        """The functions of elements at `feet_m`, element by element."""
        matrix = scipy.sparse.kron(scipy.sparse.eye_array(len(feet_m)), self.basis.matrix, "csr")
        return Basis((feet_m[:, None] + self.basis.points).reshape(-1, 3), matrix)


def driven_currents(currents: np.ndarray) -> np.ndarray:
    """(mode, 2): the usual ones among the ports' own `currents` (mode, port). Of one polarisation, one is zero."""
    usual, sizes, _ = np.linalg.svd(np.pad(currents, ((0, 0), (0, 1))), full_matrices=False)
    return usual[:, :2] * (sizes[:2] ** 2 > _SECOND_POLARISATION * sizes[0] ** 2)


def modes_of(site: Site) -> ElementModes:
    """Those of the `site`'s elements. They are kept, since a job and its forecast each need them several times."""
    element = site.element(is_whole=True)
    key = site.wavenumber, element.basis.points.tobytes()
    modes = _last_modes.get(key) or ElementModes.of(element, site.wavenumber)
    _last_modes.clear()
    _last_modes[key] = modes
    return modes


def _fewest_points(fields: np.ndarray, wanted: np.ndarray) -> list[int]:
    """Points whose dipoles' `fields` (direction, point, axis) make up the `wanted` ones, whose powers sum to one.

    Each is the one that the earlier ones stand in for the least.
    """
    chosen: list[int] = []
    while np.linalg.norm(wanted) ** 2 > _FAINTEST and len(chosen) < fields.shape[1]:
        chosen.append(int(np.linalg.norm(fields, axis=(0, 2)).argmax()))
        added = scipy.linalg.orth(fields[:, chosen[-1]])
        fields = fields - np.tensordot(added, np.tensordot(added.conj().T, fields, 1), 1)
        wanted = wanted - added @ (added.conj().T @ wanted)
    return chosen


@dataclass(frozen=True)
class ModeFields:
    """What the probes receive from each element's modes.

    Attributes
    ----------
    positions_m
        (row, 3).
    shared
        (row, element x shared mode).
    near, own
        For each element, the rows around it, and the fields (near row, mode) of the modes that are not shared. These
        are weak even on a driven element, and so are taken to be zero further away.
    """

    positions_m: np.ndarray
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
        is_near = cdist(operator.poses.positions_m[:, 0, :2], feet_m[:, :2]) < reach_m
        edges = np.cumsum([0, *is_near.sum(0)])
        joined = np.empty((edges[-1], modes.count - modes.shared), np.complex64)
        slots = (edges[:-1] - 1).astype(np.int32) + np.cumsum(is_near, axis=0, dtype=np.int32)
        operator = replace(operator, basis=modes.at(feet_m), precision="single")

        def fill(start: int) -> None:
            for rows, block in replace(operator, poses=operator.poses[start : start + _ROWS_AT_ONCE]).blocks():
                rows, block = start + rows, block.reshape(-1, len(currents))
                shared[rows] = (block @ currents[:, : modes.shared]).reshape(len(rows), len(feet_m), -1)
                joined[slots[rows][is_near[rows]]] = block[is_near[rows].ravel()] @ currents[:, modes.shared :]

        with serial_blas():
            for done, _ in enumerate(map_items(fill, range(0, count, _ROWS_AT_ONCE))):
                progress("Filling the operator", done * _ROWS_AT_ONCE / count)
        near, own = list(map(np.flatnonzero, is_near.T)), np.split(joined, edges[1:-1])
        return cls(operator.poses.positions_m[:, 0], shared.reshape(count, -1), near, own)

    @cached_property
    def gram(self) -> np.ndarray:
        """The products of the shared modes' fields, summed over the rows."""
        upper = blas.cherk(1.0, self.shared.T).conj()
        return upper + np.triu(upper, 1).conj().T

    @cached_property
    def own_grams(self) -> list[np.ndarray]:
        return [each.conj().T @ each for each in self.own]

    @cached_property
    def crosses(self) -> np.ndarray:
        """(element, own mode, shared mode): the products of their fields, which are summed tile by tile."""
        crosses = np.zeros((len(self.own), self.own[0].shape[1], self.shared.shape[1]), np.complex64)
        tiles = clusters(self.positions_m, 2 * _ROWS_AT_ONCE) if crosses.size else []
        for rows in tiles:
            places = np.full(len(self.shared), -1)
            places[rows] = np.arange(len(rows))
            elements = [each for each, near in enumerate(self.near) if np.any(places[near] >= 0)]
            own = np.zeros((len(rows), len(elements), crosses.shape[1]), np.complex64)
            for column, each in enumerate(elements):
                within = places[self.near[each]]
                own[within[within >= 0], column] = self.own[each][within >= 0].conj()
            for each, products in zip(elements, np.tensordot(own, self.shared[rows], (0, 0)), strict=True):
                crosses[each] += products
        return crosses

    def forward(self, coefficients: np.ndarray, own: np.ndarray, element_of: np.ndarray) -> np.ndarray:
        """(row, port, signal), of the shared modes' `coefficients` (mode, port, signal) and the ports' `own`."""
        flat = coefficients.reshape(len(coefficients), -1).astype(np.complex64)
        signals = (self.shared @ flat).reshape(-1, *coefficients.shape[1:])
        for port, element in enumerate(element_of):
            signals[self.near[element], port] += self.own[element] @ own[:, port].astype(np.complex64)
        return signals
