"""What each method of planning makes of a surface and its candidates."""

import math
from typing import Any

import numpy as np

from ..campaign.schema import Campaign
from ..geometry.dipoles import SPEED_OF_LIGHT, wavenumber_of
from ..geometry.paths import path_length, subdivided
from ..memory import require_memory
from ..reporting import Progress, UavlabError
from ..sources.basis import dipole_basis
from ..sources.enclosure import mesh_spacing, surface_basis
from ..sources.selection import require_enclosure
from . import informed
from .candidates import SIZE_ADVICE
from .cpqr import precision_for, radiation_rows, select_rows
from .obstacles import Obstacles
from .options import PlanOptions
from .payload import Payload


def significant_points(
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


def fixed_route(surface: Any, chosen: PlanOptions, spacing_m: float, obstacles: Obstacles) -> np.ndarray:
    """One of the usual patterns, cut into short legs if a zone may take a bite out of them."""
    if chosen.method == "azimuthal":
        spacing_m = math.radians(chosen.step_deg) * surface.radius_m
    if chosen.method != "cuts":
        job = f"{obstacles.campaign.path}: a route of {surface.area_m2 / spacing_m:,.0f} m"
        require_memory(500 * surface.area_m2 / spacing_m**2, job, SIZE_ADVICE, announce=False)
    route = (
        surface.cuts()
        if chosen.method == "cuts"
        else getattr(surface, chosen.method.replace("azimuthal", "rings"))(spacing_m)
    )
    is_free = obstacles.allows(route).all() and not obstacles.blocked(route[:-1], route[1:]).any()
    return route if is_free else subdivided(route, max(min(spacing_m, obstacles.clearance_m), path_length(route) / 1e6))


def information_model(
    campaign: Campaign, frequency_hz: float, candidates: np.ndarray, cone: tuple[np.ndarray, float], noise_db: float
) -> informed.Model:
    """The information model, in the basis that the default transform will use."""
    wavenumber, ground = wavenumber_of(frequency_hz), campaign.has_ground
    basis = surface_basis(campaign, mesh_spacing(campaign, wavenumber))
    require_memory(
        200.0 * basis.size**2, f"{campaign.path}: an informed route for {basis.size:,} unknowns", "Use the method cpqr."
    )
    # Candidates are drawn as densely as the field is detailed.
    odds = informed.vertex_spacings(candidates, basis.points, wavenumber, ground) ** -3.0
    some = np.random.default_rng(0).choice(candidates, min(len(candidates), basis.size // 2), False, odds / odds.sum())
    payload = Payload.of(campaign, frequency_hz, is_level=bool(np.ptp(candidates[:, 2]) < 1e-6))
    return informed.Model.build(basis, payload, wavenumber, ground=ground, points=some, cone=cone, noise_db=noise_db)
