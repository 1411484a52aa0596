"""Where a station's elements really stand. A few centimetres would double the modes that they have to share."""

from dataclasses import replace

import numpy as np

from ..geometry.directions import unit
from ..kernels.threads import map_items, serial_blas
from .element_modes import ElementModes, driven_currents
from .operator import Operator

_REACH = 1.3
"""In heights of the flight. Further out, the neighbours' ripple outweighs the slope of an element's own phase."""
_DAMPING = 1e-4
"""Against the summed power of an element's modes. It keeps most of the neighbours' field out of the element's own."""
_FEWEST_ROWS = 30
_FURTHEST = 0.25
"""In wavelengths. A port that seems further off is more likely wired to another element, or dead."""
_STEPS = 2


def fitted_feet(
    operator: Operator, modes: ElementModes, feet_m: np.ndarray, element_of: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """(element, 3): the feet from which the ports' `values` (row, port) are most like the elements' usual pattern."""
    positions_m, currents = operator.poses.positions_m[:, 0], (modes.currents @ modes.plausible).astype(np.complex64)
    reach_m = _REACH * np.median(positions_m[:, 2])
    near = {each: np.flatnonzero(np.hypot(*(positions_m - feet_m[each]).T[:2]) < reach_m) for each in set(element_of)}
    elements = [each for each, rows in near.items() if len(rows) >= _FEWEST_ROWS]
    if not elements:
        return feet_m

    def own_fit(element: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The modes' fields on the rows above it, its ports' values there, and their coefficients."""
        above = replace(operator, basis=modes.at(feet_m[[element]]), poses=operator.poses[near[element]])
        fields, own = above.matrix() @ currents, values[np.ix_(near[element], element_of == element)]
        gram = (fields.conj().T @ fields).astype(complex)
        gram += _DAMPING * np.trace(gram) * np.eye(len(gram))
        return fields, own, np.linalg.solve(gram, fields.conj().T @ np.nan_to_num(own))

    with serial_blas():
        fits = list(map_items(own_fit, elements))
    driven = driven_currents(modes.plausible @ np.hstack([each[2] for each in fits]))
    driven = np.linalg.solve(modes.plausible, driven[:, driven.any(0)])
    fitted_m, height_m = feet_m.copy(), modes.basis.points[:, 2].mean()
    for element, (fields, own, _) in zip(elements, fits, strict=True):
        towards = unit(positions_m[near[element]] - feet_m[element] - [0, 0, height_m])[:, :2]
        shift = _shift(fields @ driven, own, towards)
        if np.linalg.norm(shift) < 2 * np.pi * _FURTHEST:
            fitted_m[element, :2] += shift / operator.wavenumber
    return fitted_m


def _shift(driven: np.ndarray, values: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """In radians: the shift that turns the `driven` fields (row, polarisation) into the `values` (row, port)."""
    shift = np.zeros(2)
    for _ in range(_STEPS):
        moved, curvature, gradient = driven * np.exp(1j * towards @ shift)[:, None], np.zeros((2, 2)), np.zeros(2)
        for own in values.T:
            has = ~np.isnan(own)
            span = np.linalg.qr(moved[has])[0]
            fitted = span @ (span.conj().T @ own[has])
            slopes = 1j * towards[has] * fitted[:, None]
            slopes -= span @ (span.conj().T @ slopes)
            curvature += (slopes.conj().T @ slopes).real
            gradient += (slopes.conj().T @ own[has]).real
        shift += np.linalg.lstsq(curvature, gradient)[0]
    return shift
