"""Paths of straight legs, as rows of points."""

import itertools
import math

import numpy as np

from .directions import unit


def leg_lengths(path: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(path, axis=0), axis=1)


def distance_along(path: np.ndarray) -> np.ndarray:
    """How far along the path each of its points lies."""
    return np.r_[0, np.cumsum(leg_lengths(path))]


def path_length(path: np.ndarray) -> float:
    return float(distance_along(path)[-1])


def points_along(path: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The points at `distances` from the path's start."""
    return interpolate_rows(distances, distance_along(path), path)


def interpolate_rows(wanted: np.ndarray, known: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`np.interp` for each column of `rows`, which are given at the times or distances `known`."""
    return np.column_stack([np.interp(wanted, known, column) for column in rows.T])


def bin_starts(along: np.ndarray) -> np.ndarray:
    """The first point of each bin, for distances `along` a path that rise from zero and are counted in bins."""
    return np.flatnonzero(np.diff(np.floor(along), prepend=-1))


def to_and_fro(across: np.ndarray, ends: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """The corners of parallel lines that are joined at their `ends`: where each lies across the lines, and along."""
    return np.repeat(across, 2), np.resize([*ends, *ends[::-1]], 2 * len(across))


def subdivided(path: np.ndarray, step_m: float) -> np.ndarray:
    """A path with points added along its legs, at most `step_m` apart."""
    legs = [
        np.linspace(a, b, max(1, math.ceil(math.dist(a, b) / step_m)), endpoint=False)
        for a, b in itertools.pairwise(path)
    ]
    return np.concatenate([*legs, path[-1:]])


def is_new_point(path: np.ndarray) -> np.ndarray:
    """Which points of a path differ from the one before."""
    return np.r_[True, leg_lengths(path) > 1e-9]


def without_straight_points(path: np.ndarray) -> np.ndarray:
    """A path without repeated points, or points that lie on the leg between their neighbours."""
    path = path[is_new_point(path)]
    is_corner = leg_lengths(unit(np.diff(path, axis=0))) > 1e-6
    return path[np.r_[True, is_corner, True]] if len(path) > 2 else path
