"""A short open path through a set of waypoints."""

import fast_tsp
import numpy as np
from scipy.spatial.distance import cdist

from ..geometry.paths import path_length
from ..kernels.threads import thread_count
from ..memory import require_memory
from ..reporting import Progress
from .obstacles import Obstacles

_SECONDS_A_WAYPOINT, _MOST_SECONDS = 0.01, 10.0
_MOST_THAT_CONVERGE = 1000
_LONGEST = 65_500
"""The solver takes distances of 16 bits."""


def shortest_tour(points: np.ndarray, obstacles: Obstacles, progress: Progress) -> np.ndarray:
    """The waypoints in flying order. A blocked leg is given its detour's length, and the tour is redone."""
    require_memory(
        60.0 * len(points) ** 2, f"A tour of {len(points):,} waypoints", "Raise the threshold.", announce=False
    )
    costs = cdist(points, points)
    known_blocked: set[tuple[int, int]] = set()
    for attempt in range(3):
        progress("Ordering the waypoints", attempt / 3)
        order = _solve(points, costs)
        legs = np.sort(np.column_stack([order[:-1], order[1:]]), axis=1)
        new = {(int(a), int(b)) for a, b in legs[obstacles.blocked(*points[legs.T])]} - known_blocked
        if not new:
            break
        for a, b in new:
            detour = obstacles.detour(points[a], points[b])
            costs[a, b] = costs[b, a] = path_length(np.vstack([points[a], detour, points[b]]))
        known_blocked |= new
    return points[order]


def search_seconds(waypoints: int) -> float:
    """The longest that one search for a tour takes."""
    return float(np.clip(waypoints * _SECONDS_A_WAYPOINT, 0.2, _MOST_SECONDS / _search_threads(waypoints)))


def _search_threads(waypoints: int) -> int:
    """A long tour never converges, so it need not be the same each time, and two threads can search together."""
    return min(thread_count(), 2) if waypoints > _MOST_THAT_CONVERGE else 1


def _solve(points: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """An extra stop at no distance from every waypoint leaves both ends of the tour free."""
    # A fixed jitter breaks the ties of a regular grid, so that a search that finds the best tour finds the same one.
    jitter = np.triu(np.random.default_rng(0).integers(0, 8, costs.shape), 1)
    matrix = np.pad(np.round(costs * _LONGEST / costs.max()).astype(np.int64) + jitter + jitter.T, (0, 1))
    seconds, threads = search_seconds(len(points)), _search_threads(len(points))
    loop = np.array(fast_tsp.find_tour(matrix, seconds, max_threads=threads, stop_when_converged=True))
    order = np.roll(loop, -int(loop.argmax()))[1:]
    # Either direction is as short, so start from the end that lies further south, or else further west.
    first, last = (tuple(points[index, [1, 0, 2]]) for index in order[[0, -1]])
    return order if first < last else order[::-1]
