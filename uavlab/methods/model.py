"""The model-based method: one coefficient for each antenna's share of a port's current (Gueuning et al. 2021, III)."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..geometry.dipoles import Dipoles, kernel_scale
from ..geometry.directions import unit
from ..levels import decibels
from ..memory import require_memory
from ..reporting import warn
from ..samples.averaging import ProbePoses
from ..sources.dataset import enclosed_dataset, with_solution
from ..sources.enclosure import enclosure_surface, mesh_spacing
from ..sources.operator import received
from ..sources.solution import Solution
from .left_out import left_out_rows, with_prediction_error
from .model_parts import Parts, model_parts
from .problem import Method, Problem

_BLOCK_ENTRIES = 2**23
_DAMPINGS = 10.0 ** np.arange(-10, 2.1, 0.5)


@dataclass(frozen=True)
class _NormalEquations:
    """One port's A^H A and A^H b, with the `power` and the `count` of its samples b."""

    normal: np.ndarray
    projected: np.ndarray
    power: float
    count: int

    def __add__(self, other: "_NormalEquations") -> "_NormalEquations":
        return _NormalEquations(
            self.normal + other.normal,
            self.projected + other.projected,
            self.power + other.power,
            self.count + other.count,
        )

    def misfit(self, coefficients: np.ndarray) -> float:
        """|A x - b|^2."""
        explained = np.vdot(coefficients, 2 * self.projected - self.normal @ coefficients).real
        return float(max(self.power - explained, 1e-14 * self.power))


def fit_model(problem: Problem) -> xr.Dataset:
    """Fit every port of coherent samples by equation (7)."""
    campaign, parts = problem.campaign, model_parts(problem)
    positions = np.vstack([part.positions for part in parts.currents])
    poses, values = problem.observations(positions).weighted()
    ports, antennas = values.shape[1], len(parts.antennas)
    job = f"{campaign.path}: fitting {antennas:,} coefficients for each of {ports} port(s)"
    require_memory(
        64.0 * ports * antennas**2 + 400.0 * ports * len(positions) + 64.0 * _BLOCK_ENTRIES, job, "Select fewer ports."
    )

    is_left_out = left_out_rows(len(values))
    kept, left_out = (_summed(problem, parts, poses[rows], values[rows]) for rows in (~is_left_out, is_left_out))
    whole = [one + other for one, other in zip(kept, left_out, strict=True)]
    coefficients = np.array([_solve(each) for each in whole])
    residual_db = decibels(
        [np.sqrt(each.misfit(found) / each.power) for each, found in zip(whole, coefficients, strict=True)]
    )
    if (fewest := min(each.count for each in whole)) < 2 * antennas:
        warn(
            "too_few_samples",
            f"With {fewest} samples for {antennas} coefficients, a wrong model would not show",
        )

    moments = [
        part.moments * column[:, None, None] for part, column in zip(parts.currents, coefficients.T, strict=True)
    ]
    surface = enclosure_surface(campaign, mesh_spacing(campaign, problem.wavenumber) / 1.5)
    dataset = enclosed_dataset(
        Dipoles(positions, np.concatenate(moments, 1)), surface, problem.wavenumber, problem.ports, problem.ground
    )
    report = xr.Dataset({"coefficient": (("port", "antenna"), coefficients)}, {"antenna": parts.antennas})
    if problem.self_check:
        errors = [_prediction_error(*each) for each in zip(kept, left_out, whole, strict=True)]
        dataset = with_prediction_error(dataset, decibels(errors))
    return with_solution(dataset, Solution(coefficients.T, residual_db, report)).assign_attrs(
        equations=len(values), unknowns=antennas, love=1, checksums=json.dumps(campaign.checksums(parts.files))
    )


