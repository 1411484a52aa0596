"""Displacements from phase (Ciorba 2022, 3.11-3.15).

An antenna that stands d away from its place hears the drone k u.d early, where u points at the drone.
Each port has an unknown constant phase on each track, and each moment an unknown transmitter phase.
Both are eliminated from the normal equations, so no port's noise counts more than another's. A drone
that flies d away from its log is the same as every antenna standing at -d.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from ..geometry.dipoles import wavenumber_of
from ..geometry.directions import unit
from ..metadata import about
from .assessment import UNUSABLE, Assessment
from .wiring import phasors

_JUMP_RADIANS = 0.1
"""The phase is not unwrapped across a longer gap in direction."""
_PHASE_FLOOR = 0.02
"""In radians: the error that averaging does not remove."""
_UNSEEN = 0.03
"""A direction is unseen when it moves the phases this much less than the best seen one."""
_STRETCHES = 6
_WIDEST_M = 100.0


@dataclass(frozen=True)
class Run:
    """An unbroken stretch of a track, in bins.

    `phases` (bin, port) are measured minus simulated, unwrapped, in radians. `weights` are their inverse
    variances, zero where there is none. `ports` index the list of all ports.
    """

    track: str
    frequency_hz: float
    along_deg: np.ndarray
    drone_m: np.ndarray
    ports: np.ndarray
    positions_m: np.ndarray
    phases: np.ndarray
    weights: np.ndarray

    @property
    def wavenumber(self) -> float:
        return wavenumber_of(self.frequency_hz)

    def advance(self, shifts_m: np.ndarray) -> np.ndarray:
        """The phase (bin, port) that `shifts_m` of all ports would give."""
        offsets = self.drone_m[:, None] - self.positions_m
        return self.wavenumber * (
            np.linalg.norm(offsets, axis=2) - np.linalg.norm(offsets - shifts_m[self.ports], axis=2)
        )


@dataclass(frozen=True)
class Fit:
    """Each group's shift and its standard error (group, 3), the unit vectors (n, 3) along which it was held
    at zero because the flights do not see them, and the RMS phase left over, in radians."""

    shifts_m: np.ndarray
    sigmas_m: np.ndarray
    unseen: list[np.ndarray]
    residual: float


def phase_runs(state: Assessment, all_ports: list[str]) -> list[Run]:
    """The binned phases of one frequency's sound ports."""
    if state.drifts is None:
        return []
    models, runs = state.models, []
    present = state.good & models.clear & models.simulated & ~state.has(*UNUSABLE) & (state.drifts != 0)
    for track in state.comparison.tracks:
        active = np.flatnonzero(present[track.rows].mean(0) > 0.1)
        if len(active) < 2:
            continue
        heard, drifts = present[track.rows, active], state.drifts[track.rows, active]
        # Against its own cluster a port's phase hardly turns, so its gaps are safe to bridge.
        local = track.mean(
            phasors(state.values[track.rows, active] * (models.signals[track.rows, active] * drifts).conj()), heard
        )
        between = drifts * drifts[:, [heard.sum(0).argmax()]].conj()
        phases = _unwrapped(local) + _unwrapped(track.mean(between, between != 0))
        counts = np.add.reduceat(heard.astype(int), track.starts)
        sizes = np.diff(track.starts, append=len(heard))[:, None]
        coherence = np.clip(np.nanmean(np.abs(local), axis=0) ** 2, 1e-3, 1)
        variances = (1 - coherence) / coherence / np.maximum(counts, 1) + _PHASE_FLOOR**2
        weights = (np.isfinite(phases) & (counts > 0.7 * sizes)) / variances
        drone = track.mean(state.comparison.samples["position_m"].values[track.rows])
        steps = np.linalg.norm(np.diff(unit(drone - models.positions_m[active].mean(0)), axis=0), axis=1)
        ports = np.array([all_ports.index(port) for port in state.ports[active]])
        runs += [
            Run(
                track.name,
                about(state.comparison.samples).frequency_hz,
                track.along_deg[bins],
                drone[bins],
                ports,
                models.positions_m[active],
                np.nan_to_num(phases[bins]),
                weights[bins],
            )
            for bins in np.split(np.arange(len(drone)), np.flatnonzero(steps > _JUMP_RADIANS) + 1)
            if len(bins) >= _STRETCHES and weights[bins].any()
        ]
    return runs


def _unwrapped(values: np.ndarray) -> np.ndarray:
    phases = np.angle(values)
    for column in phases.T:
        column[np.isfinite(column)] = np.unwrap(column[np.isfinite(column)])
    return phases


