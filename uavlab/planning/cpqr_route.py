"""The shortest tour of the candidates that a pivoted QR finds most significant (Ciorba et al. 2024)."""

import math

import numpy as np

from ..geometry.dipoles import wavelength_of, wavenumber_of
from ..memory import require_memory
from ..reporting import UavlabError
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
    campaign, progress = problem.campaign, problem.progress
    threshold = problem.options["threshold"] or default_threshold
    enclosure, ground = require_enclosure(campaign), campaign.has_ground
    spacing_m = min(wavelength_of(problem.frequency_hz) / 2, math.sqrt(enclosure.area_m2()) / 8)
    count, dtype = enclosure.area_m2() / spacing_m**2, precision_for(threshold)
    job = f"{campaign.path}: choosing among {len(candidates):,} candidates for about {count:,.0f} sources"
    require_memory(1.2 * count * (2 * dtype().itemsize * len(candidates) + 4000), job, SIZE_ADVICE)
    sources = dipole_basis(enclosure.surface(spacing_m, ground=ground), spacing_m).points
    progress("Choosing waypoints", 0.0)
    rows = radiation_rows(candidates, sources, wavenumber_of(problem.frequency_hz), dtype, ground=ground)
    pivots, _ = select_rows(rows, threshold, progress)
    del rows  # the tour needs the memory
    if len(pivots) < 2:
        raise UavlabError(f"the threshold {threshold:g} leaves a single waypoint; lower it")
    return shortest_tour(candidates[pivots], problem.obstacles, progress)