def _summed(problem: Problem, parts: Parts, poses: ProbePoses, values: np.ndarray) -> list[_NormalEquations]:
    """Each port's equations for `values` (row, port), in which NaN marks a row that it lacks."""
    ports, antennas = values.shape[1], len(parts.antennas)
    normal, projected = np.zeros((ports, antennas, antennas), complex), np.zeros((ports, antennas), complex)
    present, values = ~np.isnan(values), np.nan_to_num(values)
    for rows, signals in _signals(problem, parts, poses):
        signals *= present[rows].T[..., None]
        normal += signals.conj().swapaxes(1, 2) @ signals
        projected += np.einsum("pra,rp->pa", signals.conj(), values[rows])
    powers, counts = np.sum(np.abs(values) ** 2, axis=0), present.sum(0)
    return [_NormalEquations(*each) for each in zip(normal, projected, powers, counts, strict=True)]


def _prediction_error(kept: _NormalEquations, left_out: _NormalEquations, whole: _NormalEquations) -> float:
    if not (kept.count and left_out.count):
        return np.nan
    return float(np.sqrt(left_out.misfit(_solve(kept)) / left_out.count / (whole.power / whole.count)))


def _signals(problem: Problem, parts: Parts, poses: ProbePoses) -> Iterator[tuple[slice, np.ndarray]]:
    """What each part gives at runs of the poses, (port, row, antenna)."""
    step = max(16, _BLOCK_ENTRIES // (len(problem.ports) * len(parts.antennas)))
    for start in range(0, len(poses), step):
        rows, columns = slice(start, start + step), []
        for done, (part, centre) in enumerate(zip(parts.currents, parts.centres_m, strict=True)):
            problem.progress("Radiating the model", min(1, (start + step * done / len(parts.antennas)) / len(poses)))
            if problem.options["approximation"] == "exact":
                columns.append(received(part, poses[rows], problem.probes, problem.wavenumber, ground=problem.ground))
            else:
                columns.append(_in_the_far_field(problem, part, centre, poses[rows]))
        yield rows, np.stack(columns, -1).swapaxes(0, 1)


def _in_the_far_field(problem: Problem, part: Dipoles, centre: np.ndarray, poses: ProbePoses) -> np.ndarray:
    """Equation (9): the part's pattern dotted with the probe's, times the spherical wave between their centres."""
    k, offsets = problem.wavenumber, (poses.positions_m - centre).reshape(-1, 3)
    directions = unit(offsets)
    ranges = np.linalg.norm(offsets, axis=1)
    rotations = poses.rotations.reshape(-1, 3, 3)
    whole = part.with_images() if problem.ground else part
    pattern = Dipoles(whole.positions - centre, whole.moments).far_field(directions, k)
    lengths, names = np.zeros(offsets.shape, complex), np.repeat(poses.probes, poses.gains.shape[1])
    for name, probe in problem.probes.items():
        turn = rotations[names == name]
        field = probe.far_field(-np.einsum("sij,si->sj", turn, directions[names == name]), k)
        lengths[names == name] = np.einsum("sij,sj->si", turn, field) * k / kernel_scale(k)
    signals = np.einsum("psc,sc,s->sp", pattern, lengths, poses.gains.ravel() * np.exp(-1j * k * ranges) / ranges)
    return signals.reshape(*poses.gains.shape, -1).sum(1)


def _solve(equations: _NormalEquations) -> np.ndarray:
    """One port's coefficients.

    A far antenna carries too little current to be measured, so the coefficients are damped towards their
    common factor. Generalised cross-validation sets how strongly.
    """
    normal, projected, power, count = equations.normal, equations.projected, equations.power, equations.count
    common = np.full(len(projected), projected.sum() / max(normal.sum().real, 1e-300))
    left = power - np.vdot(common, projected).real
    squares, vectors = np.linalg.eigh(normal)
    along = vectors.conj().T @ (projected - normal @ common)
    inverses = 1 / (np.maximum(squares, 0) + _DAMPINGS[:, None] * max(squares[-1], 1e-300))
    misfits = np.maximum(left - (2 * inverses - squares * inverses**2) @ np.abs(along) ** 2, 1e-14 * power)
    best = np.argmin(misfits / np.maximum(count - 1 - 1.4 * inverses @ squares, 1e-3) ** 2)
    return common + vectors @ (inverses[best] * along)


METHOD = Method(
    fit_model,
    options=("approximation",),
    poor_residual_db=-18.0,
    subject="the model does",
    advice="Check its geometry, or use the method inverse-source, which needs no model",
)
