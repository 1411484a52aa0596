"""Where a station's elements really stand. A few centimetres would double the modes that they have to share.

Without a reference, a phase that varies slowly over the scan tilts each element's pattern as a shift would. Two facts
tell them apart: all elements have much the same pattern, and their neighbours are not misplaced in the same way.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..geometry.directions import unit
from ..kernels.threads import map_items, serial_blas
from .element_modes import ElementModes, driven_currents
from .operator import Operator

_REACH = 1.5
"""In heights of the flight. Further out, the neighbours' ripple outweighs the slope of an element's own phase."""
_DAMPING = 1e-4
"""Against the summed power of an element's modes. It keeps most of the neighbours' field out of the element's own."""
_FEWEST_ROWS = 30
_FURTHEST = 0.25
"""In wavelengths. A port that seems further off is more likely wired to another element, or dead."""
_STEPS = 2
_INDEPENDENT_ROWS = 15
"""Of a port. Coupling bends its pattern smoothly, so more rows do not average that out."""
_BUMP_SPACING, _BUMP_RADIANS = 0.6, 0.4
"""The slow phase is a sum of Gaussian bumps, so many heights of the flight apart, and of about this size."""
_MOST_BUMPS_ACROSS = 20


@dataclass(frozen=True)
class _Element:
    """The `rows` above an element, and the unit vectors `towards` them from its middle.

    `driven` (row, polarisation) are the usual element's fields there, and `values` (row, port) its ports'.
    """

    rows: np.ndarray
    towards: np.ndarray
    driven: np.ndarray
    values: np.ndarray

    def equations(self, shift: np.ndarray, phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curvature and the gradient for some functions `phases` (row, function), at a `shift` in radians."""
        moved = self.driven * np.exp(1j * self.towards[:, :2] @ shift)[:, None]
        curvature, gradient = np.zeros((phases.shape[1],) * 2), np.zeros(phases.shape[1])
        for values in self.values.T:
            has = ~np.isnan(values)
            span = np.linalg.qr(moved[has])[0]
            fitted = span @ (span.conj().T @ values[has])
            slopes = 1j * phases[has] * fitted[:, None]
            slopes -= span @ (span.conj().T @ slopes)
            noise = max(np.linalg.norm(values[has] - fitted) ** 2, 1e-30) / (2 * _INDEPENDENT_ROWS)
            curvature += (slopes.conj().T @ slopes).real / noise
            gradient += (slopes.conj().T @ values[has]).real / noise
        return curvature, gradient

    def shift(self) -> np.ndarray:
        """In radians: what turns the `driven` fields into the `values`."""
        shift = np.zeros(2)
        for _ in range(_STEPS):
            shift += np.linalg.lstsq(*self.equations(shift, self.towards[:, :2]))[0]
        return shift


def fitted_places(
    operator: Operator,
    modes: ElementModes,
    feet_m: np.ndarray,
    element_of: np.ndarray,
    values: np.ndarray,
    *,
    is_unlocked: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The feet (element, 3) from which the ports' `values` (row, port) are most like the elements' usual pattern.

    Also the slow phase (row,) that is left in the values, if the transmitter `is_unlocked`.
    """
    with serial_blas():
        elements = _elements(operator, modes, feet_m, element_of, values)
        shifts = {index: element.shift() for index, element in elements.items()}
    placed = [index for index, shift in shifts.items() if np.linalg.norm(shift) < 2 * np.pi * _FURTHEST]
    radians, phase = np.reshape([shifts[index] for index in placed], (-1, 2)), np.zeros(len(values))
    if is_unlocked and placed:
        used = [elements[index] for index in placed]
        with serial_blas():
            radians, phase = _with_slow_phase(used, radians, _bumps(operator.poses.positions_m[:, 0], used))
    fitted_m = feet_m.copy()
    fitted_m[placed, :2] += radians / operator.wavenumber
    return fitted_m, phase


def _elements(
    operator: Operator, modes: ElementModes, feet_m: np.ndarray, element_of: np.ndarray, values: np.ndarray
) -> dict[int, _Element]:
    """Those that are recorded and flown over, by their index."""
    positions_m, currents = operator.poses.positions_m[:, 0], (modes.currents @ modes.plausible).astype(np.complex64)
    reach_m = _REACH * np.median(positions_m[:, 2])
    near = {each: np.flatnonzero(np.hypot(*(positions_m - feet_m[each]).T[:2]) < reach_m) for each in set(element_of)}
    indices = [each for each, rows in near.items() if len(rows) >= _FEWEST_ROWS]
    if not indices:
        return {}

    def own_fit(index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The modes' fields on the rows above it, its ports' values there, and their coefficients."""
        above = replace(operator, basis=modes.at(feet_m[[index]]), poses=operator.poses[near[index]])
        fields, own = above.matrix() @ currents, values[np.ix_(near[index], element_of == index)]
        gram = (fields.conj().T @ fields).astype(complex)
        gram += _DAMPING * np.trace(gram) * np.eye(len(gram))
        return fields, own, np.linalg.solve(gram, fields.conj().T @ np.nan_to_num(own))

    fits = list(map_items(own_fit, indices))
    driven = driven_currents(modes.plausible @ np.hstack([each[2] for each in fits]))
    driven = np.linalg.solve(modes.plausible, driven[:, driven.any(0)])
    middles_m = feet_m + np.array([0, 0, modes.basis.points[:, 2].mean()])
    return {
        index: _Element(near[index], unit(positions_m[near[index]] - middles_m[index]), fields @ driven, own)
        for index, (fields, own, _) in zip(indices, fits, strict=True)
    }


def _bumps(positions_m: np.ndarray, elements: list[_Element]) -> np.ndarray:
    """(row, bump): smooth functions of the place on the map. Rows above no element take the nearest one's that is."""
    places_m = positions_m[np.unique(np.concatenate([element.rows for element in elements])), :2]
    spacing_m = max(_BUMP_SPACING * np.median(positions_m[:, 2]), np.ptp(places_m, axis=0).max() / _MOST_BUMPS_ACROSS)
    centres_m = spacing_m * np.unique(np.round(places_m / spacing_m), axis=0)
    nearest_m = places_m[KDTree(places_m).query(positions_m[:, :2])[1]]
    return np.exp(-0.5 * (cdist(nearest_m, centres_m) / spacing_m) ** 2)


def _with_slow_phase(elements: list[_Element], shifts: np.ndarray, bumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `shifts` (element, 2) once more, now together with a phase (row,) that is a sum of the `bumps`.

    The usual pattern was found with that phase still in it, so its height is an unknown too.
    """
    # Shifts scatter as the usual one does. One that is far larger is no evidence of a phase.
    squares = np.sum(shifts**2, axis=1)
    variances = (2 * np.median(squares) + squares) / 5 + 1e-12
    precisions = np.r_[np.repeat(1 / variances, 2), 1.0, np.full(bumps.shape[1], _BUMP_RADIANS**-2)]
    curvature, gradient = np.diag(precisions), -precisions * np.r_[shifts.ravel(), np.zeros(1 + bumps.shape[1])]
    for number, (element, shift) in enumerate(zip(elements, shifts, strict=True)):
        above = np.flatnonzero(bumps[element.rows].max(0) > 1e-3)
        columns = np.r_[2 * number, 2 * number + 1, shifts.size, shifts.size + 1 + above]
        equations = element.equations(shift, np.hstack([element.towards, bumps[np.ix_(element.rows, above)]]))
        curvature[np.ix_(columns, columns)] += equations[0]
        gradient[columns] += equations[1]
    step = np.linalg.solve(curvature, gradient)
    return shifts + step[: shifts.size].reshape(-1, 2), bumps @ step[shifts.size + 1 :]
