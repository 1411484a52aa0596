"""A transform method in one file: one electric dipole at the enclosure's centre."""

import numpy as np

from uavlab.methods.problem import Method
from uavlab.samples.averaging import ProbePoses
from uavlab.sources.basis import point_basis
from uavlab.sources.dataset import enclosed_dataset
from uavlab.sources.enclosure import enclosure_surface
from uavlab.sources.operator import Operator


def fit_one_dipole(problem):
    basis = point_basis(np.array([problem.enclosure.centre_m]), np.eye(6)[:3])
    poses = ProbePoses.of(problem.samples)
    matrix = Operator(basis, poses, problem.probes, problem.wavenumber, problem.ground).matrix()
    dipoles = basis.dipoles(np.linalg.lstsq(matrix, problem.samples["value"].values)[0])
    surface = enclosure_surface(problem.campaign, problem.wavelength_m / 4)
    return enclosed_dataset(dipoles, surface, problem.wavenumber, problem.ports, problem.ground)


METHOD = Method(fit_one_dipole)
