"""Build a route: what each method of planning makes of a surface and its candidates."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..campaign.schema import Campaign
from ..geometry.dipoles import SPEED_OF_LIGHT, wavenumber_of
from ..geometry.paths import path_length, subdivided, without_straight_points
from ..memory import require_memory
from ..patterns.coverage import Cone
from ..reporting import Progress, UavlabError, warn
from ..sources.basis import dipole_basis
from ..sources.enclosure import mesh_spacing, surface_basis
from ..sources.selection import require_enclosure
from . import informed
from .candidates import SIZE_ADVICE, allowed_points, coarse_outline, make_room, scan_cone
from .cpqr import precision_for, radiation_rows, select_rows
from .obstacles import ENCLOSURE, LEAST_MARGIN_M, Obstacles
from .options import PlanOptions
from .payload import Payload
from .surfaces import ScanSurface
from .tour import shortest_tour
from .tracking import ERROR_TIME_S, Tracking, tracking_named

_THRESHOLDS = {"cpqr": 1e-3, "informed": 0.01}
_TRUSTED = 0.9
"""The share of the validity angle over which the pattern is wanted by default. It ripples near the limit."""
_TARGET_ABOVE_NOISE_DB, _LOOSEST_TARGET_DB = 10.0, -25.0
_MISSED_BY_DB = 2.0
_USUAL_SPEED_M_S = 1.5
"""Along an informed route. It turns the time for which a pose error holds into a length."""


@dataclass(frozen=True)
class Route:
    """The probe's waypoints, the cone in which they are valid, and the angle within which the pattern is wanted.

    `predictions` are the errors in dB that an informed route expects, by the name of their attribute.
    """

    points: np.ndarray
    cone: Cone
    angle_deg: float
    predictions: dict[str, float]


def build_route(
    campaign: Campaign, chosen: PlanOptions, frequency_hz: float, own_points: np.ndarray | None, progress: Progress
) -> Route:
    """The route of the `chosen` method, through `own_points` or on its surface, and clear of the airspace's limits."""
    tracking = tracking_named(chosen.tracking, chosen.position_error_m, chosen.attitude_error_deg)
    spacing_m, obstacles = chosen.spacing_m or SPEED_OF_LIGHT / frequency_hz / 2, Obstacles.for_probe(campaign)
    if own_points is None:
        surface = chosen.scan_surface(obstacles)
        # The fixed patterns need the surface's points only to judge it, so a coarse grid will do.
        step = spacing_m if chosen.method in _THRESHOLDS else math.sqrt(surface.area_m2) / 100
        require_memory(400 * surface.area_m2 / step**2, f"{campaign.path}: the candidates", SIZE_ADVICE, announce=False)
        candidates = surface.points(step)
        obstacles = make_room(candidates, obstacles)
    else:
        surface, candidates = None, own_points
        room = obstacles.room_m(candidates, candidates)[ENCLOSURE]
        obstacles = obstacles.narrowed({ENCLOSURE: max(room, LEAST_MARGIN_M)})
    candidates = allowed_points(candidates, obstacles)
    obstacles, outline = obstacles.grounded(candidates), coarse_outline(campaign)
    cone = scan_cone(candidates, outline, campaign)
    angle_deg = chosen.angle_deg or _TRUSTED * cone.angle_deg

    if chosen.method in _THRESHOLDS:
        useful = candidates
        if chosen.method == "informed":
            useful = informed.in_view(candidates, outline, cone.boresight, angle_deg)
        threshold = chosen.threshold or _THRESHOLDS[chosen.method]
        waypoints = significant_points(useful, campaign, frequency_hz, threshold, progress)
        points = shortest_tour(waypoints, obstacles, progress)
    else:
        points = fixed_route(surface, chosen, spacing_m, obstacles)
    predictions: dict[str, float] = {}
    if surface and chosen.method == "informed":
        model = information_model(campaign, frequency_hz, candidates, (cone.boresight, angle_deg), chosen.noise_db)
        model = replace(model, pose_errors=pose_errors(campaign, tracking))
        points, predictions = informed_route(points, model, surface, candidates, obstacles, chosen, progress)
        cone = replace(cone, angle_deg=scan_cone(points, outline, campaign).angle_deg)  # it leaves the rim unflown
    points = obstacles.dodge(points)
    if chosen.method != "cpqr":
        points = without_straight_points(points)
    obstacles.require_clear(points, "the plan")
    return Route(points, cone, angle_deg, predictions)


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


