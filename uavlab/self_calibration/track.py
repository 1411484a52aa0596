"""The logged track as a function of time, and the probe's pose once errors of clock, position and attitude are out."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from ..campaign.schema import Campaign
from ..geometry.frames import attitude_from_quaternion
from ..samples.averaging import ProbePoses
from ..samples.dataset import track_edges
from ..samples.flags import runs_of
from ..samples.interpolation import interpolate_attitudes, interpolate_positions, rising
from ..samples.outliers import abrupt_departures, running_median

Poses = TypeVar("Poses", "CarriedProbes", ProbePoses)

_NUDGE_RAD = 0.01
"""Of phase or of attitude, for derivatives. Single precision and the curvature then both cost under 1 %."""
_FINEST_TICK_S = 0.02
"""A drone's pose holds nothing faster."""
_JUMP_TICK_S = 0.095
"""Over a shorter time, one step of a 10 Hz log would be spread over several ticks."""
SMALLEST_JUMP_M = 0.03
"""An RTK fix wanders by about so much."""


@dataclass(frozen=True)
class CarriedProbes:
    """Phase centres (row, 3), rotation matrices from body axes (row, 3, 3), and lever arms in body axes (row, 3)."""

    positions_m: np.ndarray
    rotations: np.ndarray
    lever_arms_m: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "CarriedProbes":
        return CarriedProbes(self.positions_m[rows], self.rotations[rows], self.lever_arms_m[rows])

    @property
    def local_arms_m(self) -> np.ndarray:
        return np.einsum("rij,rj->ri", self.rotations, self.lever_arms_m)

    def moved(self, shifts_m: np.ndarray, turns_rad: np.ndarray, longer_m: np.ndarray) -> "CarriedProbes":
        """With lever arms that are `longer_m`, after a shift, and a turn by rotation vectors in the local frame.

        A change of heading swings the lever arm. What a tilt does to it is left to the shifts, or the two would
        stand in for each other.
        """
        longer = replace(self, lever_arms_m=self.lever_arms_m + longer_m)
        swung_m = Rotation.from_rotvec(turns_rad * [0, 0, 1]).apply(longer.local_arms_m)
        rotations = Rotation.from_rotvec(turns_rad).as_matrix() @ self.rotations
        return CarriedProbes(self.positions_m + shifts_m + swung_m - self.local_arms_m, rotations, longer.lever_arms_m)


def small_turns(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """(row, 3): the rotation vectors in the local frame between two close sets of rotation matrices (row, 3, 3)."""
    return np.cross(before, after, axis=1).sum(2) / 2


def pose_derivatives(
    signals_at: Callable[[Poses], np.ndarray], poses: Poses, wavenumber: float, signals: np.ndarray
) -> np.ndarray:
    """(row, channel, 6): how the `signals` at `poses` change with each metre of shift and each radian of turn.

    Both are about the local axes and the probe's phase centre.
    """
    derivatives = np.empty((*signals.shape, 6), np.complex64)
    for axis, nudge in enumerate(_NUDGE_RAD * np.eye(3)):
        shifted = replace(poses, positions_m=poses.positions_m + nudge / wavenumber)
        turned = replace(poses, rotations=Rotation.from_rotvec(nudge).as_matrix() @ poses.rotations)
        derivatives[..., axis] = (signals_at(shifted) - signals) * wavenumber / _NUDGE_RAD
        derivatives[..., 3 + axis] = (signals_at(turned) - signals) / _NUDGE_RAD
    return derivatives


@dataclass(frozen=True)
class _Run:
    """The samples of one flight and one probe, and those among them that stand in for the log."""

    flight: str
    rows: slice
    ticks: np.ndarray


class LoggedTrack:
    """The poses of timed `samples`, which can be read at other times."""

    def __init__(self, samples: xr.Dataset, campaign: Campaign) -> None:
        self.times_s, self._positions_m = samples["time_s"].values, samples["position_m"].values
        self._attitudes = attitude_from_quaternion(samples["attitude"].values)
        self._lever_arms_m = np.zeros_like(self._positions_m)
        lever_arms = {probe.name: probe.lever_arm_m for probe in campaign.probes}
        self._runs = []
        for start, stop in itertools.pairwise(track_edges(samples)):
            rows = slice(start, stop)
            self._lever_arms_m[rows] = lever_arms[samples["probe"].values[start]]
            posed = start + rising(self.times_s[rows], np.isfinite(self._positions_m[rows, 0]))
            self._runs.append(_Run(str(samples["flight"].values[start]), rows, self._spaced(posed, _FINEST_TICK_S)))

    def _spaced(self, rows: np.ndarray, tick_s: float) -> np.ndarray:
        """Enough of `rows` to have one about every `tick_s`, with the first and the last."""
        if len(rows) < 3:
            return rows
        stride = int(np.ceil(tick_s / np.median(np.diff(self.times_s[rows]))))
        return np.append(rows[:-1:stride], rows[-1])

    def at(self, rows: np.ndarray, delays_s: np.ndarray) -> tuple[CarriedProbes, np.ndarray]:
        """The poses `delays_s` after the samples `rows`, and for each the sample nearest to that time, or -1."""
        positions, rotations, nearest = self._positions_m[rows], self._attitudes[rows].as_matrix(), rows.copy()
        for run in self._runs:
            late = np.flatnonzero((rows >= run.rows.start) & (rows < run.rows.stop) & (delays_s != 0))
            nearest[late] = -1
            if len(run.ticks) < 2 or not len(late):
                continue
            log_s = self.times_s[run.ticks]
            wanted_s = self.times_s[rows[late]] + delays_s[late]
            within_s = np.clip(wanted_s, log_s[0], log_s[-1])
            positions[late], known = interpolate_positions(log_s, self._positions_m[run.ticks], within_s, None)
            rotations[late] = interpolate_attitudes(log_s, self._attitudes[run.ticks], within_s, None)[0].as_matrix()
            closest = np.interp(wanted_s, log_s, np.arange(len(log_s))).round().astype(int)
            nearest[late] = np.where(known & (within_s == wanted_s), run.ticks[closest], -1)
        return CarriedProbes(positions, rotations, self._lever_arms_m[rows]), nearest

    def rates(self, rows: np.ndarray, delays_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probe's velocity, and its spin about the local axes, each (row, 3) and by the second."""
        before, after = (self.at(rows, delays_s + sign * _FINEST_TICK_S / 2)[0] for sign in (-1, 1))
        turns = small_turns(before.rotations, after.rotations)
        return (after.positions_m - before.positions_m) / _FINEST_TICK_S, turns / _FINEST_TICK_S

    def jumps(self, flight: str) -> np.ndarray:
        """(jump, 2): the times between which the logged position steps, as it does when an RTK fix is lost or won."""
        ticks = self._spaced(next(run.ticks for run in self._runs if run.flight == flight), _JUMP_TICK_S)
        if len(ticks) < 30:
            return np.zeros((0, 2))
        times_s = self.times_s[ticks]
        intervals_s = np.diff(times_s)
        stepped = np.zeros(len(intervals_s), bool)
        for coordinate in self._positions_m[ticks].T:
            velocity = np.diff(coordinate) / intervals_s
            jitter = 7 * np.median(np.abs(np.diff(velocity)))
            threshold = np.maximum(SMALLEST_JUMP_M / intervals_s, jitter)
            stepped |= abrupt_departures(velocity, running_median(velocity, 5), threshold)
        return times_s[runs_of(stepped)]
