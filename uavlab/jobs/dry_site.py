"""The poses of a dry run: a drone that tilts and drifts along its path, and the log that it keeps."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..autopilot.frames import roll_and_pitch_deg
from ..geometry.frames import attitude_from_euler
from ..geometry.paths import distance_along, interpolate_rows
from ..planning.tracking import ERROR_TIME_S, Tracking
from ..planning.trajectory import TICK_S
from ..samples.flags import Flag, is_flagged, motion_flags
from ..simulation.drone import wander

_LOG_TICKS = 5
"""The log is kept at every fifth position, which is 10 Hz."""
_GUST_S, _WOBBLE_S = 2.5, 1.0


@dataclass(frozen=True)
class DronePoses:
    """Rows of the drone's position, and of its roll, pitch and yaw."""

    positions_m: np.ndarray
    angles_deg: np.ndarray

    @property
    def attitudes(self) -> Rotation:
        return attitude_from_euler(self.angles_deg)

    def at_lever_arm(self, arm_m: tuple[float, float, float]) -> np.ndarray:
        return self.positions_m + self.attitudes.apply(np.array(arm_m))


def sampled_poses(
    path: np.ndarray, heading_deg: float, tracking: Tracking, step_m: float, rng: np.random.Generator
) -> tuple[DronePoses, DronePoses, float]:
    """The true and the logged poses every `step_m` along a `path` of positions every 20 ms, outside its turns.

    The third result is the share of the path that the transform would leave out as turns.
    """
    tick_s = _LOG_TICKS * TICK_S
    planned = np.pad(path[::_LOG_TICKS], ((1, 2), (0, 0)), "edge")
    times_s = tick_s * np.arange(len(planned))
    positions = planned + tracking.wind_m * wander(rng, planned.shape, _GUST_S / tick_s)
    accelerations = np.gradient(np.gradient(positions, tick_s, axis=0), tick_s, axis=0)
    angles = np.column_stack([roll_and_pitch_deg(accelerations, heading_deg), np.full(len(planned), heading_deg)])
    true = np.hstack([positions, angles + tracking.wobble_deg * wander(rng, angles.shape, _WOBBLE_S / tick_s)])
    errors = [tracking.position_error_m] * 2 + [tracking.height_error_m] + [tracking.attitude_error_deg] * 3
    logged = true + errors * wander(rng, true.shape, ERROR_TIME_S / tick_s)

    along = distance_along(planned)
    sampled_s = np.interp(np.arange(0, along[-1], step_m), along, times_s)
    flags = motion_flags(times_s, logged[:, :3], attitude_from_euler(logged[:, 3:]))
    is_turn = is_flagged(flags[(sampled_s / tick_s).astype(int)], Flag.TURN)

    def sampled(rows: np.ndarray) -> DronePoses:
        poses = interpolate_rows(sampled_s[~is_turn], times_s, rows)
        return DronePoses(poses[:, :3], poses[:, 3:])

    return sampled(true), sampled(logged), float(is_turn.mean())
