"""A scan with one polarisation says next to nothing about the other, which must then stay weak.

The probe's small tilts let it glimpse the other polarisation. Under one damping for all currents, the fit would
explain errors of the samples by a strong field there. So the currents that radiate it are damped more.
"""

import math

import numpy as np

from ..geometry.directions import unit
from ..patterns.coverage import ONE_POLARISATION, probed_polarisations
from ..sources.basis import Basis
from ..sources.weakening import Weakening
from .problem import Problem

_MORE_DAMPING = 1e3
"""For the current that radiates the other polarisation best. An antenna's cross-polar field is about so much weaker."""
_MOST_DIRECTIONS = 1000


def unseen_polarisation(problem: Problem, basis: Basis) -> Weakening:
    """It weakens nothing if the scan saw both polarisations."""
    if problem.coverage.polarisation_ratio >= ONE_POLARISATION:
        return Weakening()
    samples = problem.samples.isel(sample=slice(None, None, math.ceil(len(problem.valid) / _MOST_DIRECTIONS)))
    directions = unit(samples["position_m"].values - problem.outline.mean(0))
    unseen = np.cross(directions, probed_polarisations(samples, directions, problem.probes).conj())

    def unseen_fields(patch: Basis) -> np.ndarray:
        return patch.far_fields(directions, unseen, problem.wavenumber, ground=problem.ground)

    return Weakening.of(basis, unseen_fields, _MORE_DAMPING)
