"""A linear fit of the samples, through which any error of the samples is carried to the patterns."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from ..campaign.enclosures import Aperture
from ..geometry.dipoles import Dipoles
from ..memory import Cost, require_memory
from ..metadata import about
from ..methods.layout_sources import LayoutSolve
from ..methods.problem import Forecast, Problem
from ..patterns.far_field import radiate_dipoles
from ..reporting import no_progress
from ..samples.averaging import Observations, ProbePoses
from ..self_calibration.terms import DRAWS
from ..sources.basis import Basis, point_basis
from ..sources.damping import radiated_power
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


def error_bars_cost(fit: Forecast, ports: int) -> Cost:
    """Of making the `fit` again, and of carrying each port's draws through it."""
    need = fit.refit_cost.memory_bytes + 1000.0 * ports * (fit.rows + fit.unknowns)
    return Cost(need, fit.refit_cost.operations + 1500 * ports * fit.rows * fit.unknowns)


class LinearFit:
    """A fit of sources that is linear in the samples. Each kind of solve has a subclass.

    Signals and their errors are weighted as the rows are, and shaped (row, port) or (row, port, draw).

    Attributes
    ----------
    rows
        The sample in the middle of each row.
    coefficients
        (function, port), of the `basis`.
    fitted, residual, present
        (row, port): the fit, what it leaves, and whether the port has a value.
    """

    coefficients: np.ndarray
    fitted: np.ndarray
    residual: np.ndarray

    def __init__(self, problem: Problem, basis: Basis, data: Observations, solve_bytes: float = 0.0) -> None:
        self.problem, self.basis = problem, basis
        self.poses, self.values = data.weighted()
        self.rows, self.present = problem.samples.isel(sample=data.middles), ~np.isnan(self.values)
        need = solve_bytes + 100.0 * DRAWS * self.port_count * (len(self.poses) + basis.size)
        job = f"{problem.campaign.path}: finding the error bars of {basis.size:,} unknowns"
        require_memory(need, job, "Select fewer ports, or use a larger computer.")

    @property
    def port_count(self) -> int:
        return self.present.shape[1]

    @cached_property
    def centre_m(self) -> np.ndarray:
        return self.problem.outline.mean(0) * [1, 1, not self.problem.ground]

    @cached_property
    def stretch_of(self) -> np.ndarray:
        """(row,): the number of the straight stretch of track on which each row lies."""
        return straight_stretches(self.rows)

    def operator(self, poses: ProbePoses) -> Operator:
        return self.problem.operator(self.basis, poses)

    def dipoles(self, coefficients: np.ndarray) -> Dipoles:
        """(port, ..., point, 6), of `coefficients` (function, port, ...)."""
        flat = self.basis.dipoles(coefficients.reshape(len(coefficients), -1))
        return Dipoles(flat.positions, flat.moments.reshape(*coefficients.shape[1:], -1, 6))

    def far_field(self, coefficients: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """(port, ..., direction, 3), of `coefficients` (function, port, ...)."""
        return radiate_dipoles(
            self.dipoles(coefficients), directions, self.problem.wavenumber, ground=self.problem.ground
        )

    def recorded(self, errors: np.ndarray) -> np.ndarray:
        """The part of `errors` that the receiver records."""
        return errors * self.present[..., None]

    def absorbed(self, errors: np.ndarray) -> np.ndarray:
        """What the fit takes of `errors` for the antenna's own field, in any orthonormal coordinates."""
        raise NotImplementedError

    def left_over(self, errors: np.ndarray) -> np.ndarray:
        """What `errors` add to the residual."""
        raise NotImplementedError

    def solve(self, errors: np.ndarray) -> np.ndarray:
        """What `errors` add to the sources, (function, port, draw)."""
        raise NotImplementedError


class LayoutFit(LinearFit):
    """The solve with the layout's prior."""

    def __init__(self, problem: Problem) -> None:
        solve = LayoutSolve.of(problem)
        super().__init__(problem, solve.basis, solve.data)
        self._fit, self._unit = solve.fit, solve.unit
        self.coefficients = solve.fit.coefficients()[..., 0] * solve.unit
        self.fitted, self.residual = solve.fit.fitted * solve.unit, solve.fit.residual * solve.unit

    def absorbed(self, errors: np.ndarray) -> np.ndarray:
        return self._fit.absorbed(self.recorded(errors))

    def left_over(self, errors: np.ndarray) -> np.ndarray:
        return self._fit.left_over(errors)

    def solve(self, errors: np.ndarray) -> np.ndarray:
        return self._fit.coefficients(errors)

    def errors_of_prior(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The errors (function, port, draw) with which random antennas of the prior are fitted.

        They come in two parts: what even quiet samples would not see, and what the damping against the noise adds.
        """
        antennas, signals = self._fit.random_sources(rng, DRAWS)
        quietly = self._fit.without_noise().coefficients(signals)
        return (quietly - antennas) * self._unit[:, None], (self.solve(signals) - quietly) * self._unit[:, None]


class EnclosureFit(LinearFit):
    """Damped least squares for currents on the enclosure, as the inverse-source method makes it without a layout.

    It is that method's own fit where the `result` came from one. For another method it is a second opinion.
    """

    def __init__(self, problem: Problem, result: xr.Dataset, *, uses_phase: bool) -> None:
        basis, damping = _basis_and_damping(problem, result)
        with_phase = problem if uses_phase else _with_retrieved_phase(problem, result)
        data = with_phase.observations(basis.points)
        super().__init__(with_phase, basis, data, memory_need(len(data.poses), basis.size, 16))
        self._matrix, values = self.operator(self.poses).matrix(), self.values
        if damping:
            self._factors = Factorisation.of(self._matrix, single=suits_single_precision(self._matrix, damping))
        else:
            radiated = partial(radiated_power, self.operator(self.poses))
            self._factors, report = factor_and_validate(self._matrix, values, None, radiated)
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
        self.residual = self.left_over(np.nan_to_num(values - self.fitted)[..., None])[..., 0]
        self.values = np.where(self.present, values, self.fitted)

    def recorded(self, errors: np.ndarray) -> np.ndarray:
        return self.loose.recorded(errors)

    def absorbed(self, errors: np.ndarray) -> np.ndarray:
        return self.damped.absorbed(errors)

    def left_over(self, errors: np.ndarray) -> np.ndarray:
        return self.loose.left_over(errors)

    def _looser_damping(self) -> float:
        """The damping leaves some of the antenna's own field in the residual, where it would pass for an error.

        So the residual is taken from a fit with less, as far as that leaves it most of its degrees of freedom.
        """
        dampings = self._damping * np.logspace(0, -3, 7)
        spare = np.array([self.present.sum(0).min() - self._factors.passed(each).sum() for each in dampings])
        return float(dampings[spare >= _KEPT_FREEDOM * spare[0]].min(initial=self._damping))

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
        return times(self._inverse, self.damped.absorbed(errors))

    def damping_bias(self) -> np.ndarray:
        """What the damping takes from the sources, (function, port), judged on those of a fit with less of it.

        It lowers every port's gain alike, so it does not average out in a beam as noise does.
        """
        coordinates = self._factors.fit(self.values, self._damping / _LESS_DAMPING)
        return self._factors.coefficients((self._factors.passed(self._damping) - 1)[:, None] * coordinates)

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
