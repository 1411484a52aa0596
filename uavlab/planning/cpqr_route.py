"""The shortest tour of the candidates that a pivoted QR finds most significant (Ciorba et al. 2024)."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from ..geometry.dipoles import wavelength_of, wavenumber_of
from ..memory import Cost, announce, require_memory
from ..reporting import UavlabError
from ..sources.basis import dipole_basis
from ..sources.selection import require_enclosure
from .candidates import SIZE_ADVICE
from .cpqr import MOST_FOR_THE_KERNEL, precision_for, radiation_rows, select_rows
from .mirrored import is_mirrored, select_mirrored
from .problem import Route, RouteProblem
from .tour import search_seconds, shortest_tour

DEFAULT_THRESHOLD = 1e-3
_HIGHEST_MIRRORED = 0.03
"""A higher threshold would leave too few waypoints to be chosen one by one."""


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
    wavenumber, axis = wavenumber_of(problem.frequency_hz), np.mean(enclosure.bounds(), axis=0) * [1, 1, 0]
    is_large = min(len(candidates), len(sources)) > MOST_FOR_THE_KERNEL and threshold < _HIGHEST_MIRRORED
    is_symmetric = is_large and enclosure.shape in ("box", "cylinder") and is_mirrored(candidates - axis)
    cost = _cost(candidates, sources, wavenumber, dtype().itemsize, is_symmetric=is_symmetric)
    announce(f"{campaign.path}: choosing and ordering the waypoints", cost.seconds(), cost.peak_bytes())
    if is_symmetric:
        pivots = select_mirrored(candidates - axis, sources - axis, wavenumber, threshold, progress, ground=ground)
    else:
        rows = radiation_rows(candidates, sources, wavenumber, dtype, ground=ground)
        pivots, _ = select_rows(rows, threshold, progress)
        del rows  # the tour needs the memory
    if len(pivots) < 2:
        raise UavlabError(f"the threshold {threshold:g} leaves a single waypoint; lower it")
    return shortest_tour(candidates[pivots], problem.obstacles, progress)


def _cost(candidates: np.ndarray, sources: np.ndarray, wavenumber: float, itemsize: int, *, is_symmetric: bool) -> Cost:
    """The rank is about the number of sources, or the étendue between them and the scan if that is less."""
    some = (points[:: len(points) // 200 + 1] for points in (candidates, sources))
    entries, source_area = len(candidates) * len(sources), (np.pi / wavenumber) ** 2
    etendue = entries * source_area / 4 * np.mean(1 / cdist(*some, "sqeuclidean"))
    rank = min(len(candidates), 0.85 * len(sources), etendue)
    work = itemsize * (300 * entries + 5 * len(candidates) * rank * (len(sources) - rank / 2))
    ordering = Cost(30.0 * rank**2, serial_operations=8000 * rank**2, fixed_s=search_seconds(int(rank)))
    matrix_bytes = 2.0 * itemsize * entries
    choosing = Cost(0.8 * matrix_bytes, work / 4) if is_symmetric else Cost(1.1 * matrix_bytes, work)
    return choosing.then(ordering)
