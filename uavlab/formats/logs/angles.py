"""Roll, pitch and yaw that are not in the unit that their headings state."""

from pathlib import Path

import numpy as np
import scipy.constants
from scipy.ndimage import gaussian_filter1d

from ...geometry.frames import local_from_geodetic
from ...geometry.paths import interpolate_rows
from ...reporting import UavlabError, short_path, warn
from .log import Positions

_STEEPEST = 0.6
"""On a scan a drone leans by less than this in radians, and by more than this in degrees."""
_COMPASS_RAD = 0.12
"""A heading that was meant to be east, south or west is logged to within this, 7 degrees."""
_SMOOTHING_S = 0.4
"""Over this long, a track's acceleration stands clear of the jitter of its positions."""


def in_true_degrees(path: Path, angles: np.ndarray, units: list[str | None], track: Positions | None) -> np.ndarray:
    """`angles` (row, 3) were read in the stated `units`. They are converted if they show that they are radians."""
    known = angles[np.isfinite(angles).all(1)]
    if len(known) < 10:
        return angles
    leans, yaws = np.abs(known[:, :2]), known[:, 2]
    if "rad" in units and (leans.max() > 361 or abs(yaws[0]) > 721):  # more than one turn, and two
        raise UavlabError(f"{path}: roll, pitch and yaw are headed as radians, but look like degrees. End them in _deg")
    if "rad" in units or np.quantile(leans, 0.99) > _STEEPEST or np.abs(yaws).max() > 2 * np.pi + 0.01:
        return angles
    quarters = np.round(yaws / (np.pi / 2))
    is_square = np.abs(yaws - quarters * np.pi / 2) < (_COMPASS_RAD if leans.any() else 0.002)
    signs = {
        "the drone leans into its accelerations as it would in radians": track and _leans_in_radians(angles, track),
        "the yaw wraps round at 2 pi": np.any(np.abs(np.diff(yaws)) > 2 * np.pi - 4 * _COMPASS_RAD),
        "the yaw keeps to multiples of pi / 2": np.mean(is_square & (quarters != 0)) > 0.4,
    }
    start = f"{short_path(path)}: roll, pitch and yaw are headed as degrees, but"
    if shown := [sign for sign, is_shown in signs.items() if is_shown]:
        is_sure = shown[0] != list(signs)[-1]  # a gimbal may point 1.57 degrees from north
        text = f"{start} {shown[0]}. They are read as radians: end their headings in _rad"
        warn("unit_assumed", text, "note" if is_sure else "caution")
        return np.degrees(angles)
    if np.ptp(leans, axis=0).any():
        text = f"{start} the drone hardly leans, and its yaw stays below 2 pi. If they are radians, end them in _rad"
        warn("unit_assumed", text)
    return angles


def _leans_in_radians(angles: np.ndarray, track: Positions) -> bool:
    """A multirotor accelerates by gravity times its lean."""
    rows = np.flatnonzero(track.known & np.isfinite(angles).all(1))
    times_s, firsts = np.unique(track.times_s[rows], return_index=True)
    if len(times_s) < 10 or not 10 * _SMOOTHING_S < np.ptp(times_s) < 1e5:
        return False
    (roll, pitch, yaw), places = angles[rows[firsts]].T, track.coordinates[rows[firsts]]
    places = places if track.datum == "local" else local_from_geodetic(places, tuple(places[0]))
    pushes = scipy.constants.g * (-pitch + 1j * roll) * np.exp(1j * yaw)  # north and east
    tick_s = _SMOOTHING_S / 4
    even_s = np.arange(times_s[0], times_s[-1], tick_s)
    even = interpolate_rows(even_s, times_s, np.c_[places[:, 1] + 1j * places[:, 0], pushes])
    place, push = gaussian_filter1d(even, 4, axis=0)[16:-16].T
    acceleration, push = np.diff(place, 2) / tick_s**2, push[1:-1] - push.mean()
    return bool(np.linalg.norm(acceleration - push) < 0.8 * np.linalg.norm(acceleration))
