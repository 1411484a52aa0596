"""Bring the pose log and the through readings to the times of the RF samples."""

import numpy as np
from scipy.interpolate import Akima1DInterpolator
from scipy.spatial.transform import Slerp

from ..formats.pose import Poses

_GAP_IN_TICKS = 5


def interpolate_poses(log_s: np.ndarray, log: Poses, times_s: np.ndarray, max_gap_s: float | None) -> Poses:
    """Poses at `times_s` from a log of two or more rising times: cubic in position, SLERP in attitude.

    Nothing is known outside the log, or between ticks more than `max_gap_s` apart. The default is five
    usual intervals, but no more than a second unless the log is slower than that.
    """
    intervals = np.diff(log_s)
    if max_gap_s is None:
        usual = float(np.median(intervals))
        max_gap_s = 1.01 * max(min(_GAP_IN_TICKS * usual, 1.0), 1.5 * usual)
    log_s, times_s = log_s - log_s[0], times_s - log_s[0]
    positions = np.tile(log.positions_m[0], (len(times_s), 1))
    known = np.zeros(len(times_s), bool)
    order = np.argsort(times_s, kind="stable")
    ordered = times_s[order]
    for run in np.split(np.arange(len(log_s)), np.flatnonzero(intervals > max_gap_s) + 1):
        rows = order[np.searchsorted(ordered, log_s[run[0]]) : np.searchsorted(ordered, log_s[run[-1]], "right")]
        known[rows] = True
        if len(run) > 2:
            curve = Akima1DInterpolator(log_s[run], log.positions_m[run], method="makima")
            positions[rows] = curve(times_s[rows])
        else:
            positions[rows] = np.column_stack(
                [np.interp(times_s[rows], log_s[run], axis) for axis in log.positions_m[run].T]
            )
    return Poses(positions, Slerp(log_s, log.attitudes)(np.clip(times_s, 0, log_s[-1])), known)


def interpolate_gains(readings_s: np.ndarray, readings: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Complex gains (time, channel), linear in magnitude and phase, and held beyond the first and last."""
    return np.column_stack(
        [
            np.interp(times_s, readings_s, np.abs(channel))
            * np.exp(1j * np.interp(times_s, readings_s, np.unwrap(np.angle(channel))))
            for channel in readings.T
        ]
    )
