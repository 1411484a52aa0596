"""Keep points and legs clear of the antenna, the keep-out zones, the ground and the ceiling."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import dijkstra

from ..campaign.enclosures import Enclosure
from ..campaign.schema import Campaign
from ..sources.selection import require_enclosure

MARGIN_M = 0.1
"""Routes keep this much more than the clearance, so that a trajectory may round their corners."""
_RING = 16
_SLACK = 1e-9


@dataclass(frozen=True)
class Obstacles:
    """Convex `shapes` by the name that a message gives them, and the limits of height."""

    campaign: Campaign
    shapes: dict[str, Enclosure]
    clearance_m: float
    floor_m: float
    ceiling_m: float

    @classmethod
    def of(cls, campaign: Campaign) -> "Obstacles":
        airspace = campaign.airspace
        zones = {f"keep-out zone {number}": zone for number, zone in enumerate(airspace.keep_out, 1)}
        floor = airspace.clearance_m if campaign.has_ground else -np.inf
        shapes = {"the enclosure": require_enclosure(campaign), **zones}
        return cls(campaign, shapes, airspace.clearance_m, floor, airspace.ceiling_m or np.inf)

    @property
    def berth_m(self) -> float:
        return self.clearance_m + MARGIN_M

    def distances(self, points: np.ndarray) -> np.ndarray:
        """From each point to the nearest shape."""
        return np.min([shape.distances(points) for shape in self.shapes.values()], axis=0)

    def allows(self, points: np.ndarray) -> np.ndarray:
        heights = points[:, 2]
        within = (heights >= self.floor_m - _SLACK) & (heights <= self.ceiling_m + _SLACK)
        return within & (self.distances(points) >= self.berth_m - _SLACK)

    def blocked(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Which straight legs pass too near to a shape."""
        nearest = np.min([_closest_approach(shape, starts, ends)[0] for shape in self.shapes.values()], axis=0)
        return nearest < self.berth_m - _SLACK

    def require_clear(self, path: np.ndarray, what: str, *, may_land: bool = False) -> None:
        """Refuse a path, with the place and the cause, if it breaks a clearance or a limit of height."""
        if (highest := path[:, 2].max()) > self.ceiling_m + 1e-6:
            raise self.campaign.error(f"{what} reaches {highest:.2f} m, above the ceiling of {self.ceiling_m:g} m")
        if not may_land and (lowest := path[:, 2].min()) < self.floor_m - 1e-6:
            raise self.campaign.error(
                f"{what} comes within {lowest:.2f} m of the ground, and airspace.clearance_m is {self.clearance_m:g}"
            )
        for name, shape in self.shapes.items():
            distances, points = _closest_approach(shape, path, np.vstack([path[1:], path[-1:]]))
            if distances.min() < self.clearance_m - 1e-6:
                x, y, z = points[distances.argmin()]
                raise self.campaign.error(
                    f"{what} comes within {distances.min():.2f} m of {name} at ({x:.2f}, {y:.2f}, {z:.2f}), "
                    f"and airspace.clearance_m is {self.clearance_m:g}"
                )

    def dodge(self, points: np.ndarray) -> np.ndarray:
        """A path through those of `points` that are allowed, with a detour wherever a leg is blocked."""
        points = points[self.allows(points)]
        if len(points) < 2:
            raise self.campaign.error("the airspace leaves no room for this scan; check its ceiling and keep-out zones")
        pieces = np.split(points, np.flatnonzero(self.blocked(points[:-1], points[1:])) + 1)
        joined = [pieces[0]]
        for before, after in itertools.pairwise(pieces):
            joined += [self.detour(before[-1], after[0]), after]
        return np.concatenate(joined)

    def detour(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The corners of the shortest way round, at the leg's own heights if there is one, and else over the top."""
        tops = [shape.bounds()[1][2] + 1.05 * self.berth_m for shape in self.shapes.values()]
        for heights in ({start[2], end[2]}, {start[2], end[2], *tops}):
            rings = [
                np.column_stack([ring, np.full(len(ring), height)])
                for ring in (*map(self._ring, self.shapes.values()), np.array([start[:2], end[:2]]))
                for height in heights
            ]
            corners = np.concatenate(rings)
            nodes = np.vstack([start, end, corners[self.allows(corners)]])
            i, j = np.triu_indices(len(nodes), 1)
            lengths = np.zeros((len(nodes),) * 2)
            lengths[i, j] = np.linalg.norm(nodes[i] - nodes[j], axis=1) * ~self.blocked(nodes[i], nodes[j])
            total, previous = dijkstra(lengths, directed=False, indices=1, return_predecessors=True)
            if np.isfinite(total[0]):
                way = [previous[0]]
                while way[-1] != 1:
                    way.append(previous[way[-1]])
                return nodes[way[:-1]]
        places = " to ".join("({:.1f}, {:.1f}, {:.1f})".format(*point) for point in (start, end))
        raise self.campaign.error(f"the keep-out zones and the ceiling leave no way from {places}")

    def _ring(self, shape: Enclosure) -> np.ndarray:
        """The corners, on the map, of a polygon that just clears a shape."""
        low, high = (corner[:2] for corner in shape.bounds())
        angles = 2 * np.pi * (np.arange(_RING) + 0.5) / _RING
        outward = np.column_stack([np.cos(angles), np.sin(angles)])
        widen = 1.001 / np.cos(np.pi / _RING)
        if shape.shape == "cylinder":
            return (low + high) / 2 + (shape.radius_m + self.berth_m) * widen * outward
        return np.where(outward > 0, high, low) + self.berth_m * widen * outward


def _closest_approach(shape: Enclosure, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How near each leg comes to a convex shape, and where. The distance is convex along a leg."""
    low, high = np.zeros((len(starts), 1)), np.ones((len(starts), 1))
    for _ in range(45):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        rises = shape.distances(starts + left * (ends - starts)) < shape.distances(starts + right * (ends - starts))
        low, high = np.where(rises[:, None], low, left), np.where(rises[:, None], right, high)
    points = starts + (low + high) / 2 * (ends - starts)
    return shape.distances(points), points
