"""The inverse-source method for an array: sources whose prior knows the layout, and is learned from the samples."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..geometry.clusters import clusters
from ..geometry.dipoles import Dipoles
from ..geometry.surface import Surface
from ..kernels.threads import map_items, serial_blas
from ..levels import decibels
from ..memory import require_memory
from ..reporting import warn
from ..samples.averaging import ProbePoses
from ..sources.basis import Basis
from ..sources.damping import damping_report, stretches
from ..sources.dataset import (
    dipoles_of,
    enclosed_dataset,
    love_moments,
    sources_dataset,
    surface_dataset,
    with_solution,
    with_sources,
)
from ..sources.element_modes import modes_of
from ..sources.enclosure import SIZE_ADVICE, mesh_spacing, surface_basis
from ..sources.learned_fit import LearnedFit, Variances
from ..sources.prior import Site, whole_site_prior
from ..sources.solution import Solution, misfit_db
from ..sources.station_fit import StationFit
from ..sources.station_learning import fit_station, station_cost
from .left_out import with_prediction_error
from .problem import Forecast, Problem

_LEARNING_STEPS = 4
"""Of MacKay's rule. The patterns settle in three or four, and later ones only prune sources."""
_QUIETEST = 3e-6
"""The least noise against a port's power. Single precision serves it with a margin."""
_MOST_LACKING = 6000
_ODD_FACTOR, _LEAST_ODD = 20.0, 2e-4
"""Sound ports have up to ten times the median port's share. Less than the least leaves a pattern good to -30 dB."""
_TRIANGLES_AT_ONCE = 256
_SCATTERING_REACH = 10.0
"""In wavelengths. The enclosure's currents leave out what further elements scatter. The patterns do not."""
_VALIDATED_ROWS = 1000
"""They give the prediction error to about half a decibel."""


def site_of(problem: Problem) -> Site:
    return Site.of(problem.campaign, problem.wavenumber, problem.ports, problem.ports)


def is_station(site: Site) -> bool:
    """Whether the `site` is too large for every port to have every source, and each port has its place."""
    return site.has_layout and not site.is_small and site.element_of.min() >= 0


def has_large_gaps(problem: Problem) -> bool:
    """Whether ports lack too many rows for a station's fit, whose work grows with the cube of each port's."""

    def is_too_much(lacking: np.ndarray) -> bool:
        return bool(np.sum(lacking.sum(0, dtype=float) ** 3) > _MOST_LACKING**3)

    return is_too_much(~problem.valid) and is_too_much(np.isnan(problem.observations(problem.outline).values))


def layout_forecast(site: Site, rows: int) -> Forecast:
    ports = len(site.element_of)
    if is_station(site):
        modes = modes_of(site)
        size = len(site.feet_m) * modes.basis.size
        cost = station_cost(rows, modes, site.wavelength_m, len(site.feet_m), ports)
    else:
        size = whole_site_prior(site).size
        cost = LearnedFit.cost(rows, size, ports)
    return Forecast(rows, size, cost, cost)


@dataclass(frozen=True)
class LayoutSolve:
    """The `fit` of a `basis` to weighted values at some `poses`, which were divided by each port's `unit`.

    `middles` are the samples in the middle of each row.
    """

    basis: Basis
    is_inside: np.ndarray
    poses: ProbePoses
    middles: np.ndarray
    fit: LearnedFit | StationFit
    unit: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "LayoutSolve":
        site, data = site_of(problem), problem.observations(problem.outline)
        (poses, values), middles = data.weighted(np.complex64 if is_station(site) else np.complex128), data.middles
        del data
        forecast = layout_forecast(site, len(poses))
        job = f"{problem.campaign.path}: solving {len(poses):,} equations for {forecast.unknowns:,} unknowns"
        require_memory(forecast.cost.memory_bytes, job, SIZE_ADVICE)
        unit = np.sqrt(np.nanmean(np.square(np.abs(values), dtype=float), axis=0))
        values /= np.where(unit > 0, unit, 1)
        if is_station(site):
            modes = modes_of(site)
            operator = problem.operator(modes.basis, poses)
            is_unlocked = not problem.campaign.is_phase_known
            station = fit_station(
                operator, modes, site.feet_m, site.element_of, values, problem.progress, is_unlocked=is_unlocked
            )
            basis = modes.at(station.feet_m)
            return cls(basis, np.ones(len(basis.points), bool), poses, middles, station, unit)
        prior = whole_site_prior(site)
        operator = problem.operator(prior.basis, poses)
        matrix = operator.matrix(problem.progress)
        with serial_blas():
            fit = LearnedFit(matrix, prior, Variances.starting(prior, matrix), _QUIETEST)
            fit.fit(values)
            for done in range(_LEARNING_STEPS):
                problem.progress("Learning the sources' prior", done / _LEARNING_STEPS)
                fit.learn_noise()
                if done:
                    fit.learn_variances()
                fit.fit(values)
        return cls(operator.basis, prior.is_inside, poses, middles, fit, unit)

    def sources(self) -> Dipoles:
        return self.basis.dipoles(self.fit.coefficients()[..., 0] * self.unit)