def fit_shifts(
    runs: list[Run], groups: np.ndarray, count: int, *, errors: bool = True, against_last: bool = False
) -> Fit:
    """Fit one shift for each of `count` groups. `groups` gives each port's: -1 holds it still, -2 leaves it out.

    The standard errors come from a jackknife over stretches of each run, since errors of pose last for seconds.
    With `against_last` they are those of each shift less the last group's.
    """
    shifts = np.zeros((count, 3))
    for _ in range(5):  # the path is nearly linear in the shift, so this ends within a step or two
        by_port = port_shifts(shifts, groups)
        normals = [_normal(run, groups, count, by_port, run.weights) for run in runs]
        total = np.sum(normals, axis=0)
        seen, unseen = _split_directions(total, count)
        previous, shifts = shifts, _solve(total, seen)
        if np.abs(shifts - previous).max(initial=0) < 0.01:
            break

    reduced = seen.T @ total[:-1, :-1] @ seen + np.eye(seen.shape[1]) / _WIDEST_M**2
    formal = np.sum(seen * np.linalg.solve(reduced, seen.T).T, axis=1).reshape(count, 3)
    variances = np.zeros((count, 3))
    for run, normal in zip(runs if errors else [], normals, strict=False):
        stretch = np.arange(len(run.weights)) * _STRETCHES // len(run.weights)
        refits = [
            _solve(
                total - normal + _normal(run, groups, count, by_port, run.weights * (stretch != left_out)[:, None]),
                seen,
            )
            for left_out in range(_STRETCHES)
        ]
        variances += (_STRETCHES - 1) * np.var(refits - against_last * np.array(refits)[:, -1:], axis=0)
    variances[formal > (_WIDEST_M / 20) ** 2] = np.inf  # not tied to the fixed group by any run
    solution = np.r_[shifts.ravel(), -1]
    weight = sum(run.weights[:, groups[run.ports] > -2].sum() for run in runs)
    return Fit(
        shifts, np.sqrt(variances), unseen, float(np.sqrt(max(solution @ total @ solution, 0) / max(weight, 1e-300)))
    )


def port_shifts(shifts_m: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each port's shift, from its group's."""
    return np.vstack([shifts_m, np.zeros((2, 3))])[groups]


def _normal(run: Run, groups: np.ndarray, count: int, shifts_m: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[A y]^T W [A y] for the groups' shifts, linearised at the ports' `shifts_m`, without the nuisance phases."""
    owners, size = groups[run.ports], len(run.ports)
    weights = weights * (owners > -2)
    slopes = run.wavenumber * unit(run.drone_m[:, None] - run.positions_m - shifts_m[run.ports])
    observed = run.phases - run.advance(shifts_m) + np.vecdot(slopes, shifts_m[run.ports])
    entries = np.concatenate(
        [np.ones((*observed.shape, 1)), slopes * (owners >= 0)[:, None], observed[..., None]], axis=2
    )
    # The columns are each port's constant, each group's shift, and the data.
    columns = np.column_stack(
        [np.arange(size), size + 3 * np.maximum(owners, 0)[:, None] + np.arange(3), np.full(size, size + 3 * count)]
    )
    gather = scipy.sparse.csr_array(
        (np.ones(5 * size), (np.arange(5 * size), columns.ravel())), (5 * size, size + 3 * count + 1)
    )
    weighted = weights[..., None] * entries
    normal = np.zeros((gather.shape[1],) * 2)
    np.add.at(normal, (columns[:, :, None], columns[:, None]), np.einsum("bpi,bpj->pij", weighted, entries))
    common = weighted.reshape(len(weights), -1) @ gather / np.sqrt(np.maximum(weights.sum(1, keepdims=True), 1e-300))
    normal -= common.T @ common
    constants = normal[:size, :size] + (1e-11 * weights.sum() + 1e-300) * np.eye(size)
    return normal[size:, size:] - normal[size:, :size] @ np.linalg.solve(constants, normal[:size, size:])


def _split_directions(normal: np.ndarray, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """A basis (3 x group, n) of the shifts that the flights see, and each group's other directions."""
    seen, unseen = [], []
    for group in range(count):
        information, directions = np.linalg.eigh(normal[3 * group : 3 * group + 3, 3 * group : 3 * group + 3])
        visible = information > max(_UNSEEN**2 * information[-1], 1 / _WIDEST_M)
        seen.append(directions[:, visible])
        unseen.append(directions[:, ~visible].T)
    return scipy.linalg.block_diag(*seen), unseen


def _solve(normal: np.ndarray, seen: np.ndarray) -> np.ndarray:
    basis = scipy.sparse.csr_array(seen)
    reduced = basis.T @ normal[:-1, :-1] @ basis + np.eye(seen.shape[1]) / _WIDEST_M**2
    return (seen @ np.linalg.solve(reduced, seen.T @ normal[:-1, -1])).reshape(-1, 3)
