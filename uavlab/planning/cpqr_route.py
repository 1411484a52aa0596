"""The shortest tour of the candidates that a pivoted QR finds most significant (Ciorba et al. 2024)."""

import math

import numpy as np

from ..campaign.schema import Campaign
from ..geometry.dipoles import SPEED_OF_LIGHT, wavenumber_of
from ..memory import require_memory
from ..reporting import Progress, UavlabError
from ..sources.basis import dipole_basis
from ..sources.selection import require_enclosure
from .candidates import SIZE_ADVICE
from .cpqr import precision_for, radiation_rows, select_rows
from .problem import Route, RouteProblem
from .tour import shortest_tour

DEFAULT_THRESHOLD = 1e-3


def cpqr_route(problem: RouteProblem) -> Route:
    return problem.route(significant_tour(problem, problem.candidates, DEFAULT_THRESHOLD))


def significant_tour(problem: RouteProblem, candidates: np.ndarray, default_threshold: float) -> np.ndarray:
    """The significant ones among `candidates`, in the order of the shortest tour."""
    threshold = problem.options["threshold"] or default_threshold
    waypoints = _significant_points(candidates, problem.campaign, problem.frequency_hz, threshold, problem.progress)
    return shortest_tour(waypoints, problem.obstacles, problem.progress)


def _significant_points(
    candidates: np.ndarray, campaign: Campaign, frequency_hz: float, threshold: float, progress: Progress
) -> np.ndarray:
    enclosure, ground = require_enclosure(campaign), campaign.has_ground
    spacing_m = min(SPEED_OF_LIGHT / frequency_hz / 2, math.sqrt(enclosure.area_m2()) / 8)
    count, dtype = enclosure.area_m2() / spacing_m**2, precision_for(threshold)
    job = f"{campaign.path}: choosing among {len(candidates):,} candidates for about {count:,.0f} sources"
    require_memory(1.2 * count * (2 * dtype().itemsize * len(candidates) + 4000), job, SIZE_ADVICE)
    sources = dipole_basis(enclosure.surface(spacing_m, ground=ground), spacing_m).points
    progress("Choosing waypoints", 0.0)
    rows = radiation_rows(candidates, sources, wavenumber_of(frequency_hz), dtype, ground=ground)
    pivots = select_rows(rows, threshold, progress)[0]
    if len(pivots) < 2:
        raise UavlabError(f"the threshold {threshold:g} leaves a single waypoint; lower it")
    return candidates[pivots]
