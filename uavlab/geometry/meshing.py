"""Meshes of discs, cylinders and boxes, with vertices about a given spacing apart."""

import itertools
import math

import numpy as np

from .directions import frame_about
from .surface import Surface


def disc(centre: np.ndarray, normal: np.ndarray, radius: float, spacing: float) -> Surface:
    """A flat disc that faces along `normal`."""
    return Surface.welded(centre + _revolve(_line((radius, 0), (0, 0), spacing), spacing) @ frame_about(normal))


def cylinder(base: np.ndarray, radius: float, height: float, spacing: float) -> Surface:
    """A closed vertical cylinder that stands on the point `base`."""
    outline = [(0, 0), (radius, 0), (radius, height), (0, height)]
    legs = [_line(start, end, spacing)[:-1] for start, end in itertools.pairwise(outline)]
    return Surface.welded(base + _revolve(np.vstack([*legs, outline[-1]]), spacing))


def box(low: np.ndarray, high: np.ndarray, spacing: float) -> Surface:
    """A closed box between two opposite corners."""
    ticks = [np.linspace(a, b, math.ceil((b - a) / spacing) + 1) for a, b in zip(low, high, strict=True)]
    faces = []
    for axis, (corner, outward) in itertools.product(range(3), [(low, -1), (high, 1)]):
        u, v = np.meshgrid(ticks[(axis + 1) % 3], ticks[(axis + 2) % 3], indexing="ij")
        grid = np.roll(np.stack([np.full_like(u, corner[axis]), u, v], -1), axis, -1)
        a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
        faces += [np.stack(corners[::outward], -2).reshape(-1, 3, 3) for corners in ((a, b, c), (a, c, d))]
    return Surface.welded(np.concatenate(faces))


def _line(start: tuple[float, float], end: tuple[float, float], spacing: float) -> np.ndarray:
    return np.linspace(start, end, math.ceil(math.dist(start, end) / spacing) + 1)


def _revolve(profile: np.ndarray, spacing: float) -> np.ndarray:
    """Triangles swept about the z axis by rows of (radius, z), with the outside on their right."""
    rings = []
    for index, (radius, z) in enumerate(profile):
        count = max(6, math.ceil(2 * np.pi * radius / spacing)) if radius else 1
        turns = (np.arange(count + 1) + index % 2 / 2) / count
        angles = 2 * np.pi * turns
        points = np.column_stack([radius * np.cos(angles), radius * np.sin(angles), np.full(count + 1, z)])
        rings.append((turns, points))

    triangles = []
    for (turns_a, a), (turns_b, b) in itertools.pairwise(rings):
        # Walk round both rings at once, always stepping along the one whose next side comes first.
        middles = np.concatenate([turns_a[1:] + turns_a[:-1], turns_b[1:] + turns_b[:-1]])
        on_a = np.argsort(middles, kind="stable") < len(a) - 1
        i, j = np.cumsum(on_a), np.cumsum(~on_a)
        triangles.append(np.stack([a[i - on_a], np.where(on_a[:, None], a[i], b[j]), b[j - ~on_a]], 1))
    return np.concatenate(triangles)
