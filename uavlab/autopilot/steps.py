"""Turn sloping legs into level and vertical ones.

Where the next waypoint lies at another height, PX4 does not stop climbing or descending at this one. It overshoots,
and on a sloping leg it then swings about the track, by 0.8 m in its simulator. A hold at the waypoint removes only
one way into that swing, since a gust is another. On a level leg it brakes to the track's height instead.
"""

import numpy as np

from ..planning.obstacles import Obstacles

LEVEL_M = 1e-3
"""PX4 takes two heights as the same within this."""
VERTICAL_M = 0.02
"""A leg is vertical if it is shorter than this on the map, where the autopilots round to 1.1 cm."""
_SHORTEST_M = 0.2
"""A shorter leg is not halved again: its step strays by 0.1 m at most, and the safety check judges that."""


def in_steps(path: np.ndarray, obstacles: Obstacles) -> np.ndarray:
    """A path through the same points. Each step takes its upper corner, or else its lower, or else is halved."""
    while True:
        legs = np.diff(path, axis=0)
        sloping = np.flatnonzero((np.abs(legs[:, 2]) > LEVEL_M) & (np.hypot(legs[:, 0], legs[:, 1]) > VERTICAL_M))
        if not len(sloping):
            return path
        starts, ends, rises = path[sloping], path[sloping + 1], legs[sloping, 2:] > 0
        low, high = np.where(rises, starts, ends), np.where(rises, ends, starts)
        upper, lower = np.column_stack([low[:, :2], high[:, 2]]), np.column_stack([high[:, :2], low[:, 2]])
        corners = np.where(np.linalg.norm(legs[sloping], axis=1, keepdims=True) < _SHORTEST_M, upper, (low + high) / 2)
        for corner in (lower, upper):
            is_free = ~(obstacles.blocked(low, corner) | obstacles.blocked(corner, high))
            corners[is_free] = corner[is_free]
        path = np.insert(path, sloping + 1, corners, axis=0)
