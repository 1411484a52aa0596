"""Bring the logs and the through readings to the times of the RF samples."""

import numpy as np
from scipy.interpolate import Akima1DInterpolator
from scipy.spatial.transform import Rotation

from ..geometry.paths import interpolate_rows

_GAP_IN_TICKS = 5
_SHORTEST_GAP_S = 0.2
"""A fast log drops a few ticks now and then, and a drone moves smoothly over this long."""


def rising(times_s: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The known rows in time order, the first of each time."""
    rows = np.flatnonzero(known & (np.abs(times_s) < 1e11))
    return rows[np.unique(times_s[rows], return_index=True)[1]]


def interpolate_positions(
    log_s: np.ndarray, logged_m: np.ndarray, times_s: np.ndarray, max_gap_s: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Positions at `times_s` by a cubic through a log of two or more rising times, and which of them are known."""
    log_s, times_s = log_s - log_s[0], times_s - log_s[0]
    positions, known = np.tile(logged_m[0], (len(times_s), 1)), np.zeros(len(times_s), bool)
    order = np.argsort(times_s, kind="stable")
    ordered = times_s[order]
    for run in np.split(np.arange(len(log_s)), np.flatnonzero(_gaps(log_s, max_gap_s)) + 1):
        rows = order[np.searchsorted(ordered, log_s[run[0]]) : np.searchsorted(ordered, log_s[run[-1]], "right")]
        known[rows] = True
        if len(run) > 2:
            positions[rows] = Akima1DInterpolator(log_s[run], logged_m[run], method="makima")(times_s[rows])
        else:
            positions[rows] = interpolate_rows(times_s[rows], log_s[run], logged_m[run])
    return positions, known


def interpolate_attitudes(
    log_s: np.ndarray, logged: Rotation, times_s: np.ndarray, max_gap_s: float | None
) -> tuple[Rotation, np.ndarray]:
    """Likewise for attitudes, by SLERP."""
    log_s, times_s = log_s - log_s[0], times_s - log_s[0]
    after = np.clip(np.searchsorted(log_s, times_s), 1, len(log_s) - 1)
    known = (times_s >= 0) & (times_s <= log_s[-1])
    known &= ~_gaps(log_s, max_gap_s)[after - 1] | (times_s == log_s[after]) | (times_s == 0)
    # SciPy's Slerp gives the same, but takes a second for a million samples.
    ends = logged.as_quat()
    cosines = np.vecdot(ends[:-1], ends[1:])
    turns = (np.arccos(np.minimum(np.abs(cosines), 1)) + 1e-12)[after - 1]
    share = np.clip((times_s - log_s[after - 1]) / np.diff(log_s)[after - 1], 0, 1)
    first, second = np.sin(turns * (1 - share)), np.copysign(np.sin(turns * share), cosines[after - 1])
    quaternions = (first / turns)[:, None] * ends[after - 1] + (second / turns)[:, None] * ends[after]
    return Rotation.from_quat(quaternions), known


def _gaps(log_s: np.ndarray, max_gap_s: float | None) -> np.ndarray:
    """Which intervals are too long. By default five usual ones, but at most a second unless the log is slower."""
    intervals = np.diff(log_s)
    usual = float(np.median(intervals))
    default_s = 1.01 * max(min(_GAP_IN_TICKS * usual, 1.0), 1.5 * usual, _SHORTEST_GAP_S)
    return intervals > (max_gap_s or default_s)


def interpolate_gains(readings_s: np.ndarray, readings: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Complex gains (time, channel), linear in magnitude and phase, and held beyond the first and last."""
    magnitudes = interpolate_rows(times_s, readings_s, np.abs(readings))
    phases = interpolate_rows(times_s, readings_s, np.unwrap(np.angle(readings), axis=0))
    return magnitudes * np.exp(1j * phases)
