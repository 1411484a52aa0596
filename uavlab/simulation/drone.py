"""A drone that flies rasters or cuts in the wind, and the log that its sensors keep."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from ..geometry.frames import attitude_from_euler
from ..geometry.paths import distance_along, interpolate_rows, to_and_fro
from .recipe import ErrorRecipe, ScanRecipe

_TICK_S = 0.05
_CORNER_S = 0.35
"""The drone rounds each corner over about this time."""
_GRAVITY = 9.81


@dataclass(frozen=True)
class FlownTrack:
    """Functions of seconds from the start, each giving rows of x, y, z in metres and roll, pitch, yaw in degrees."""

    duration_s: float
    true: CubicSpline
    logged: CubicSpline


def wander(rng: np.random.Generator, shape: tuple[int, ...], ticks: float) -> np.ndarray:
    """Gaussian noise of unit variance that stays correlated for `ticks` along its first axis."""
    smooth = gaussian_filter1d(rng.standard_normal(shape), ticks, axis=0, mode="wrap")
    return smooth * np.sqrt(2 * np.sqrt(np.pi) * min(ticks, shape[0] / 4))


def routes(scan: ScanRecipe) -> list[tuple[str, np.ndarray, str]]:
    """Each flight's name, its corners from take-off to landing, and the axis along which its probe points."""
    half = scan.size_m / 2
    lines = np.linspace(-half, half, max(2, round(scan.size_m / scan.line_spacing_m) + 1))
    plans = [(f"raster_{along}", along, lines, along) for along in scan.rasters]
    if scan.cuts:
        plans = [
            (f"cut_{along}_probe_{axis}" if len(scan.probe_axes) > 1 else f"cut_{along}", along, np.zeros(1), axis)
            for along, axis in itertools.product(scan.cuts, scan.probe_axes)
        ]
    flights = []
    for name, along, across, axis in plans:
        reach = half + scan.speed_m_s * 0.7  # the drone turns outside the square
        sideways, ends = to_and_fro(across, (-reach, reach))
        corners = np.column_stack([ends, sideways, np.full(len(ends), scan.height_m)])
        near_the_ground = [1, 1, min(1.0, 1.5 / scan.height_m)]
        corners = np.vstack([corners[0] * near_the_ground, corners, corners[-1] * near_the_ground])
        flights.append((name, corners[:, [1, 0, 2]] if along == "y" else corners, str(axis)))
    return flights


def probe_route(corners: np.ndarray, heading: str, scan: ScanRecipe) -> np.ndarray:
    """Where one of `routes` is meant to take the probe, without the take-off and the landing."""
    level = attitude_from_euler(np.array([0, 0, 90.0 if heading == "x" else 0.0]))
    return corners[1:-1] + level.apply(np.array(scan.lever_arm_m))


def fly(
    corners: np.ndarray, heading: str, scan: ScanRecipe, errors: ErrorRecipe, rng: np.random.Generator
) -> FlownTrack:
    """Fly through `corners` with the nose held along the axis `heading`."""
    arrivals = distance_along(corners) / scan.speed_m_s
    times = np.arange(0, arrivals[-1] + _TICK_S, _TICK_S)
    planned = interpolate_rows(times, arrivals, corners)
    positions = gaussian_filter1d(planned, _CORNER_S / _TICK_S, axis=0, mode="nearest")
    wind_m = errors.wind_m * positions[:, 2:] / scan.height_m
    deviations = np.r_[errors.rtk_m * np.array([1, 1, 1.5]), np.full(3, errors.attitude_deg)]
    track = follow(positions, _TICK_S, 90.0 if heading == "x" else 0.0, wind_m, errors.wobble_deg, deviations, rng)
    track.logged.c[-1, :, :3] -= errors.drone_offset_m  # the constant term of each piece
    return track


def follow(
    path_m: np.ndarray,
    tick_s: float,
    heading_deg: float,
    wind_m: np.ndarray | float,
    wobble_deg: float,
    log_errors: np.ndarray,
    rng: np.random.Generator,
) -> FlownTrack:
    """Follow a position a tick, leaning to accelerate. `log_errors` are standard deviations of the pose's six parts."""
    positions = path_m + wind_m * wander(rng, path_m.shape, 2.5 / tick_s)
    times = tick_s * np.arange(len(positions))
    east, north, _ = np.gradient(np.gradient(positions, tick_s, axis=0), tick_s, axis=0).T
    sine, cosine = np.sin(np.radians(heading_deg)), np.cos(np.radians(heading_deg))
    forward, right = north * cosine + east * sine, east * cosine - north * sine
    lean = np.degrees(np.arctan(np.column_stack([right, -forward]) / _GRAVITY))
    angles = np.column_stack([lean, np.full(len(times), heading_deg)])
    true = np.hstack([positions, angles + wobble_deg * wander(rng, angles.shape, 1 / tick_s)])
    logged = true + log_errors * wander(rng, true.shape, 2 / tick_s)
    return FlownTrack(float(times[-1]), CubicSpline(times, true), CubicSpline(times, logged))
