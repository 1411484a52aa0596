"""Triangle meshes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .directions import unit

ON_GROUND_M = 1e-6
"""A vertex this near to z = 0 lies on the ground."""


@dataclass(frozen=True)
class Surface:
    """`triangles` (triangle, 3) index `vertices` (vertex, 3), anticlockwise as seen from outside."""

    vertices: np.ndarray
    triangles: np.ndarray

    @classmethod
    def welded(cls, corners: np.ndarray) -> "Surface":
        """Join loose triangles (triangle, 3, 3) where their corners meet, dropping those of no area."""
        size = np.ptp(corners.reshape(-1, 3), axis=0).max()
        sides = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        points = corners[np.linalg.norm(sides, axis=1) > 1e-12 * size**2].reshape(-1, 3)
        cells = np.floor(points / (1e-8 * size) + 0.371).astype(np.int64)  # round numbers avoid the walls
        _, first, index = np.unique(cells, axis=0, return_index=True, return_inverse=True)
        return cls(points[first], index.reshape(-1, 3))

    @cached_property
    def corners(self) -> np.ndarray:
        """(triangle, 3 corners, 3 axes)."""
        return self.vertices[self.triangles]

    @cached_property
    def centroids(self) -> np.ndarray:
        return self.corners.mean(1)

    @cached_property
    def vector_areas(self) -> np.ndarray:
        """Each triangle's outward normal times its area."""
        return np.cross(self.corners[:, 1] - self.corners[:, 0], self.corners[:, 2] - self.corners[:, 0]) / 2

    @cached_property
    def areas(self) -> np.ndarray:
        return np.linalg.norm(self.vector_areas, axis=1)

    @cached_property
    def normals(self) -> np.ndarray:
        return unit(self.vector_areas)

    @cached_property
    def vertex_normals(self) -> np.ndarray:
        """The area-weighted mean of the normals around each vertex."""
        total = np.zeros_like(self.vertices)
        total[self.triangles] = 1e-6 * self.vector_areas[:, None]  # decides where the others cancel
        np.add.at(total, self.triangles, self.vector_areas[:, None])
        return unit(total)

    @cached_property
    def side_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Indices into `sides` of neighbouring triangles' common sides, one array for each neighbour."""
        order = np.lexsort(self.sides.T)
        shared = (self.sides[order[1:]] == self.sides[order[:-1]]).all(1)
        return order[:-1][shared], order[1:][shared]

    @cached_property
    def rim(self) -> np.ndarray:
        """Indices into `sides` of those that belong to one triangle alone."""
        return np.setdiff1d(np.arange(len(self.sides)), np.concatenate(self.side_pairs))

    @cached_property
    def rim_on_ground(self) -> np.ndarray:
        """The part of `rim` that lies on z = 0."""
        return self.rim[np.all(np.abs(self.vertices[self.sides[self.rim], 2]) < ON_GROUND_M, axis=1)]

    @cached_property
    def sides(self) -> np.ndarray:
        """The two vertices of the side facing each corner, (3 x triangle, 2), lower index first."""
        return np.sort(self.triangles[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2), axis=1)

    @property
    def is_flat(self) -> bool:
        """Whether all triangles face the same way."""
        return bool(np.ptp(self.normals, axis=0).max() < 1e-6)

    def is_closed(self, *, by_ground: bool) -> bool:
        """Whether the surface has no rim, or with `by_ground` none but on z = 0."""
        return len(self.rim) == (len(self.rim_on_ground) if by_ground else 0)

    def above_ground(self) -> "Surface":
        """Without the triangles that lie on z = 0, where the ground's images stand in for them."""
        return Surface.welded(self.corners[self.corners[..., 2].max(1) > ON_GROUND_M])

    def winding_number(self, points: np.ndarray) -> np.ndarray:
        """The solid angle of the surface at each point over 4 pi: 1 inside a closed one and 0 outside."""
        total = np.zeros(len(points))
        step = max(1, 2**18 // len(self.triangles))
        for start in range(0, len(points), step):
            a, b, c = np.moveaxis(self.corners - points[start : start + step, None, None], 2, 0)
            la, lb, lc = (np.linalg.norm(side, axis=-1) for side in (a, b, c))
            base = la * lb * lc + np.vecdot(a, b) * lc + np.vecdot(b, c) * la + np.vecdot(c, a) * lb
            total[start : start + step] = np.arctan2(np.vecdot(a, np.cross(b, c)), base).sum(1)
        return total / (2 * np.pi)

    def refined(self, longest_m: float) -> "Surface":
        """Halve every side longer than `longest_m` until none is left. Neighbours stay joined."""
        corners = self.corners
        finished = []
        while len(corners):
            lengths = np.linalg.norm(np.roll(corners, -1, 1) - np.roll(corners, -2, 1), axis=2)
            split = lengths.max(1) > longest_m
            finished.append(corners[~split])
            order = (lengths[split].argmax(1)[:, None] + np.arange(3)) % 3
            apex, left, right = np.take_along_axis(corners[split], order[..., None], 1).swapaxes(0, 1)
            middle = (left + right) / 2
            corners = np.concatenate([np.stack([apex, left, middle], 1), np.stack([apex, middle, right], 1)])
        return Surface.welded(np.concatenate(finished))
