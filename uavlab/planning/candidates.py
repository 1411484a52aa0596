"""From a scan's surface to the points worth flying through."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..campaign.enclosures import Aperture
from ..campaign.schema import Campaign
from ..formats.logs.tables import LOCAL
from ..formats.table import read_table
from ..geometry.dipoles import SPEED_OF_LIGHT, wavenumber_of
from ..memory import require_memory
from ..patterns.coverage import Cone, validity_cone
from ..reporting import Progress, UavlabError, warn
from ..sources.basis import dipole_basis
from ..sources.enclosure import mesh_spacing, surface_basis
from ..sources.selection import require_enclosure
from . import informed
from .cpqr import precision_for, radiation_rows, select_rows
from .obstacles import Obstacles
from .options import PlanOptions
from .payload import Payload
from .surfaces import subdivided
from .tour import path_length

SIZE_ADVICE = "Use a smaller scan or a larger spacing, and check frequency_hz."


def own_points(points: Any) -> np.ndarray:
    if isinstance(points, str | os.PathLike):
        return np.unique(read_table(Path(points), LOCAL).numbers(LOCAL), axis=0)
    rows = np.asarray(points, float)
    if rows.ndim != 2 or rows.shape[1] != 3 or not np.isfinite(rows).all():
        raise UavlabError("points must be a CSV file, or finite rows of x_m, y_m and z_m")
    return np.unique(rows, axis=0)


def require_room(candidates: np.ndarray, obstacles: Obstacles) -> None:
    """A surface that grazes the antenna would lose the very samples that matter most, so it is refused."""
    nearest = obstacles.shapes["the enclosure"].distances(candidates).min()
    if nearest < obstacles.berth_m - 1e-9:
        raise obstacles.campaign.error(
            f"the scan comes within {nearest:.2f} m of the enclosure, and "
            f"airspace.clearance_m is {obstacles.clearance_m:g}, "
            f"with {obstacles.berth_m - obstacles.clearance_m:.1f} m more for the corners"
        )
    if (lowest := candidates[:, 2].min()) > obstacles.ceiling_m:
        raise obstacles.campaign.error(f"the scan at {lowest:g} m is above the ceiling of {obstacles.ceiling_m:g} m")


def allowed_points(candidates: np.ndarray, obstacles: Obstacles) -> np.ndarray:
    allowed = obstacles.allows(candidates)
    if allowed.sum() < 3:
        raise obstacles.campaign.error("the clearance, the ceiling and the keep-out zones leave no room for this scan")
    if not allowed.all():
        warn(
            f"The airspace closes {1 - allowed.mean():.1%} of the scan, so the pattern is less certain behind that part"
        )
    return candidates[allowed]


def coarse_outline(campaign: Campaign) -> np.ndarray:
    enclosure = require_enclosure(campaign)
    return enclosure.surface(math.sqrt(enclosure.area_m2()) / 15, ground=campaign.has_ground).vertices


def scan_cone(candidates: np.ndarray, outline: np.ndarray, campaign: Campaign) -> Cone:
    enclosure = require_enclosure(campaign)
    normal = np.array(enclosure.normal) if isinstance(enclosure, Aperture) else None
    some = np.random.default_rng(0).permutation(candidates)[:30_000]
    return validity_cone(some, outline, ground=campaign.has_ground, normal=normal)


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