def pose_errors(campaign: Campaign, tracking: Tracking) -> informed.PoseErrors | None:
    """A tracking's errors at the probe, which an error of attitude moves by its lever arm."""
    if not (tracking.position_error_m or tracking.attitude_error_deg):
        return None
    attitude_rad = math.radians(tracking.attitude_error_deg)
    arm_m = max((math.hypot(*probe.lever_arm_m) for probe in campaign.probes), default=0.0)
    logged_m = [tracking.position_error_m, tracking.position_error_m, tracking.height_error_m]
    length_m = 2 * math.sqrt(math.pi) * ERROR_TIME_S * _USUAL_SPEED_M_S  # the integral of the correlation
    reference_m = np.array(campaign.references[0].position_m) if campaign.references else None
    return informed.PoseErrors(np.hypot(logged_m, arm_m * attitude_rad), attitude_rad, length_m, reference_m)


def informed_route(
    tour: np.ndarray,
    model: informed.Model,
    surface: ScanSurface,
    candidates: np.ndarray,
    obstacles: Obstacles,
    chosen: PlanOptions,
    progress: Progress,
) -> tuple[np.ndarray, dict[str, float]]:
    """A tour shaped to meet the target, and its predicted errors. A target out of reach draws a warning."""
    usual_db = min(chosen.noise_db + _TARGET_ABOVE_NOISE_DB, _LOOSEST_TARGET_DB)
    target_db = chosen.target_db or usual_db
    best_db = _full_raster_error_db(model, surface, candidates, obstacles)
    if best_db <= target_db:
        points = informed.refine(tour, model, surface, obstacles, target_db, progress)
    else:  # aiming at it would only make the route longer and longer, for 3 dB at each doubling
        noise_alone = replace(model, pose_errors=None)
        points = informed.refine(tour, noise_alone, surface, obstacles, min(target_db, usual_db), progress)
    predicted_db = model.error_db(points, informed.stretches(points) * obstacles.allows(points))
    if best_db > target_db:
        warn(
            f"No route on this surface reaches the target of {target_db:g} dB with this tracking and noise: even "
            f"lines half a wavelength apart leave {best_db:.0f} dB. This route is shaped for the noise alone, and "
            f"leaves {predicted_db:.0f} dB. Track the drone better, add a reference antenna, or raise the target"
        )
    elif predicted_db > target_db + _MISSED_BY_DB:
        warn(
            f"This route leaves {predicted_db:.0f} dB, and misses the target of {target_db:g} dB. "
            f"Lines half a wavelength apart would leave {best_db:.0f} dB"
        )
    return points, {"target_db": target_db, "predicted_error_db": predicted_db, "raster_error_db": best_db}


def _full_raster_error_db(
    model: informed.Model, surface: ScanSurface, candidates: np.ndarray, obstacles: Obstacles
) -> float:
    """The error left by lines half a wavelength apart over all of the surface that is open."""
    open_share = obstacles.allows(surface.points(math.sqrt(surface.area_m2) / 100)).mean()
    length_m = open_share * surface.area_m2 * model.wavenumber / np.pi
    # Candidates are drawn as densely as the field is detailed, and each stands for those left out around it.
    odds = informed.vertex_spacings(candidates, model.basis.points, model.wavenumber, model.ground) ** -2.0
    chances = np.minimum(max(2 * model.modes.shape[1], 1000) * odds / odds.sum(), 1)
    drawn = np.random.default_rng(0).random(len(candidates)) < chances
    return model.error_db(candidates[drawn], length_m / len(candidates) / chances[drawn])
