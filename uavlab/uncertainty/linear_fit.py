"""A linear fit of the samples, through which any error of the samples is carried to the patterns."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from ..campaign.enclosures import Aperture
from ..geometry.dipoles import Dipoles
from ..memory import Cost, require_memory
from ..metadata import about
from ..methods.layout_sources import LayoutSolve
from ..methods.one_polarisation import unseen_polarisation
from ..methods.problem import Forecast, Problem
from ..patterns.far_field import radiate_dipoles
from ..reporting import no_progress
from ..samples.averaging import ProbePoses
from ..self_calibration.terms import DRAWS
from ..sources.basis import Basis, point_basis
from ..sources.damping import radiated_power
from ..sources.dataset import dipoles_of, predict
from ..sources.enclosure import mesh_spacing, surface_basis, volume_basis
from ..sources.least_squares import Factorisation, factor_and_validate, memory_need, suits_single_precision
from ..sources.operator import Operator
from ..sources.station_fit import StationFit
from .damped_fit import DampedFit, times
from .stretches import straight_stretches

_MOST_VALUES = 1_500_000
"""Rows times ports whose draws are worked on together. They take 2 GB."""
_STATION_TRIALS = 2
"""A station's errors have so many degrees of freedom that two draws give their power."""
_KEPT_FREEDOM = 0.75
_LESS_DAMPING = 4.0
_FAINT, _FEWEST_FAINT = (0.5, 0.97), 12
"""The shares that the damping lets through of the modes that count as faint, and the least number of those."""
_LEAST_PHASELESS_DAMPING = 1e-4
"""Retrieved phases agree with the currents that they came from, so cross-validation would choose too little."""


def error_bars_cost(fit: Forecast, ports: int) -> Cost:
    """Of making the `fit` again, and of carrying each port's draws through it. A station's go by a few modes."""
    work = (1500 if ports * fit.rows <= _MOST_VALUES else 150) * ports * fit.rows * fit.unknowns
    need = fit.refit_cost.memory_bytes + _memory_need(fit.rows, fit.unknowns, ports)
    return Cost(need, fit.refit_cost.operations + work)


def _memory_need(rows: int, unknowns: float, ports: int) -> float:
    """Of the draws: those that are worked on at a time, and those that the result keeps."""
    at_once = min(ports, max(1, _MOST_VALUES // rows))
    return DRAWS * (100.0 * at_once * (rows + unknowns) + 16.0 * ports * unknowns)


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
    trials
        How many of the draws it takes to tell the power of an error.
    """

    trials = DRAWS
    coefficients: np.ndarray
    fitted: np.ndarray
    residual: np.ndarray

    def __init__(
        self,
        problem: Problem,
        basis: Basis,
        poses: ProbePoses,
        middles: np.ndarray,
        present: np.ndarray,
        solve_bytes: float = 0.0,
    ) -> None:
        self.problem, self.basis, self.poses, self.present = problem, basis, poses, present
        self.rows = problem.samples.drop_vars(["value", "flags"]).isel(sample=middles)
        need = solve_bytes + _memory_need(len(self.poses), basis.size, self.port_count)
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

    def parts(self) -> Iterator[tuple[slice, "LinearFit"]]:
        """Runs of ports whose draws fit into memory together, and the fit of each run."""
        yield slice(None), self

    def signals_at(self, poses: ProbePoses) -> np.ndarray:
        """(row, port): what the fitted sources give there, well enough to tell how an error of pose changes it."""
        return self.operator(poses).forward(self.coefficients)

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
        super().__init__(problem, solve.basis, solve.poses, solve.middles, solve.fit.present)
        self._fit, self._quiet, self._unit = solve.fit, solve.fit.without_noise(), solve.unit
        if isinstance(solve.fit, StationFit):
            self.trials = _STATION_TRIALS

    def parts(self) -> Iterator[tuple[slice, "LayoutFit"]]:
        step = max(1, _MOST_VALUES // len(self.poses)) if isinstance(self._fit, StationFit) else self.port_count
        for ports in (slice(first, first + step) for first in range(0, self.port_count, step)):
            part = copy.copy(self)
            part.present, part.rows, part._unit = self.present[:, ports], self.rows.isel(port=ports), self._unit[ports]
            if isinstance(self._fit, StationFit) and isinstance(self._quiet, StationFit):
                part._fit, part._quiet = self._fit.of_ports(ports), self._quiet.of_ports(ports)
            part.coefficients = part._fit.coefficients()[..., 0] * part._unit
            part.fitted, part.residual = part._fit.fitted * part._unit, part._fit.residual * part._unit
            yield ports, part

    def signals_at(self, poses: ProbePoses) -> np.ndarray:
        """In a station, that of each port's own element."""
        if not isinstance(self._fit, StationFit):
            return super().signals_at(poses)
        elements, columns = np.unique(self._fit.element_of, return_inverse=True)
        by_element = self.coefficients.reshape(len(self._fit.feet_m), -1, self.port_count)[elements]
        own = by_element * (np.arange(len(elements))[:, None, None] == columns)
        operator = self.problem.operator(self._fit.modes.at(self._fit.feet_m[elements]), poses)
        return operator.forward(own.reshape(-1, self.port_count))

    def absorbed(self, errors: np.ndarray) -> np.ndarray:
        return self._fit.absorbed(self.recorded(errors))

    def left_over(self, errors: np.ndarray) -> np.ndarray:
        return self._fit.left_over(errors)

    def solve(self, errors: np.ndarray) -> np.ndarray:
        return self._fit.coefficients(errors)

    def random_antennas(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws from the prior (function, port, draw), and their signals (row, port, draw)."""
        unit = self._unit[:, None].astype(np.float32)
        antennas, signals = self._fit.random_sources(rng, DRAWS)
        return antennas * unit, signals * unit

    def solve_quietly(self, signals: np.ndarray) -> np.ndarray:
        """As `solve`, had the samples no noise to be damped against."""
        return self._quiet.coefficients(signals)


class EnclosureFit(LinearFit):
    """Damped least squares for currents on the enclosure, as the inverse-source method makes it without a layout.

    It is that method's own fit where the `result` came from one. For another method it is a second opinion.
    """

    def __init__(self, problem: Problem, result: xr.Dataset, *, uses_phase: bool) -> None:
        basis, damping = _basis_and_damping(problem, result)
        with_phase = problem if uses_phase else _with_retrieved_phase(problem, result)
        data = with_phase.observations(basis.points)
        poses, values = data.weighted()
        solve_bytes = memory_need(len(poses), basis.size, 16)
        super().__init__(with_phase, basis, poses, data.middles, ~np.isnan(values), solve_bytes)
        operator, weakening = self.operator(self.poses), unseen_polarisation(problem, basis)
        self._matrix = operator.matrix()
        weakened = weakening.of_operator(self._matrix)
        if damping:
            factors = Factorisation.of(weakened, single=suits_single_precision(weakened, damping))
        else:
            factors, report = factor_and_validate(
                weakened, values, None, lambda unknowns: radiated_power(operator, weakening.of_coefficients(unknowns))
            )
            damping = about(report).regularisation
        self._factors = replace(factors, right=weakening.of_coefficients(factors.right))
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
