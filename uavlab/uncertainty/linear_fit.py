"""A linear fit of the samples, through which any error of the samples is carried to the patterns."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from ..campaign.enclosures import Aperture
from ..geometry.dipoles import Dipoles
from ..memory import require_memory
from ..metadata import about
from ..methods.problem import Problem
from ..patterns.far_field import radiate_dipoles
from ..reporting import no_progress
from ..samples.averaging import ProbePoses
from ..self_calibration.terms import DRAWS
from ..sources.basis import Basis, point_basis
from ..sources.dataset import dipoles_of, predict
from ..sources.enclosure import mesh_spacing, surface_basis, volume_basis
from ..sources.least_squares import Factorisation, factor_and_validate, memory_need, suits_single_precision
from ..sources.operator import Operator
from .damped_fit import DampedFit, times
from .stretches import straight_stretches

_KEPT_FREEDOM = 0.75
_LESS_DAMPING = 4.0
_FAINT, _FEWEST_FAINT = (0.5, 0.97), 12
"""The shares that the damping lets through of the modes that count as faint, and the least number of those."""
_LEAST_PHASELESS_DAMPING = 1e-4
"""Retrieved phases agree with the currents that they came from, so cross-validation would choose too little."""


class LinearFit:
    """Damped least squares for currents on the enclosure, as the inverse-source method makes it.

    It is that method's own fit where the `result` came from one. For another method it is a second opinion.
    Signals and their errors are weighted as the rows are, and shaped (row, port) or (row, port, draw).

    Attributes
    ----------
    rows
        The sample in the middle of each row.
    fitted, residual, present
        (row, port): the fit, what it leaves, and whether the port has a value.
    """

    def __init__(self, problem: Problem, result: xr.Dataset, *, uses_phase: bool) -> None:
        self.problem, self.uses_phase = problem, uses_phase
        self.basis, damping = _basis_and_damping(problem, result)
        if not uses_phase:
            problem = _with_retrieved_phase(problem, result)
        data = problem.observations(self.basis.points)
        self.poses, values = data.weighted()
        self.rows, self.present = problem.samples.isel(sample=data.middles), ~np.isnan(values)
        self.weights = data.weights / data.weights.mean()

        operator = self.operator(self.poses)
        need = memory_need(*operator.shape, 16) + 100.0 * DRAWS * values.shape[1] * sum(operator.shape)
        job = f"{problem.campaign.path}: finding the error bars of {self.basis.size:,} unknowns"
        require_memory(need, job, "Select fewer ports, or use a larger computer.")
        self._matrix = operator.matrix()
        if damping:
            self._factors = Factorisation.of(self._matrix, single=suits_single_precision(self._matrix, damping))
        else:
            self._factors, report = factor_and_validate(self._matrix, values, None)
            damping = about(report).regularisation
        self._damping = damping if uses_phase else max(damping, _LEAST_PHASELESS_DAMPING)
        coordinates = self._factors.fit(values, self._damping)
        self.coefficients = self._factors.coefficients(coordinates)
        self.fitted = self._factors.left @ coordinates

        self._modes = self._factors.left.astype(self._matrix.dtype)
        phases = None if uses_phase else np.exp(1j * np.angle(self.fitted))
        self.damped, self.loose = (
            DampedFit(self._modes, self._factors.passed(each), self.present, phases)
            for each in (self._damping, self._looser_damping())
        )
        self.residual = self.loose.left_over(np.nan_to_num(values - self.fitted)[..., None])[..., 0]
        self.values = np.where(self.present, values, self.fitted)

    def _looser_damping(self) -> float:
        """The damping leaves some of the antenna's own field in the residual, where it would pass for an error.

        So the residual is taken from a fit with less, as far as that leaves it most of its degrees of freedom.
        """
        dampings = self._damping * np.logspace(0, -3, 7)
        spare = np.array([self.present.sum(0).min() - self._factors.passed(each).sum() for each in dampings])
        return float(dampings[spare >= _KEPT_FREEDOM * spare[0]].min(initial=self._damping))

    @property
    def port_count(self) -> int:
        return self.present.shape[1]

    @cached_property
    def centre_m(self) -> np.ndarray:
        return self.basis.points.mean(0) * [1, 1, not self.problem.ground]

    @cached_property
    def stretch_of(self) -> np.ndarray:
        """(row,): the number of the straight stretch of track on which each row lies."""
        return straight_stretches(self.rows)

    def operator(self, poses: ProbePoses) -> Operator:
        problem = self.problem
        return Operator(
            self.basis, poses, problem.probes, problem.wavenumber, problem.ground, problem.options["precision"]
        )

    def signals(self, coefficients: np.ndarray) -> np.ndarray:
        """What sources (function, port, draw) give on the rows."""
        return times(self._matrix, coefficients)

    def faint_power(self, signals: np.ndarray) -> np.ndarray:
        """(port,): the mean power of `signals` (row, port, draw) in the faintest modes that the damping passes."""
        passed = self._factors.passed(self._damping)
        last = np.sum(passed > _FAINT[0])
        faint = slice(min(np.sum(passed > _FAINT[1]), max(last - _FEWEST_FAINT, 0)), last)
        coordinates = times(self._modes[:, faint].conj().T, signals) / self._factors.singular[faint, None, None]
        return np.sum(np.abs(coordinates) ** 2, axis=0).mean(1)

    def solve(self, errors: np.ndarray) -> np.ndarray:
        """What `errors` add to the sources, (function, port, draw)."""
        return times(self._inverse, self.damped.absorbed(errors))

    def damping_bias(self) -> np.ndarray:
        """What the damping takes from the sources, (function, port), judged on those of a fit with less of it.

        It lowers every port's gain alike, so it does not average out in a beam as noise does.
        """
        coordinates = self._factors.fit(self.values, self._damping / _LESS_DAMPING)
        return self._factors.coefficients((self._factors.passed(self._damping) - 1)[:, None] * coordinates)

    def dipoles(self, coefficients: np.ndarray) -> Dipoles:
        """The sources (port, ..., point, 6) of `coefficients` (function, port, ...)."""
        flat = self.basis.dipoles(coefficients.reshape(len(coefficients), -1))
        return Dipoles(flat.positions, flat.moments.reshape(*coefficients.shape[1:], -1, 6))

    def far_field(self, coefficients: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """(port, ..., direction, 3), of `coefficients` (function, port, ...)."""
        return radiate_dipoles(
            self.dipoles(coefficients), directions, self.problem.wavenumber, ground=self.problem.ground
        )

    @cached_property
    def _inverse(self) -> np.ndarray:
        return (self._factors.right / self._factors.singular).astype(self._matrix.dtype)


def _basis_and_damping(problem: Problem, result: xr.Dataset) -> tuple[Basis, float | None]:
    """Those of the result where it is such a fit. Otherwise the default basis, and a damping yet to be chosen."""
    campaign, kind = problem.campaign, about(result).basis
    is_own = about(result).method == "inverse-source" and kind in ("dipoles", "volume")
    per_wavelength = problem.options["points_per_wavelength"] if is_own else None
    spacing_m = mesh_spacing(campaign, problem.wavenumber, per_wavelength=per_wavelength)
    basis = volume_basis(campaign, spacing_m) if kind == "volume" else surface_basis(campaign, spacing_m)
    if isinstance(problem.enclosure, Aperture) and about(result).method == "phaseless":
        basis = _basis_like(dipoles_of(result))
    is_damped_alike = is_own and not problem.options["love"]
    return basis, about(result).regularisation if is_damped_alike else None


def _basis_like(sources: Dipoles) -> Basis:
    """At the same points, and with only the polarisations that the `sources` have."""
    moments = sources.moments.reshape(-1, 6)
    powers, polarisations = np.linalg.eigh((moments.conj().T @ moments).real)
    return point_basis(sources.positions, polarisations.T[powers > 1e-3 * powers[-1]])


def _with_retrieved_phase(problem: Problem, result: xr.Dataset) -> Problem:
    samples = problem.samples
    phases = np.exp(1j * np.angle(predict(result, samples, problem.campaign, no_progress)))
    values = samples["value"].copy(data=np.abs(samples["value"].values) * phases)
    return replace(problem, samples=samples.assign(value=values))