def fit_layout(problem: Problem) -> tuple[xr.Dataset, np.ndarray]:
    """The sources, and (port,) the share of the power in the part of the residual that is smoother than noise.

    The enclosure shows its own currents, and Love's currents of the sources within it.
    """
    solve = LayoutSolve.of(problem)
    fit, (residual_db, unexplained) = solve.fit, _misfits(solve.fit)
    equations = len(fit.present)
    own = surface_basis(problem.campaign, mesh_spacing(problem.campaign, problem.wavenumber))
    if isinstance(fit, StationFit):
        validation_db = fit.prediction_error_db
        _warn_of_odd_ports(problem.ports, unexplained, fit.unusual_shares())
        fit.forget_samples()
        currents = _station_currents(problem, fit, own.surface, solve.unit)
        sources = solve.sources()
        dataset = sources_dataset(sources, own.surface, currents, problem.ports, problem.ground)
    else:
        with serial_blas():
            errors = fit.left_out_residual(stretches(equations, _VALIDATED_ROWS))
        scored = np.where(np.isnan(errors), np.nan, fit.fitted + fit.residual)
        validation_db = misfit_db(scored - errors, scored)
        sources = solve.sources()
        on_surface = np.arange(len(sources.positions)) < len(own.points)
        outer, inner = (sources.subset(each) for each in (on_surface, solve.is_inside & ~on_surface))
        dataset = surface_dataset(outer, own.surface, own.density, problem.ports, problem.ground)
        within = enclosed_dataset(inner, own.surface, problem.wavenumber, problem.ports, problem.ground)
        for name in ("electric_current", "magnetic_current"):
            dataset[name].values += within[name].values
    dataset = with_sources(dataset, sources, ~solve.is_inside)

    report = damping_report(np.array([fit.damping]), validation_db[None], fit.damping)
    dataset = with_prediction_error(with_solution(dataset, Solution(np.zeros(0), residual_db, report)), validation_db)
    return dataset.assign_attrs(basis="layout", equations=equations, unknowns=solve.basis.size, love=0), unexplained


def _misfits(fit: LearnedFit | StationFit) -> tuple[np.ndarray, np.ndarray]:
    """(port,): the residual in decibels, and the share of the power in its part that is smoother than noise."""
    residual, counts = fit.residual, np.maximum(fit.present.sum(0), 1)
    powers = np.vecdot(residual.T, residual.T).real.astype(float) / counts
    smooth = np.abs(np.vecdot(residual[1:].T, residual[:-1].T)) / counts
    return decibels(np.sqrt(powers)), np.maximum(smooth - 3 * powers / np.sqrt(counts), 0)


def _warn_of_odd_ports(ports: np.ndarray, *shares: np.ndarray) -> None:
    """Those for which one of the `shares` (port,) of their power stands out."""
    is_odd = np.any([each > max(_ODD_FACTOR * np.median(each), _LEAST_ODD) for each in shares], axis=0)
    for port in ports[is_odd]:
        text = (
            f"Port {port} does not behave like the station's others. Check it for saturation, interference, "
            "damage, or a wrong place in the layout"
        )
        warn("port_misfit", text, port=port)


def _station_currents(problem: Problem, fit: StationFit, surface: Surface, unit: np.ndarray) -> np.ndarray:
    """Love's, (port, triangle, 6)."""
    fields = np.empty((len(unit), len(surface.triangles), 6), np.complex64)
    centroids, normals = surface.centroids, surface.normals.astype(np.float32)

    def radiate_own(element: int) -> None:
        ports = np.flatnonzero(fit.element_of == element)
        dipoles = fit.own_dipoles(ports).with_images()
        fields[ports] = dipoles.near_field(centroids - fit.feet_m[element], problem.wavenumber, single=True)

    def finish(tile: np.ndarray) -> None:
        scattered = fit.scattered_field(centroids[tile], problem.wavenumber, _SCATTERING_REACH * problem.wavelength_m)
        fields[:, tile] = love_moments(fields[:, tile] + scattered, normals[tile])

    problem.progress("Finding the enclosure's currents", 0.0)
    with serial_blas():
        list(map_items(radiate_own, list(set(fit.element_of))))
        list(map_items(finish, clusters(centroids, _TRIANGLES_AT_ONCE)))
    fields *= unit[:, None, None].astype(np.float32)
    return fields


def with_ports_of(sources: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """With some ports taken from an `other` fit on the same enclosure."""
    own, added = dipoles_of(sources), dipoles_of(other)
    ports = sources.indexes["port"].get_indexer(other["port"].values)
    moments = np.pad(own.moments, ((0, 0), (0, len(added.positions)), (0, 0)))
    moments[ports] = np.pad(added.moments, ((0, 0), (len(own.positions), 0), (0, 0)))
    for name in ("electric_current", "magnetic_current", "residual_db", "prediction_error_db"):
        sources[name].values[ports] = other[name].values
    both = Dipoles(np.vstack([own.positions, added.positions]), moments)
    return with_sources(sources, both, np.zeros(len(both.positions), bool))
