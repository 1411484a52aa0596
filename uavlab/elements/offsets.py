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
from ..geometry.paths import leg_lengths
from .assessment import UNUSABLE, Assessment
from .wiring import phasors

HELD, LEFT_OUT = -1, -2
"""In place of a port's group: it is held still, or it takes no part in the fit."""

_LONGEST_GAP_RADIANS = 0.1
"""The phase is not unwrapped across a longer gap in direction."""
_PHASE_FLOOR = 0.02
"""In radians: the error that averaging does not remove."""
_UNSEEN = 0.03
"""A direction is unseen when it moves the phases this much less than the best seen one."""
_STRETCHES = 6
"""The parts of a run that the jackknife leaves out in turn."""
_PRIOR_M = 100.0
"""The standard deviation of a shift before the fit. It keeps the normal equations regular."""


@dataclass(frozen=True)
class PhaseRun:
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

    def phases_from(self, shifts_m: np.ndarray) -> np.ndarray:
        """The phase (bin, port) that `shifts_m` of all ports would give."""
        offsets = self.drone_m[:, None] - self.positions_m
        shortening_m = np.linalg.norm(offsets, axis=2) - np.linalg.norm(offsets - shifts_m[self.ports], axis=2)
        return wavenumber_of(self.frequency_hz) * shortening_m


@dataclass(frozen=True)
class ShiftFit:
    """The fitted shifts of groups of ports.

    Attributes
    ----------
    shifts_m, sigmas_m
        Each group's shift and its standard error, (group, 3).
    unseen
        For each group, the unit vectors (n, 3) along which it was held at zero because the flights do not see them.
    residual
        The RMS phase left over, in radians.
    port_shifts_m
        Each port's shift, (port, 3).
    """

    shifts_m: np.ndarray
    sigmas_m: np.ndarray
    unseen: list[np.ndarray]
    residual: float
    port_shifts_m: np.ndarray


def phase_runs(assessment: Assessment, all_ports: list[str]) -> list[PhaseRun]:
    """The binned phases of one frequency's sound ports."""
    if assessment.drifts is None:
        return []
    models, runs = assessment.models, []
    present = assessment.good & models.comparable & ~assessment.has_fault(*UNUSABLE) & (assessment.drifts != 0)
    for track in assessment.comparison.tracks:
        active = np.flatnonzero(present[track.rows].mean(0) > 0.1)
        if len(active) < 2:
            continue
        heard, drifts = present[track.rows, active], assessment.drifts[track.rows, active]
        expected = models.signals[track.rows, active] * drifts
        # Against its own cluster a port's phase hardly turns, so its gaps are safe to bridge.
        within_cluster = track.bin_means(phasors(assessment.values[track.rows, active] * expected.conj()), heard)
        between_clusters = drifts * drifts[:, [heard.sum(0).argmax()]].conj()
        phases = _unwrapped(within_cluster) + _unwrapped(track.bin_means(between_clusters, between_clusters != 0))

        counts = np.add.reduceat(heard.astype(int), track.starts)
        bin_sizes = np.diff(track.starts, append=len(heard))[:, None]
        coherence = np.clip(np.nanmean(np.abs(within_cluster), axis=0) ** 2, 1e-3, 1)
        variances = (1 - coherence) / coherence / np.maximum(counts, 1) + _PHASE_FLOOR**2
        weights = (np.isfinite(phases) & (counts > 0.7 * bin_sizes)) / variances

        drone_m = track.bin_means(assessment.samples["position_m"].values[track.rows])
        is_gap = leg_lengths(unit(drone_m - models.positions_m[active].mean(0))) > _LONGEST_GAP_RADIANS
        ports = np.array([all_ports.index(port) for port in assessment.ports[active]])
        runs += [
            PhaseRun(
                track.name,
                assessment.frequency_hz,
                track.along_deg[bins],
                drone_m[bins],
                ports,
                models.positions_m[active],
                np.nan_to_num(phases[bins]),
                weights[bins],
            )
            for bins in np.split(np.arange(len(drone_m)), np.flatnonzero(is_gap) + 1)
            if len(bins) >= _STRETCHES and weights[bins].any()
        ]
    return runs


def _unwrapped(values: np.ndarray) -> np.ndarray:
    """The phase down each column of complex `values`, unwrapped across those that are NaN."""
    phases = np.angle(values)
    for column in phases.T:
        column[np.isfinite(column)] = np.unwrap(column[np.isfinite(column)])
    return phases


