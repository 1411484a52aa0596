"""Time a path within limits of speed and acceleration.

Corners are taken at the speed that their angle allows, with even acceleration between them. Smoothing the
result with a short triangular window makes the acceleration continuous, and rounds each corner by a few centimetres.
"""

import numpy as np
from scipy.ndimage import convolve1d

from ..geometry.directions import unit
from ..geometry.paths import distance_along, leg_lengths

TICK_S = 0.02
CLIMB_M_S, DESCENT_M_S = 2.5, 1.5
"""The greatest vertical speeds. They are within both autopilots' defaults."""
_SHARE = 0.68
"""Of the acceleration, along the path and across it alike, so that together they stay within the limit."""


def arrival_times(path: np.ndarray, speed: float, acceleration: float) -> np.ndarray:
    """When each point of a path is passed, from rest to rest, before smoothing."""
    return np.r_[0, np.cumsum(_profile(path, speed, acceleration)[2].sum(0))]


def limit_along(directions: np.ndarray, level: float, up: float, down: float) -> np.ndarray:
    """The greatest speed or acceleration along unit vectors, from its limits on the level, upwards and downwards."""
    horizontal, vertical = np.linalg.norm(directions[:, :2], axis=1), directions[:, 2]
    return 1 / np.max([horizontal / level, vertical / up, -vertical / down, np.full(len(vertical), 1e-9)], axis=0)


def smoothing_s(acceleration: float) -> float:
    """The window's length. It adds this much to the duration, and strays about 5 cm at any acceleration."""
    return float(np.sqrt(1.2 / acceleration))


def _profile(path: np.ndarray, speed: float, acceleration: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The speed at each point, the top speed on each leg, and its times (3, leg) speeding up, steady and slowing."""
    lengths, headings = leg_lengths(path), unit(np.diff(path, axis=0))
    rate = _SHARE * acceleration
    bends = leg_lengths(headings) + 1e-12
    velocity_step = rate * smoothing_s(acceleration) / 2  # the window turns it into an acceleration of `rate`
    corners = np.minimum(velocity_step / bends, np.sqrt(rate * np.minimum(lengths[1:], lengths[:-1]) / bends))
    limits = np.minimum(speed, limit_along(headings, speed, CLIMB_M_S, DESCENT_M_S))

    # The speed's square changes by at most 2 a s over a distance s: forwards to speed up, and backwards to brake.
    squares = np.r_[0, np.min([corners, limits[1:], limits[:-1]], axis=0), 0] ** 2
    gained = 2 * rate * distance_along(path)
    squares = np.minimum.accumulate(squares - gained) + gained
    squares = np.minimum.accumulate((squares + gained)[::-1])[::-1] - gained
    speeds = np.sqrt(np.maximum(squares, 0))

    tops = np.minimum(limits, np.sqrt(rate * lengths + (speeds[1:] ** 2 + speeds[:-1] ** 2) / 2))
    rising_s, falling_s = np.maximum(tops - speeds[:-1], 0) / rate, np.maximum(tops - speeds[1:], 0) / rate
    steady_s = (lengths - rising_s * (tops + speeds[:-1]) / 2 - falling_s * (tops + speeds[1:]) / 2) / tops
    return speeds, tops, np.stack([rising_s, np.maximum(steady_s, 0), falling_s])


def setpoints(path: np.ndarray, speed: float, acceleration: float) -> np.ndarray:
    """Positions every `TICK_S`, from rest to rest. Crowded corners that still exceed the limit slow the whole path."""
    limit = acceleration
    while True:
        positions = _smoothed(path, speed, limit, smoothing_s(acceleration))
        peak = np.linalg.norm(np.diff(positions, 2, axis=0), axis=1).max() / TICK_S**2
        if peak <= acceleration:
            return positions
        limit *= 0.98 * acceleration / peak


def derivatives(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The velocities and accelerations of positions every `TICK_S` that start and end at rest."""
    padded = np.pad(positions, ((1, 1), (0, 0)), "edge")
    return (padded[2:] - padded[:-2]) / (2 * TICK_S), np.diff(padded, 2, axis=0) / TICK_S**2


def _smoothed(path: np.ndarray, speed: float, acceleration: float, window_s: float) -> np.ndarray:
    """Positions every `TICK_S` along the profile, smoothed by a triangular window."""
    speeds, tops, times = _profile(path, speed, acceleration)
    starts = np.r_[0, np.cumsum(times.sum(0))]
    half = max(1, round(window_s / 2 / TICK_S))
    now = np.clip(np.arange(-half - 1, np.ceil(starts[-1] / TICK_S) + half + 2) * TICK_S, 0, starts[-1])
    leg = np.minimum(np.searchsorted(starts, now, "right") - 1, len(tops) - 1)
    elapsed, rate = now - starts[leg], _SHARE * acceleration
    rising, slowing = np.minimum(elapsed, times[0, leg]), np.maximum(elapsed - times[0, leg] - times[1, leg], 0)
    covered = speeds[leg] * rising + rate * rising**2 / 2 + tops[leg] * (elapsed - rising) - rate * slowing**2 / 2
    positions = path[leg] + covered[:, None] * unit(np.diff(path, axis=0))[leg]
    window = np.bartlett(2 * half + 1)
    return convolve1d(positions, window / window.sum(), 0, mode="nearest")
