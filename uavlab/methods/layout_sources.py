"""The inverse-source method for an array: sources whose prior knows the layout, and is learned from the samples."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..kernels.threads import serial_blas
from ..memory import require_memory
from ..samples.averaging import Observations
from ..sources.basis import Basis
from ..sources.damping import damping_report, stretches
from ..sources.dataset import enclosed_dataset, surface_dataset, with_solution, with_sources
from ..sources.enclosure import SIZE_ADVICE, mesh_spacing, surface_basis
from ..sources.learned_fit import LearnedFit, Variances
from ..sources.prior import Site, whole_site_prior
from ..sources.solution import Solution, misfit_db
from .left_out import with_prediction_error
from .problem import Problem

_LEARNING_STEPS = 4
"""Of MacKay's rule. The patterns settle in three or four, and later ones only prune sources."""
_QUIETEST = 3e-6
"""The least noise against a port's power. Single precision serves it with a margin."""
_VALIDATED_ROWS = 1000
"""They give the prediction error to about half a decibel."""


def site_of(problem: Problem) -> Site:
    return Site.of(problem.campaign, problem.wavenumber, problem.ports, problem.ports)


@dataclass(frozen=True)
class LayoutSolve:
    """The `fit` of a `basis` to some `data`, whose weighted values were divided by each port's `unit`."""

    basis: Basis
    is_inside: np.ndarray
    data: Observations
    fit: LearnedFit
    unit: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "LayoutSolve":
        prior, data = whole_site_prior(site_of(problem)), problem.observations(problem.outline)
        poses, values = data.weighted()
        operator = problem.operator(prior.basis, poses)
        job = f"{problem.campaign.path}: solving {len(poses):,} equations for {prior.size:,} unknowns"
        require_memory(LearnedFit.cost(*operator.shape, len(problem.ports)).memory_bytes, job, SIZE_ADVICE)
        matrix, unit = operator.matrix(problem.progress), np.sqrt(np.nanmean(np.abs(values) ** 2, axis=0))
        with serial_blas():
            fit = LearnedFit(matrix, prior, Variances.starting(prior, matrix), _QUIETEST)
            fit.fit(values / unit)
            for done in range(_LEARNING_STEPS):
                problem.progress("Learning the sources' prior", done / _LEARNING_STEPS)
                fit.learn_noise()
                if done:
                    fit.learn_variances()
                fit.fit(values / unit)
        return cls(operator.basis, prior.is_inside, data, fit, unit)


def fit_layout(problem: Problem) -> xr.Dataset:
    """The enclosure shows its own currents, and Love's currents of the sources within it."""
    solve, ports = LayoutSolve.of(problem), problem.ports
    fit, values = solve.fit, solve.data.weighted()[1] / solve.unit
    sources = solve.basis.dipoles(fit.coefficients()[..., 0] * solve.unit)
    own = surface_basis(problem.campaign, mesh_spacing(problem.campaign, problem.wavenumber))
    on_surface = np.arange(len(sources.positions)) < len(own.points)
    outer, inner = (sources.subset(each) for each in (on_surface, solve.is_inside & ~on_surface))
    dataset = surface_dataset(outer, own.surface, own.density, ports, problem.ground)
    within = enclosed_dataset(inner, own.surface, problem.wavenumber, ports, problem.ground)
    for name in ("electric_current", "magnetic_current"):
        dataset[name].values += within[name].values
    dataset = with_sources(dataset, sources, ~solve.is_inside)

    with serial_blas():
        errors = fit.left_out_residual(stretches(len(values), _VALIDATED_ROWS))
    scored = np.where(np.isnan(errors), np.nan, values)
    validation_db = misfit_db(scored - errors, scored)
    report = damping_report(np.array([fit.damping]), validation_db[None], fit.damping)
    dataset = with_solution(dataset, Solution(np.zeros(0), misfit_db(fit.fitted, values), report))
    dataset = with_prediction_error(dataset, validation_db)
    return dataset.assign_attrs(basis="layout", equations=len(values), unknowns=solve.basis.size, love=0)
