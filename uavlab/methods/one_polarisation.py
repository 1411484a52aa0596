"""A scan with one polarisation says next to nothing about the other, which must then stay weak.

The probe's small tilts let it glimpse the other polarisation. Under one damping for all currents, the fit would
explain errors of the samples by a strong field there. So the currents that radiate it are damped more.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..geometry.directions import unit
from ..patterns.coverage import ONE_POLARISATION, probed_polarisations
from ..sources.basis import Basis
from ..sources.least_squares import Factorisation
from .problem import Problem

_MORE_DAMPING = 1e3
"""For the current that radiates the other polarisation best. An antenna's cross-polar field is about so much weaker."""
_MOST_DIRECTIONS = 1000


@dataclass(frozen=True)
class Weakening:
    """Scales some orthonormal `modes` (function, mode) of the currents by `factors`, and leaves all others alone."""

    modes: np.ndarray
    factors: np.ndarray

    @classmethod
    def of_unseen_polarisation(cls, problem: Problem, basis: Basis) -> "Weakening":
        """It has no modes if the scan saw both polarisations."""
        if problem.coverage.polarisation_ratio >= ONE_POLARISATION:
            return cls(np.zeros((basis.size, 0)), np.zeros(0))
        samples = problem.samples.isel(sample=slice(None, None, math.ceil(len(problem.valid) / _MOST_DIRECTIONS)))
        directions = unit(samples["position_m"].values - problem.outline.mean(0))
        unseen = np.cross(directions, probed_polarisations(samples, directions, problem.probes).conj())
        fields = basis.far_fields(directions, unseen, problem.wavenumber, ground=problem.ground)
        radiating = Factorisation.of(fields.astype(np.complex64), single=True)
        powers = (radiating.singular / radiating.singular[0]) ** 2
        return cls(radiating.right, 1 / np.sqrt(1 + _MORE_DAMPING * powers))

    def of_coefficients(self, coefficients: np.ndarray) -> np.ndarray:
        """The weakened `coefficients` (function, port)."""
        return coefficients - self.modes * (1 - self.factors) @ (self.modes.conj().T @ coefficients)

    def of_operator(self, matrix: np.ndarray) -> np.ndarray:
        """The `matrix` (row, function) of an operator that first weakens the coefficients."""
        if not len(self.factors):
            return matrix
        modes = self.modes.astype(matrix.dtype)
        return matrix - (matrix @ modes) @ (modes.conj() * (1 - self.factors).astype(matrix.dtype)).T
