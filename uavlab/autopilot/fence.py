"""The fence that goes with a mission."""

from dataclasses import dataclass, replace

import numpy as np

from ..campaign.enclosures import Box, Cylinder
from ..formats.missions import Fence
from ..geometry.paths import path_length, points_along
from ..planning.obstacles import Obstacles, extruded
from .frames import HomeFrame

_ROOM_M = 3.0
"""The outer fence lies this far beyond the clearance of every path."""
_MOST_POINTS = 70
"""What ArduCopter stores."""
_TALL_M = 5e4
"""Stands for a shape without top or bottom."""


@dataclass(frozen=True)
class SiteFence:
    """A fence on the site's map: the corners of the `outer` rectangle, and the shapes to stay out of, by name.

    An autopilot's exclusions have no top. So a shape that a flight or a return passes over cannot be one.
    """

    outer: np.ndarray
    excluded: dict[str, Box | Cylinder]

    @classmethod
    def around(cls, paths: list[np.ndarray], obstacles: Obstacles) -> "SiteFence":
        """For paths that start at home. The rectangle is convex, so it holds every return as well."""
        step = max(obstacles.clearance_m / 4, sum(map(path_length, paths)) / 1e5)
        starts = np.vstack([points_along(path, np.arange(0, path_length(path) + step, step)) for path in paths])
        homes = np.tile(paths[0][0], (len(starts), 1))
        room = obstacles.clearance_m + _ROOM_M
        corners = np.vstack(paths)[:, :2]
        outer = rectangle(corners.min(0) - room, corners.max(0) + room)

        excluded, count = {}, len(outer)
        for name, shape in obstacles.shapes.items():
            column = replace(obstacles, shapes={name: extruded(shape, -_TALL_M, _TALL_M)})
            margin_m = column.margins_left_m(starts, homes)[name]  # of the returns from all along the paths
            is_never_crossed = margin_m >= min(step / 2, obstacles.margins_m[name])
            points = 1 if shape.shape == "cylinder" else 4
            if is_never_crossed and count + points <= _MOST_POINTS:
                excluded[name] = extruded(shape, -_TALL_M, _TALL_M, obstacles.clearance_m / 2)
                count += points
        return cls(outer, excluded)

    def in_coordinates(self, frame: HomeFrame) -> Fence:
        def latitudes_and_longitudes(corners: np.ndarray) -> np.ndarray:
            return frame.from_site(np.column_stack([corners, np.zeros(len(corners))]))[:, :2].round(8)

        polygons, circles = [], []
        for shape in self.excluded.values():
            if isinstance(shape, Cylinder):
                latitude, longitude = latitudes_and_longitudes(np.array([shape.centre_m[:2]]))[0].tolist()
                circles.append((latitude, longitude, round(shape.radius_m, 3)))
            else:
                polygons.append(latitudes_and_longitudes(rectangle(*shape.bounds())))
        return Fence(latitudes_and_longitudes(self.outer), polygons, circles)


def rectangle(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Its corners on the map, clockwise."""
    return np.array([[low[0], low[1]], [low[0], high[1]], [high[0], high[1]], [high[0], low[1]]])
