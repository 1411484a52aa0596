"""The usual routes, whose shape depends on the surface and the spacing alone."""

import math
from collections.abc import Callable

import numpy as np

from ..geometry.paths import path_length, subdivided
from ..memory import require_memory
from .candidates import SIZE_ADVICE
from .problem import Route, RouteProblem
from .surfaces import Hemisphere, Plane


def lines(problem: RouteProblem) -> Route:
    """A raster on a plane, a meander on a wall or a cylinder, and rings on a hemisphere."""
    assert problem.surface
    return _drawn(problem, problem.surface.lines, problem.spacing_m)


def spiral(problem: RouteProblem) -> Route:
    assert isinstance(problem.surface, Plane)
    return _drawn(problem, problem.surface.spiral, problem.spacing_m)


def azimuthal(problem: RouteProblem) -> Route:
    assert isinstance(problem.surface, Hemisphere)
    spacing_m = math.radians(problem.options["step_deg"]) * problem.surface.radius_m
    return _drawn(problem, problem.surface.lines, spacing_m)


def cuts(problem: RouteProblem) -> Route:
    assert isinstance(problem.surface, Plane)
    return _split_if_blocked(problem, problem.surface.cuts(), problem.spacing_m)


def _drawn(problem: RouteProblem, draw: Callable[[float], np.ndarray], spacing_m: float) -> Route:
    """The lines that `draw` lays over the whole surface, if they fit in memory."""
    assert problem.surface
    area_m2 = problem.surface.area_m2
    job = f"{problem.campaign.path}: a route of {area_m2 / spacing_m:,.0f} m"
    require_memory(500 * area_m2 / spacing_m**2, job, SIZE_ADVICE, announce=False)
    return _split_if_blocked(problem, draw(spacing_m), spacing_m)


def _split_if_blocked(problem: RouteProblem, points: np.ndarray, spacing_m: float) -> Route:
    """A route that meets an obstacle is cut into short legs, so that only the blocked part of a line is lost."""
    obstacles = problem.obstacles
    if obstacles.allows(points).all() and not obstacles.blocked(points[:-1], points[1:]).any():
        return problem.route(points)
    leg_m = max(min(spacing_m, obstacles.clearance_m), path_length(points) / 1e6)
    return problem.route(subdivided(points, leg_m))
