"""Where a flight has left holes in its scan."""

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from ..geometry.paths import path_length, points_along

_MOST_POINTS = 30_000
_ROUNDED_CORNER = 3
"""A drone cuts the route's corners, so a sample in a turn covers this many times as far."""


def missed_on_route(
    route: np.ndarray, is_turn: np.ndarray, positions: np.ndarray, times_s: np.ndarray, reach_m: float
) -> tuple[np.ndarray, np.ndarray]:
    """Points of a planned route with no sample within `reach_m`, and the time at which the flight had passed each.

    What lies beyond the last point that was covered is still to be flown, and is no gap.
    """
    length_m = path_length(route)
    points = points_along(route, np.linspace(0, length_m, min(int(length_m / reach_m) + 2, _MOST_POINTS)))
    distances, nearest = KDTree(positions).query(points)
    # A neighbouring pass may cover a point early. So the flight is as far on as its newest sample is.
    front = int(np.linalg.norm(points - positions[times_s.argmax()], axis=1).argmin())
    covered = distances <= reach_m * np.where(is_turn[nearest], _ROUNDED_CORNER, 1)
    heard_s = np.where(covered, times_s[nearest], np.inf)
    passed_s = np.minimum.accumulate(heard_s[::-1])[::-1]
    missed = ~covered & np.isfinite(passed_s) & (np.arange(len(points)) < front)
    return points[missed], passed_s[missed]


def holes_between(positions: np.ndarray, times_s: np.ndarray, reach_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Without a route: points between the samples with none within `reach_m`, and when each became surrounded."""
    kept = np.unique(np.floor(positions / (reach_m / 2)), axis=0, return_index=True)[1]
    centred = positions[kept] - positions[kept].mean(0)
    flat = centred @ np.linalg.eigh(centred.T @ centred)[1][:, 1:]
    try:
        corners = Delaunay(flat).simplices
    except (QhullError, ValueError):  # a single line, or too few points
        return np.zeros((0, 3)), np.zeros(0)
    middles = positions[kept][corners].mean(1)
    is_far = KDTree(positions).query(middles)[0] > reach_m
    # A chord across a curved scan is far from the samples too, but not as seen from the front.
    is_far &= KDTree(flat).query(flat[corners].mean(1))[0] > reach_m
    return middles[is_far], times_s[kept][corners[is_far]].max(1)
