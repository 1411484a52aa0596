"""A receiver reports each fix a tenth of a second or two late, and the autopilot stamps it on arrival.

A log's boot clock is tied to UTC through those stamps. So whatever else it stamps, such as the attitude, comes out
early by the same delay.
"""

from dataclasses import replace

import numpy as np

from ...geometry.frames import local_from_geodetic
from ..assumptions import assume
from .log import UNSTATED_DELAY, Delay, Log, nearest_rows

_LONGEST_S = 0.5
_WORST_ERROR_S = 0.02
_FILTER_LAG_S = 0.05
"""The fused track may itself lag by this much. So it can only tell ArduPilot's 0.12 s from its 0.22 s."""
_INDEPENDENT_S = 2.0
"""The difference between a fix and the autopilot's estimate takes about this long to change."""


def without_receiver_delay(log: Log, given_s: float | None) -> Log:
    """The log with its attitudes and fused positions moved on to the clock of its fixes."""
    if log.delay is None:
        return log
    delay = log.delay if given_s is None else Delay(given_s, "as gnss_delay_s says", is_stated=True)
    fused_s = delay.seconds if delay.is_stated or (fitted_s := _fitted_delay(log)) is None else fitted_s
    if abs(fused_s - delay.seconds) > (0 if delay == UNSTATED_DELAY else _FILTER_LAG_S):
        delay = Delay(fused_s, "as the fused track shows")
    assume(log.path, clock=f"each fix is logged {delay.seconds:.3f} s late, {delay.source}")
    positions = {
        name: each if name == "gnss" else replace(each, times_s=each.times_s + fused_s)
        for name, each in log.positions.items()
    }
    attitudes = log.attitudes and replace(log.attitudes, times_s=log.attitudes.times_s + delay.seconds)
    return replace(log, positions=positions, attitudes=attitudes, delay=None)


def _fitted_delay(log: Log) -> float | None:
    """How far the fixes trail the autopilot's own estimate, or None if the drone's motion does not show it."""
    if not ({"gnss", "fused"} <= log.positions.keys() and log.attitudes and log.attitudes.known.any()):
        return None
    tracks = []
    for each in (log.positions["gnss"], log.positions["fused"]):
        good = each.known & np.isfinite(each.times_s) & (np.abs(each.coordinates) < [90, 360, 1e5]).all(1)
        good &= each.coordinates[:, :2].any(1)
        times_s, rows = np.unique(each.times_s[good], return_index=True)
        tracks.append((times_s, each.coordinates[good][rows]))
    (fix_s, fixes), (fused_s, fused) = tracks
    if min(len(fix_s), len(fused_s)) < 20:
        return None
    inside = np.abs(fused_s[nearest_rows(fused_s, fix_s)] - fix_s) < 0.5
    inside &= (fix_s > fused_s[0] + 2 * _LONGEST_S) & (fix_s < fused_s[-1] - _LONGEST_S)
    if inside.sum() < 20:
        return None
    origin = tuple(np.median(fixes, axis=0))
    fix_s, fixes_m, fused_m = (
        fix_s[inside],
        local_from_geodetic(fixes[inside], origin),
        local_from_geodetic(fused, origin),
    )

    def fused_at(times_s: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(times_s, fused_s, axis) for axis in fused_m.T[:2]]).ravel()

    # The antenna's place on the drone, and any constant bias, are fitted too: they could pass for a delay.
    body_axes = log.attitudes.rotations[nearest_rows(log.attitudes.times_s, fix_s)].as_matrix()[:, :2, :2]
    others = np.hstack([body_axes.reshape(-1, 2), np.tile(np.eye(2), (len(fix_s), 1))])
    delay_s, error_s = 0.0, np.inf
    for _ in range(3):
        speeds = (fused_at(fix_s - delay_s + 0.1) - fused_at(fix_s - delay_s - 0.1)) / 0.2
        both = np.column_stack([speeds, fused_at(fix_s - delay_s) - fixes_m[:, :2].ravel()])
        speeds, leads = (both - others @ np.linalg.lstsq(others, both, rcond=1e-3)[0]).T
        if speeds.std() < 0.2:
            return None
        step_s = speeds @ leads / (speeds @ speeds)
        delay_s += step_s
        error_s = (leads - step_s * speeds).std() / speeds.std() / np.sqrt(max(np.ptp(fix_s) / _INDEPENDENT_S, 1))
    return max(float(delay_s), 0.0) if error_s < _WORST_ERROR_S and -_WORST_ERROR_S < delay_s < _LONGEST_S else None
