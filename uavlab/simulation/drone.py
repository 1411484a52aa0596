"""A drone that flies a raster in the wind, and the log that its sensors keep."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from .recipe import ErrorRecipe, ScanRecipe

_TICK_S = 0.05
_CORNER_S = 0.35
"""The drone rounds each corner over about this time."""
_GRAVITY = 9.81


@dataclass(frozen=True)
class Track:
    """Functions of seconds from the start, each giving rows of x, y, z in metres and roll, pitch, yaw in degrees."""

    duration_s: float
    true: CubicSpline
    logged: CubicSpline


def wander(rng: np.random.Generator, shape: tuple[int, ...], ticks: float) -> np.ndarray:
    """Gaussian noise of unit variance that stays correlated for `ticks` along its first axis."""
    smooth = gaussian_filter1d(rng.standard_normal(shape), ticks, axis=0, mode="wrap")
    return smooth * np.sqrt(2 * np.sqrt(np.pi) * min(ticks, shape[0] / 4))


def fly_raster(scan: ScanRecipe, along: str, errors: ErrorRecipe, rng: np.random.Generator) -> Track:
    """Take off, fly lines parallel to the axis `along` with the heading held, and land."""
    half = scan.size_m / 2
    across = np.linspace(-half, half, max(2, round(scan.size_m / scan.line_spacing_m) + 1))
    ends = (half + scan.speed_m_s * 0.7) * np.resize([-1, 1, 1, -1], 2 * len(across))  # turn outside the square
    corners = np.column_stack([ends, np.repeat(across, 2), np.full(len(ends), scan.height_m)])
    low = [1, 1, min(1.0, 1.5 / scan.height_m)]
    corners = np.vstack([corners[0] * low, corners, corners[-1] * low])
    if along == "y":
        corners = corners[:, [1, 0, 2]]

    arrivals = np.r_[0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))] / scan.speed_m_s
    times = np.arange(0, arrivals[-1] + _TICK_S, _TICK_S)
    planned = np.column_stack([np.interp(times, arrivals, axis) for axis in corners.T])
    positions = gaussian_filter1d(planned, _CORNER_S / _TICK_S, axis=0, mode="nearest")
    positions += errors.wind_m * wander(rng, positions.shape, 2.5 / _TICK_S) * (positions[:, 2:] / scan.height_m)

    east, north, _ = np.gradient(np.gradient(positions, _TICK_S, axis=0), _TICK_S, axis=0).T
    forward, right = (east, -north) if along == "x" else (north, east)
    lean = np.degrees(np.arctan(np.column_stack([right, -forward]) / _GRAVITY))
    angles = np.column_stack([lean, np.full(len(times), 90.0 if along == "x" else 0.0)])
    true = np.hstack([positions, angles + errors.wobble_deg * wander(rng, angles.shape, 1 / _TICK_S)])
    deviations = np.r_[errors.rtk_m * np.array([1, 1, 1.5]), np.full(3, errors.attitude_deg)]
    logged = true + deviations * wander(rng, true.shape, 2 / _TICK_S)
    return Track(float(times[-1]), CubicSpline(times, true), CubicSpline(times, logged))