def fit_shifts(
    runs: list[PhaseRun], groups: np.ndarray, count: int, *, with_errors: bool = True, against_last: bool = False
) -> ShiftFit:
    """Fit one shift for each of `count` groups. `groups` gives each port's number, or `HELD`, or `LEFT_OUT`.

    The standard errors come from a jackknife over stretches of each run, since errors of pose last for seconds.
    With `against_last` they are those of each shift less the last group's.
    """
    shifts = np.zeros((count, 3))
    for _ in range(5):  # the path is nearly linear in the shift, so this ends within a step or two
        by_port = _by_port(shifts, groups)
        normals = [_normal_equations(run, groups, count, by_port, run.weights) for run in runs]
        total = np.sum(normals, axis=0)
        seen, unseen = _split_directions(total, count)
        previous, shifts = shifts, _solve(total, seen)
        if np.abs(shifts - previous).max(initial=0) < 0.01:
            break

    variances = np.zeros((count, 3))
    for run, normal in zip(runs if with_errors else [], normals, strict=False):
        stretches = np.arange(len(run.weights))[:, None] * _STRETCHES // len(run.weights)
        refits = np.zeros((_STRETCHES, count, 3))
        for left_out in range(_STRETCHES):
            rest = _normal_equations(run, groups, count, by_port, run.weights * (stretches != left_out))
            refits[left_out] = _solve(total - normal + rest, seen)
        variances += (_STRETCHES - 1) * np.var(refits - refits[:, -1:] if against_last else refits, axis=0)
    formal_variances = np.sum(seen * np.linalg.solve(_information(total, seen), seen.T).T, axis=1).reshape(count, 3)
    variances[formal_variances > (_PRIOR_M / 20) ** 2] = np.inf  # no run ties the group to the ports that are held

    solution = np.r_[shifts.ravel(), -1]
    weight = sum(run.weights[:, groups[run.ports] != LEFT_OUT].sum() for run in runs)
    residual = float(np.sqrt(max(solution @ total @ solution, 0) / max(weight, 1e-300)))
    return ShiftFit(shifts, np.sqrt(variances), unseen, residual, _by_port(shifts, groups))


def _by_port(shifts_m: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each port's shift, from its group's. `HELD` and `LEFT_OUT` index the two rows of zeros."""
    return np.vstack([shifts_m, np.zeros((2, 3))])[groups]


def _normal_equations(
    run: PhaseRun, groups: np.ndarray, count: int, shifts_m: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """[A y]^T W [A y] for the groups' shifts, linearised at the ports' `shifts_m`, without the unknown phases."""
    groups, ports = groups[run.ports], len(run.ports)
    weights = weights * (groups != LEFT_OUT)
    slopes = wavenumber_of(run.frequency_hz) * unit(run.drone_m[:, None] - run.positions_m - shifts_m[run.ports])
    observed = run.phases - run.phases_from(shifts_m) + np.vecdot(slopes, shifts_m[run.ports])

    # The row of each bin and port has five entries: for the port's constant, its group's shift, and the data.
    entries = np.dstack([np.ones(observed.shape), slopes * (groups >= 0)[:, None], observed])
    width = ports + 3 * count + 1
    shift_columns = ports + 3 * np.maximum(groups, 0)[:, None] + np.arange(3)
    columns = np.column_stack([np.arange(ports), shift_columns, np.full(ports, width - 1)])
    weighted = weights[..., None] * entries
    normal = np.zeros((width, width))
    np.add.at(normal, (columns[:, :, None], columns[:, None]), np.einsum("bpi,bpj->pij", weighted, entries))

    # Eliminate the transmitter's phase in each bin, and then each port's constant.
    to_columns = scipy.sparse.csr_array(
        (np.ones(5 * ports), (np.arange(5 * ports), columns.ravel())), (5 * ports, width)
    )
    bin_weights = np.maximum(weights.sum(1, keepdims=True), 1e-300)
    transmitter = weighted.reshape(len(weights), -1) @ to_columns / np.sqrt(bin_weights)
    normal -= transmitter.T @ transmitter
    constants = normal[:ports, :ports] + (1e-11 * weights.sum() + 1e-300) * np.eye(ports)
    return normal[ports:, ports:] - normal[ports:, :ports] @ np.linalg.solve(constants, normal[:ports, ports:])


def _split_directions(normal: np.ndarray, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """A basis (3 x group, n) of the shifts that the flights see, and each group's other directions."""
    seen, unseen = [], []
    for group in range(count):
        own = slice(3 * group, 3 * group + 3)
        information, directions = np.linalg.eigh(normal[own, own])
        is_seen = information > max(_UNSEEN**2 * information[-1], 1 / _PRIOR_M)
        seen.append(directions[:, is_seen])
        unseen.append(directions[:, ~is_seen].T)
    return scipy.linalg.block_diag(*seen), unseen


def _information(normal: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The inverse covariance of the shifts along the `seen` directions."""
    basis = scipy.sparse.csr_array(seen)
    return basis.T @ normal[:-1, :-1] @ basis + np.eye(seen.shape[1]) / _PRIOR_M**2


def _solve(normal: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return (seen @ np.linalg.solve(_information(normal, seen), seen.T @ normal[:-1, -1])).reshape(-1, 3)
